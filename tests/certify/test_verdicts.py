"""Success means accurate coefficients however the model is written. Other verdicts are true."""

import dask.array as da
import numpy as np
import pytest
from exact_losses import LOSSES
from exact_reference import Reference
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit, log_expit

import sagopt
from sagopt import ConvergenceWarning, Status
from sagopt.estimators import SAGRegressor
from sagopt.losses import SmoothedQuantile

N = 120
rng = np.random.default_rng(0)
Z = rng.normal(size=(N, 2)) * [0.7, 1.3]
U, GROUPS = Z @ [0.6, -0.4], np.arange(N) % 3


def chunked(X):
    return da.from_array(X, (70, -1))


routes = pytest.mark.parametrize("route", [np.asarray, sparse.csr_array, chunked])


class GammaWithoutValue:
    curvature = None

    def derivative(self, u, y):
        return 1 - y * np.exp(-u)


def targets(loss, level):
    noise = np.random.default_rng(1).gamma(2, 0.5, N)
    return level + U + noise if loss in ("squared", "huber") else level * np.exp(U) * noise


@routes
@pytest.mark.parametrize("constant", [np.ones((N, 1)), np.eye(3)[GROUPS]], ids=["ones", "dummies"])
@pytest.mark.parametrize(
    ("loss", "level"),
    [
        *(("gamma", 1.3e8), ("gamma", 7e12), ("gamma", 3e-9), (GammaWithoutValue(), 1.3e8)),
        *(("tweedie", 4.1e-7), ("poisson", 2.3e-8), ("squared", 3.3e6), ("huber", 3.3e6)),
    ],
)
def test_columns_in_place_of_the_intercept_keep_the_accuracy(loss, level, constant, route):
    X, y = np.c_[Z, constant], targets(loss, level)
    exact = Reference(X, y, loss if isinstance(loss, str) else "gamma", l2=0.0, l1=0.0)
    given = LOSSES[loss].given if isinstance(loss, str) else loss
    result = sagopt.minimize(route(X), y, given, l2=0, rng=0)
    assert result.success
    assert_allclose(result.x[:2], exact.best[:2, 0].astype(float), atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "newton", "point-saga"])
def test_a_penalised_column_of_ones_keeps_the_accuracy(method):
    X, y = np.c_[Z, np.ones(N)], targets("gamma", 1.3e8)
    exact = Reference(X, y, "gamma", l2=1e-4, l1=0.0).best[:3, 0].astype(float)
    assert_allclose(
        sagopt.minimize(X, y, "gamma", l2=1e-4, method=method, rng=0).x, exact, atol=3e-4
    )
    last = sagopt.minimize_path(X, y, "gamma", l2=[1e-3, 1e-4], method=method, rng=0)[-1]
    assert_allclose(last.x, exact, atol=3e-4)


@pytest.mark.parametrize("penalty", [{"l2": 0.01}, {"l2": 0, "l1": 0.01}])
def test_an_unpenalised_column_that_explains_most_of_y_keeps_the_accuracy(penalty):
    X = np.random.default_rng(2).normal(size=(N, 300)) + 2 * Z[:, :1]
    X[:, 0] = np.round(Z[:, 1] * 64) / 64
    y = np.round((X[:, 1] - X[:, 2] + U) * 1024) / 1024  # so that the sum below is exact
    options = penalty | {"penalty_factor": np.arange(300) > 0, "fit_intercept": True}
    plain = sagopt.minimize(X, y, "squared", tol=1e-11, **options)
    result = sagopt.minimize(X, y + 2.0**20 * X[:, 0], "squared", **options)
    assert result.success and result.gap < 1e-7
    assert_allclose(result.x[1:], plain.x[1:], atol=1e-3)


@routes
@pytest.mark.parametrize(
    ("loss", "level"),
    [("poisson", 0), ("tweedie", 0), ("negative_binomial", 0), ("binomial", 0), ("binomial", 1)],
)
def test_an_intercept_that_runs_off_is_no_minimiser(loss, level, route):
    y, weights = np.full(N, level * 1.0), np.linspace(0, 2.3, N)
    y[0] = 0.5  # it has no weight
    with pytest.warns(ConvergenceWarning, match="as the intercept grows"):
        result = sagopt.minimize(route(Z), y, loss, fit_intercept=True, sample_weight=weights)
    assert result.status == Status.NO_MINIMIZER
    assert sagopt.minimize(route(Z), y, loss, fit_intercept=True).success


YEARS = 2000.0 + np.arange(N) % 21


@routes
@pytest.mark.parametrize("how", ["bound", "fixed, with ones", "offset", "offset, with ones"])
def test_a_trend_in_raw_years_far_from_zero(how, route):
    y = np.exp(0.3 * (YEARS - 2010) + U) * np.random.default_rng(3).gamma(2, 0.5, N)
    ones, free = "ones" in how, [-np.inf] * 2
    X, options = np.c_[Z, np.ones((N, int(ones)))], {"fit_intercept": not ones, "l2": 0}
    if "offset" in how:
        options["offset"] = 0.4 * YEARS
    else:  # the data would have 0.3
        X = np.c_[X, YEARS]
        options["bounds"] = free + free[:ones] + [0.4], [np.inf] * (2 + ones) + [0.4 if ones else 9]
    exact = Reference(
        Z, y, "gamma", l2=0.0, l1=0.0, fit_intercept=True, offset=0.4 * (YEARS - 2010)
    )
    result = sagopt.minimize(route(X), y, "gamma", **options)
    assert result.success
    assert_allclose(result.x[:2], exact.best[:2, 0].astype(float), atol=1e-4)


