"""Columns and targets as statisticians have them, against a reference in high precision."""

from functools import cache

import numpy as np
import pytest
from exact_losses import LOSSES
from exact_reference import Reference, precise
from fit_routes import chunked, chunked_csr, csr, dense, every_route, fit

from sagopt import Status
from sagopt.estimators import SAGClassifier, SAGRegressor

N = 40
RNG = np.random.default_rng(0)
Z, NOISE = RNG.normal(size=(N, 3)), RNG.standard_t(4, N)
SIGNAL = Z[:, 0] - Z[:, 1] / 2 + Z[:, 2] / 3
TARGETS = {
    "squared": SIGNAL + NOISE + 19.3,
    "logistic": np.sign(SIGNAL + 2 * NOISE),
    "poisson": RNG.poisson(np.exp(SIGNAL / 2 + 1)) * 1.0,
    "multinomial": np.digitize(SIGNAL + 3 * NOISE, [-1, 1]),
}
YEARS = np.round(2005 + 6 * Z[:, 2])
COLUMNS = {  # those to fit, and if they are dependent, independent ones with the same span
    "constant": (np.c_[Z, np.full(N, 0.1)], np.c_[Z, np.ones(N)]),
    "constant time": (np.c_[Z, np.full(N, 1.7e12 + 0.1)], np.c_[Z, np.ones(N)]),
    "duplicate": (np.c_[Z, Z[:, 0]], Z),
    "other units": (np.c_[Z, 2.54 * Z[:, 0]], Z),
    "shifted": (Z + np.array([0.0, 1e4, 1e8]),) * 2,
    "nearly collinear": (np.c_[Z[:, :2], Z[:, 0] + 1e-8 * Z[:, 2]],) * 2,
    "seconds": (np.c_[Z[:, :2], 1.7e9 + 1e4 * Z[:, 2]],) * 2,
    "nanoseconds": (np.c_[Z[:, :2], 1.7e18 + 1e15 * Z[:, 2]],) * 2,
    "cubic in years": (np.c_[Z[:, :2], YEARS, YEARS**2, YEARS**3],) * 2,
}


def value_at(reference, result):
    K = reference.K
    return reference.value(
        precise(np.r_[result.x.reshape(-1, K), np.zeros((1, K)) + result.intercept])
    )


@cache
def optimum(columns, loss, intercept):
    """The least objective, and its distance from the null model's."""
    options = {"l2": 0.0, "l1": 0.0, "fit_intercept": intercept}
    reference = Reference(COLUMNS[columns][1], TARGETS[loss], loss, **options)
    least = reference.value(reference.best)
    return least, float(reference.value(reference.null) - least)


@every_route
@pytest.mark.parametrize("columns", COLUMNS)
def test_awkward_columns_reach_a_proven_optimum(route, columns):
    X = COLUMNS[columns][0]
    for loss, intercept in [*((loss, True) for loss in TARGETS), ("squared", False)]:
        result = fit(route, X, TARGETS[loss], loss, fit_intercept=intercept)
        least, drop = optimum(columns, loss, intercept)
        reached = value_at(Reference(X, TARGETS[loss], loss, l2=0.0, l1=0.0), result)
        assert result.success, (loss, result.message)
        assert float(reached - least) - 1e-15 <= result.gap <= 1e-8 * drop, loss
        assert result.fun == pytest.approx(float(reached), rel=1e-11), loss


@pytest.mark.parametrize("columns", COLUMNS)
def test_the_estimators_reach_it_too(columns):
    X, y, labels = COLUMNS[columns][0], TARGETS["squared"], TARGETS["logistic"]
    residuals = SAGRegressor(l2=0).fit(X, y).predict(X) - y
    margins = SAGClassifier(l2=0).fit(X, labels).decision_function(X) * labels
    for loss, terms in ("squared", residuals**2 / 2), ("logistic", np.logaddexp(0, -margins)):
        assert terms.mean() == pytest.approx(float(optimum(columns, loss, True)[0]), rel=1e-7)


@every_route
def test_a_dependence_that_is_only_rounded_is_named(route):
    rounded = fit(route, COLUMNS["other units"][0], TARGETS["squared"], "squared")
    assert "In columns 0 and 3, a dependence" in rounded.message
    exact = fit(route, COLUMNS["duplicate"][0], TARGETS["squared"], "squared")
    assert "dependence" not in exact.message


def test_a_rounded_dependence_is_seen_beside_nearly_dependent_columns():
    years = YEARS + 0.1
    for factor in 2.54, 0.3048, 1.1, 0.7:
        X = np.c_[years, years**2, years**3, Z[:, 0], factor * years**2]
        assert "columns 1 and 4" in fit(dense, X, TARGETS["squared"], "squared").message


@pytest.mark.parametrize("route", [dense, chunked])
def test_a_long_constant_column_is_harmless_beside_a_raw_quartic(route):
    years = np.tile(np.arange(1990.0, 2021), 100)
    y, powers = np.sin(years / 4), np.arange(1, 5)
    result = fit(route, np.c_[years[:, None] ** powers, np.full(3100, 0.1)], y, "squared")
    least = np.mean((np.polyval(np.polyfit(years - 2005, y, 4), years - 2005) - y) ** 2) / 2
    assert result.success and result.fun == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize(("route", "degree"), [(dense, 5), (dense, 8), (csr, 6), (chunked_csr, 5)])
