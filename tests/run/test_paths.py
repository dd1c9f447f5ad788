"""Paths of scalar losses: their solutions, their predictor and their kept Hessian."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import expit

from sagopt import ConvergenceWarning, minimize, minimize_path
from sagopt._kernels import core
from sagopt._threads import pool

SHAPES = {"tall": (700, 12), "square": (300, 160), "wide": (40, 900)}
LOSSES = {  # the value and the derivative
    "logistic": lambda u, y: (np.logaddexp(0, -y * u), -y * expit(-y * u)),
    "poisson": lambda u, y: (np.exp(u) - y * u, np.exp(u) - y),
    "squared_hinge": lambda u, y: (np.maximum(1 - y * u, 0) ** 2 / 2, -y * (1 - y * u).clip(0)),
    "squared": lambda u, y: ((u - y) ** 2 / 2, u - y),
}
FORMS = {"dense": np.array, "float32": np.float32, "sparse": sp.csr_array}
PLAIN = {"l2": 0, "fit_intercept": True}
shapes = pytest.mark.parametrize("shape", SHAPES)


def data(shape, loss="logistic", depth=0.02):
    """Correlated columns of odd scales with gaps, one constant and one repeated, and some l1s."""
    (n, p), rng = SHAPES[shape], np.random.default_rng(0)
    X = (rng.normal(size=(n, p)) + rng.normal(size=(n, 1)) + 2.3) * rng.uniform(0.3, 3, p)
    X *= rng.random((n, p)) < 0.6
    X[:, -1], X[:, -2] = 0.1, X[:, 0]
    u = (X - X.mean(axis=0))[:, :8] @ rng.normal(0, 0.2, 8)
    y = rng.poisson(3 * np.exp(u)) if loss in ("poisson", "squared") else u + rng.logistic(size=n)
    y = 1.0 * y if loss in ("poisson", "squared") else np.sign(y)
    top = np.abs(X.T @ (y - y.mean())).max() / n
    return X.astype(np.float32).astype(float), y, top * np.geomspace(1.2, depth, 30)


def check_optimal(path, X, y, loss, weights=None, offset=0.0, intercept=True):
    weights = np.ones(len(y)) if weights is None else weights
    for result in path:
        x, l2, l1 = result.x, result.l2, result.l1
        values, slopes = LOSSES[loss](X @ x + result.intercept + offset, y)
        slopes = slopes * weights / weights.sum()
        ratios = (X.T @ slopes + l2 * x) / l1
        assert_allclose(ratios[x != 0], -np.sign(x[x != 0]), atol=5e-3 if l2 else 1e-4)
        assert np.abs(ratios).max() < 1.005
        assert abs(slopes.sum()) * intercept < 1e-12 * np.abs(slopes).sum()
        value = np.average(values, weights=weights) + l2 / 2 * x @ x + l1 * np.abs(x).sum()
        assert result.success and result.fun == pytest.approx(value, rel=1e-12)
        assert intercept or result.intercept == 0


@shapes
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("form", "ridge", "intercept"),
    [("dense", 0, True), ("float32", 0.2, False), ("sparse", 0, True)],
)
def test_every_point_meets_the_conditions_of_optimality(shape, loss, form, ridge, intercept):
    X, y, l1s = data(shape, loss)
    weights, offset = np.resize([0.3, 0, 1.9, 1], len(y)), np.linspace(-0.4, 0.4, len(y))
    options = {"fit_intercept": intercept, "sample_weight": weights, "offset": offset}
    path = minimize_path(FORMS[form](X), y, loss, l1=l1s, l2=ridge * l1s, tol=1e-10, **options)
    check_optimal(path, X, y, loss, weights, offset, intercept)


@shapes
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("tol", [1e-1, 1e-3])
def test_a_rough_points_gap_holds(shape, loss, tol):
    X, y, l1s = data(shape, loss)
    rough = minimize_path(X, y, loss, l1=l1s[::3], tol=tol, **PLAIN)
    best = [minimize(X, y, loss, l1=l1, tol=1e-11, **PLAIN).fun for l1 in l1s[::3]]
    errors = np.array([result.fun for result in rough]) - best
    assert errors.max() > 1e-12
    assert (errors <= np.array([result.gap for result in rough]) + 1e-14).all()


@pytest.mark.parametrize("shape", ["tall", "wide"])
@pytest.mark.parametrize("option", ["factors", "unpenalised", "bounds", "bounds without zero"])
def test_factors_and_bounds_give_the_single_fits(shape, option):
    X, y, l1s = data(shape, depth=0.05)
    factors = np.resize([0.5, 1.0, 3.0], X.shape[1])
    factors[[1, 5]] *= option != "unpenalised"
    bounds = -0.05 if option == "bounds" else 0.001, 0.1
    options = PLAIN | ({"bounds": bounds} if "bounds" in option else {"penalty_factor": factors})
    path = minimize_path(X, y, l1=l1s[::3], **options)
    for result in path:
        alone = minimize(X, y, l1=result.l1, **options)
        assert result.success and result.fun == pytest.approx(alone.fun, rel=1e-8)


@pytest.mark.parametrize(("loss", "level"), [("logistic", 0), ("huber", 1.7e9)])
def test_huge_terms_change_no_solution(loss, level):
    X, y, l1s = data("tall")
    near = minimize_path(X, y, loss, l1=l1s[::6], **PLAIN)
    far = minimize_path(X + 1.7e5 * (not level), y + level, loss, l1=l1s[::6], **PLAIN)
    assert_allclose([r.fun for r in far], [r.fun for r in near], rtol=1e-7)


def test_the_path_goes_on_by_other_means_once_the_working_set_is_too_large(monkeypatch):
    X, y, l1s = data("square")
    monkeypatch.setattr("sagopt._solvers.costs.LARGEST_HESSIAN", 80)
    path = minimize_path(X, y, l1=l1s, **PLAIN)
    check_optimal(path, X, y, "logistic")


def test_a_first_penalty_far_from_the_null_model_is_reached():
    X, y, l1s = data("tall", "poisson")
    y *= np.exp(2 * X[:, 3])  # a whole step from the null model overflows
    path = minimize_path(X, y, "poisson", l1=y.mean() * l1s[-2:], **PLAIN)
    check_optimal(path, X, y, "poisson")


def test_max_passes_limits_the_steps():
    X, y, l1s = data("tall")
    with pytest.warns(ConvergenceWarning):
        path = minimize_path(X, y, l1=l1s[-2:], max_passes=1, **PLAIN)
    assert not path[0].success


def test_the_last_solutions_predict_the_next(monkeypatch):
    X, y, _ = data("tall")
    options = {"l2": np.geomspace(10, 0.1, 40), "fit_intercept": True}
    steps = sum(result.nit for result in minimize_path(X, y, **options))
    monkeypatch.setattr("sagopt._run.path.predict", lambda *_: None)
    assert steps < 0.8 * sum(result.nit for result in minimize_path(X, y, **options))


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_threads_and_slices_share_the_rows(form, monkeypatch):
    X, y, l1s = data("square", "poisson")
    monkeypatch.setattr(pool, "THREAD_WORK", 2**10)
    monkeypatch.setattr(pool, "SLICE_WORK", 2**13)
    path = minimize_path(FORMS[form](X), y, "poisson", l1=l1s[:12], n_threads=3, **PLAIN)
    check_optimal(path, X, y, "poisson")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_secant_update_is_that_of_bfgs_if_the_change_curves_upwards(sign):
    rng = np.random.default_rng(0)
    H, other = (A @ A.T for A in rng.normal(size=(2, 11, 14)))
    step = rng.normal(size=11)
    change, old = sign * other @ step, H @ step
    update = np.outer(change, change) / (change @ step) - np.outer(old, old) / (old @ step)
    expected = H + update * (sign > 0)
    core.bfgs_update(H, step, change)
    assert_allclose(H, expected, atol=1e-12)