@routes
@pytest.mark.parametrize("constant", [np.ones((N, 1)), np.eye(3)[GROUPS]], ids=["ones", "dummies"])
@pytest.mark.parametrize("by_bound", [False, True])
@pytest.mark.parametrize("trend", [0.1, 0.43])
def test_a_start_that_would_overflow_with_no_intercept(constant, by_bound, trend, route):
    y = np.random.default_rng(3).poisson(np.exp(trend * (YEARS - 2015) + U))
    X, options = np.c_[Z, constant], {"offset": trend * YEARS}
    exact = Reference(X, y, "poisson", l2=0.0, l1=0.0, offset=trend * (YEARS - 2015))
    if by_bound:
        ends = np.r_[np.full(X.shape[1], np.inf), 0]
        X, options = np.c_[X, YEARS], {"bounds": (trend - ends, trend + ends)}
    result = sagopt.minimize(route(X), y, "poisson", l2=0, **options)
    assert result.success
    assert_allclose(result.x[:2], exact.best[:2, 0].astype(float), atol=1e-4)


@routes
@pytest.mark.parametrize("unit", [1.3e5, 7e7])
def test_huber_on_large_amounts_is_least_absolute_deviations(unit, route):
    X = np.random.default_rng(4).normal(3.3, 1, size=(N, 40))
    y = X[:, :8].sum(axis=1) + np.random.default_rng(5).standard_t(4, N)
    A = np.c_[X, np.ones(N)]
    least = -linprog(-y, A_eq=A.T, b_eq=np.zeros(41), bounds=(-1, 1)).fun / N
    result = sagopt.minimize(route(X), unit * y, "huber", l2=0, fit_intercept=True, max_passes=200)
    assert result.success
    assert result.fun == pytest.approx(unit * least, abs=0.5)


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, 0.1)])
def test_separation_under_bounds_is_found_promptly(bounds):
    X = np.random.default_rng(1).normal(size=(40, 130)) * np.geomspace(0.1, 30, 130)
    y = np.r_[0, 1, np.linspace(0.1, 0.9, 38)]
    with pytest.warns(ConvergenceWarning, match="No minimiser"):
        result = sagopt.minimize(X, y, "binomial", l2=0, bounds=bounds, fit_intercept=True)
    assert result.status == Status.NO_MINIMIZER and result.nit < 30


@pytest.mark.parametrize("l2", [10.0, 0.1])
def test_a_fit_at_the_limit_of_rounding_stalls_promptly(l2):
    X = np.random.default_rng(0).normal(size=(300, 150))
    y = 1e9 + 1e-5 * (X[:, :9].sum(axis=1) / 3 + np.cos(np.arange(300)))
    with pytest.warns(ConvergenceWarning, match="Subtract a constant from y"):
        result = sagopt.minimize(X, y, "squared", l2=l2, fit_intercept=True, rng=0)
    assert result.status == Status.STALLED and result.nit < 50


class Focal:
    """Convex but for margins under about -4, which a good fit never meets."""

    two_class, curvature = True, 1.0

    def value(self, u, y):
        return -(expit(-y * u) ** 2) * log_expit(y * u)

    def derivative(self, u, y):
        p, q = expit(y * u), expit(-y * u)
        return y * q**2 * (2 * p * log_expit(y * u) - q)


class Clipped:
    """Least squares, until the residual is 25 and it gives up."""

    curvature = 1.0

    def derivative(self, u, y):
        return (u - y) * np.exp(-np.maximum(np.abs(u - y) - 25, 0))


@routes
@pytest.mark.parametrize("loss", [Focal(), Clipped()])
def test_no_gap_for_a_loss_that_is_not_convex_away_from_the_fit(loss, route):
    with pytest.raises(ValueError, match="not convex"):
        sagopt.check_loss(loss)
    y = U > 0.3 if isinstance(loss, Focal) else U + 1234.5
    result = sagopt.minimize(route(Z), y, loss, l2=1.0, offset=None if y.dtype == bool else y - U)
    assert result.gap == np.inf and "only stationary" in result.message


@routes
@pytest.mark.parametrize("level", [0.05, 0.9])
def test_a_smoothed_quantile_warns_only_if_it_misses_its_level(level, route):
    X = np.tile(Z, (10, 1))
    y = 0.013 * (X[:, 0] + np.random.default_rng(6).normal(size=len(X)))
    with pytest.warns(ConvergenceWarning, match="misses its level.*narrow it"):
        wide = SAGRegressor(SmoothedQuantile(level), l2=0).fit(route(X), y)
    assert abs(np.mean(y < wide.predict(X)) - level) > 0.04
    narrow = SAGRegressor(SmoothedQuantile(level, 1e-4), l2=0).fit(route(X), y)
    assert np.mean(y < narrow.predict(X)) == pytest.approx(level, abs=0.01)
