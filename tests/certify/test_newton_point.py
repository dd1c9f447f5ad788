"""What the data's curvature proves, and what is said where it cannot be consulted."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from exact_losses import LOSSES
from exact_reference import Reference, precise
from fit_routes import chunked, csr, dense, every_route, fit
from scipy import sparse

import sagopt
from sagopt import Status

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(30, 4))
X = Z * [1, 37.1, 1e3, 1e6] + [0.1, 150, 0, 1.7e9]
Y = Z @ [1, -0.5, 0, 0.3] + RNG.standard_t(4, 30)


def targets(loss):
    return np.sign(Y) if loss == "logistic" else Y


@cache
def reference(loss, l2, l1):
    return Reference(X, targets(loss), loss, l2=l2, l1=l1, fit_intercept=True)


def assert_proven(route, loss, l2, l1):
    result, exact = (
        fit(route, X, targets(loss), LOSSES[loss].given, l2=l2, l1=l1),
        reference(loss, l2, l1),
    )
    least = exact.value(exact.best)
    error = float(exact.value(precise(np.r_[result.x, result.intercept][:, None])) - least)
    assert result.success, result.message
    assert error - 1e-16 <= result.gap <= 1e-8 * float(exact.value(exact.null) - least)


@every_route
@pytest.mark.parametrize("loss", ["user's pseudo-Huber", "user's log-cosh"])
@pytest.mark.parametrize("l1", [0.0, 1e-4, 0.3])
def test_a_loss_of_your_own_has_a_gap_without_l2(route, loss, l1):
    assert_proven(route, loss, 0.0, l1)


@every_route
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(("l2", "l1"), [(1e-14, 0.0), (0.0, 1e-7), (1e-12, 1e-9)])
def test_a_weak_penalty_succeeds(route, loss, l2, l1):
    assert_proven(route, loss, l2, l1)


@pytest.mark.parametrize("wrong", [0.01, 100.0])
def test_a_wrong_second_derivative_cannot_make_the_gap_false(wrong):
    loss = SimpleNamespace(
        curvature=1.0, derivative=lambda u, y: u - y, second_derivative=lambda u, y: wrong + 0 * u
    )
    still = {"x0": [1, -0.5, 0, 0.3], "step": 1e-300, "sampling": [0], "tol": 0}
    error = np.mean((Z @ (still["x0"] - np.linalg.lstsq(Z, Y, rcond=None)[0])) ** 2) / 2
    assert error <= sagopt.minimize(Z, Y, loss, l2=0, **still).gap < np.inf


@every_route
@pytest.mark.parametrize("ones", [1, 13, 140, 299])
def test_a_null_model_that_is_optimal_succeeds(route, ones):
    result = fit(route, np.full((300, 1), 0.7), np.arange(300) < ones, "logistic")
    assert result.success
    assert 0.7 * result.x[0] + result.intercept == pytest.approx(np.log(ones / (300 - ones)))


@every_route
def test_a_hinge_is_not_left_far_out_on_its_flat_side(route):
    levels = np.arange(21) % 3
    result = fit(route, np.eye(3)[levels, :2], levels != 1, LOSSES["smoothed_hinge"].given)
    assert result.success and abs(result.x).max() < 1e4


def test_predictions_that_float64_cannot_hold_are_no_success():
    result = fit(dense, Z, Y + 1e15, "squared")
    assert result.status == Status.STALLED and "Subtract a constant from y" in result.message


@pytest.mark.parametrize("size", [1e13, 1e15, 1e17])
@pytest.mark.parametrize("l2", [0.0, 1e-40])
def test_a_wild_point_gets_no_allowance_for_its_own_rounding(size, l2):
    x0, still = [size, -size, 0], {"step": 1e-300, "sampling": [0]}
    result = sagopt.minimize(Z[:, [0, 0, 1]], Y, "squared", l2=l2, x0=x0, **still)
    assert not result.success and result.gap > 0.1


def test_an_l1_that_is_lost_in_rounding_is_blamed():
    times = 1.7e18 + 1e15 * Z[:, 1]
    result = fit(
        dense, np.c_[Z[:, 0], times, 2 * times], Y, "squared", l1=1e-6, fit_intercept=False
    )
    assert result.status == Status.STALLED and "columns 1 and 2, l1 is less" in result.message


@pytest.mark.parametrize("method", ["sag", "saga"])
@pytest.mark.parametrize("route", [dense, csr])
def test_a_run_that_ends_above_its_start_has_diverged(method, route):
    """The step is a little too long, so the iterates are far from overflowing."""
    steep = SimpleNamespace(
        curvature=1.0,
        value=lambda u, y: np.hypot(1, u - y),
        derivative=lambda u, y: (u - y) / np.hypot(1, u - y),
    )
    result = fit(route, Z, Y, steep, l2=1e-3, method=method, step=30.0, max_passes=5)
    null = np.hypot(1, Y).mean()
    assert null < result.fun < 1e6 and result.status == Status.DIVERGED


@pytest.fixture
def too_wide(monkeypatch):
    """Eighty columns stand in for the many thousands that no Newton system is formed for."""
    monkeypatch.setattr("sagopt._certify.face.LARGEST_FACE", 64)
    monkeypatch.setattr("sagopt._solvers.costs.LARGEST_HESSIAN", 64)
    monkeypatch.setattr("sagopt._distributed.risk.LARGEST_HESSIAN", 64)
    rng = np.random.default_rng(0)
    X = sparse.random_array((400, 80), density=0.2, random_state=rng).toarray()
    return X, X @ rng.normal(size=80) + rng.normal(size=400), rng.normal(size=400)


def least_squares(X, y):
    A = np.c_[X, np.ones(len(y))]
    return np.mean((A @ np.linalg.lstsq(A, y, rcond=None)[0] - y) ** 2) / 2


@every_route
def test_a_gradient_test_says_that_nothing_is_proven(route, too_wide):
    X, y, _ = too_wide
    result = fit(route, X, y, "squared")
    assert result.success and "nothing is proven" in result.message
    assert result.fun == pytest.approx(least_squares(X, y), rel=1e-10)
    assert result.gap > 0.1


@pytest.mark.parametrize("route", [dense, csr, chunked])
@pytest.mark.parametrize("least", [0, 1])
def test_a_few_wide_rows_have_no_minimiser_if_a_count_is_zero(route, least, too_wide):
    rng = np.random.default_rng(0)
    result = fit(route, rng.normal(size=(12, 80)), least + np.arange(12) % 5, "poisson")
    assert result.status == (Status.CONVERGED if least else Status.NO_MINIMIZER)


@pytest.mark.parametrize("route", [dense, csr, chunked])
@pytest.mark.parametrize("kind", ["pair", "triple", "beside the intercept"])
def test_a_gradient_test_does_not_pass_on_a_flat_direction(route, kind, too_wide):
    X, y, hidden = too_wide
    copied = {"pair": X[:, 7], "triple": X[:, 7] - X[:, 30] / 3, "beside the intercept": 0.7}[kind]
    y = y + hidden
    result = fit(route, np.c_[X, copied + 1e-10 * hidden], y, "squared", max_passes=150)
    assert not result.success or result.fun < least_squares(np.c_[X, hidden], y) + 1e-4