def test_powers_that_float64_cannot_separate_are_named_with_the_cure(route, degree):
    X = np.c_[Z[:, 0], (YEARS[:, None] + 0.1) ** np.arange(1, degree + 1)]
    result = fit(route, X, TARGETS["squared"], "squared")
    assert result.status == Status.STALLED and result.fun < TARGETS["squared"].var() / 2
    assert "columns 1, 2, 3" in result.message and "Centre" in result.message


def like_nist(kind):
    """Least squares with the difficulties of NIST's certified sets, and whether b is fitted."""
    rng = np.random.default_rng(1)
    t, steps = rng.uniform(size=30), np.arange(21.0)[:, None] ** np.arange(1, 6)
    if kind == "line":
        return 900 * t[:, None], 901.9 * t - 0.26 + rng.normal(size=30), True
    if kind == "through zero":
        return 60 + 10 * t[:, None], 130 + 10 * t, False
    if kind == "loads":
        X = np.round(3e6 * t[:, None], -4) ** [1, 2]
        return X, X @ [7e-7, -3e-15] + 7e-4 + 2e-4 * rng.normal(size=30), True
    if kind == "economy":
        X = (t[:, None] + 0.05 * rng.normal(size=(30, 5))) * [30, 3e5, 2e3, 2e4, 15]
        X += [85, 2e5, 2e3, 1e5, 1947]
        return X, X @ [15, -0.04, -2, -0.05, 1800] - 3e6 + 300 * rng.normal(size=30), True
    if kind == "tenth degree":
        x = rng.uniform(-9, -3, 80)
        return x[:, None] ** np.arange(1, 11), np.tanh(x + 6) + rng.normal(size=80) / 99, True
    noise = {"exact quintic": 0, "noisy quintic": 2e3, "very noisy quintic": 2e7}[kind]
    basis = np.linalg.qr(np.c_[steps, np.ones(21)], "complete")[0][:, 6:]
    return steps, 1 + steps.sum(axis=1) + noise * basis @ rng.normal(size=15), True


@cache
def certified(kind):
    X, y, intercept = like_nist(kind)
    best = Reference(X, y, "squared", l2=0.0, l1=0.0, fit_intercept=intercept).best
    return best.astype(float)[: X.shape[1] + intercept, 0]


@every_route
@pytest.mark.parametrize(
    "kind",
    [
        *("line", "through zero", "loads", "economy", "tenth degree"),
        *("exact quintic", "noisy quintic", "very noisy quintic"),
    ],
)
def test_least_squares_has_the_digits_of_lstsq(route, kind):
    X, y, intercept = like_nist(kind)
    A, right = np.c_[X, np.ones((len(y), int(intercept)))], certified(kind)
    scales = np.linalg.norm(A, axis=0)
    orders = [np.roll(np.arange(len(y)), k) for k in range(9)]  # in one order it may be lucky
    theirs = [np.linalg.lstsq(A[k] / scales, y[k], rcond=None)[0] / scales for k in orders]
    result = fit(route, X, y, "squared", fit_intercept=intercept)
    ours = np.r_[result.x, result.intercept][: len(right)]
    assert result.success
    assert abs(ours / right - 1).max() <= 10 * max(
        np.median(abs(theirs / right - 1).max(axis=1)), 1e-15
    )


@every_route
@pytest.mark.parametrize("loss", ["huber", "user's pseudo-Huber"])
@pytest.mark.parametrize("scale", [1.3e-5, 1.1e5])
def test_targets_of_any_scale(route, loss, scale):
    y = scale * TARGETS["squared"]
    for intercept in False, True:
        result = fit(route, Z + 3, y, LOSSES[loss].given, fit_intercept=intercept)
        reference = robust_reference(loss, scale, intercept)
        error = float(value_at(reference, result) - reference.value(reference.best))
        assert result.success and error - 1e-15 * result.fun <= result.gap <= 1e-8 * scale


@cache
def robust_reference(loss, scale, intercept):
    y = scale * TARGETS["squared"]
    return Reference(Z + 3, y, loss, l2=0.0, l1=0.0, fit_intercept=intercept)


def test_chunks_too_wide_for_a_hessian_take_targets_of_any_scale(monkeypatch):
    monkeypatch.setattr("sagopt._distributed.risk.LARGEST_HESSIAN", 0)
    result = fit(chunked, np.ones((3, 1)), [9e4, 1e5, 2e5], "huber", fit_intercept=False)
    assert result.method == "l-bfgs" and result.success and abs(result.x[0] - 1e5) < 0.1


@pytest.mark.parametrize(("loss", "most"), [("squared", 8), ("logistic", 16)])
def test_a_well_conditioned_fit_pays_for_no_care(loss, most, monkeypatch):
    monkeypatch.delattr("sagopt._design.matrix.Matrix.times_exactly")
    result = fit(dense, Z, TARGETS[loss], loss)
    assert result.success and result.n_passes <= most
