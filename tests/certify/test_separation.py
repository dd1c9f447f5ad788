"""NO_MINIMIZER is said when there is none, and only then."""

import numpy as np
import pytest
import scipy.sparse as sp
from exact_reference import Reference, precise
from fit_routes import csr, dense, every_route, fit, path

from sagopt import ConvergenceWarning, Status, minimize_path
from sagopt.estimators import SAGClassifier

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(60, 2))
NOISY = Z[:, 0] + 2 * RNG.logistic(size=60)
GROUP = np.arange(60) % 6 == 0
COUNTS = RNG.poisson(3, 60) + 1.0
CLASSES = np.digitize(NOISY, [-1, 1])
SEPARATED = {  # the loss, the third and later columns, the targets, and the columns to blame
    "wholly": ("logistic", NOISY, NOISY > 0.3, "2"),
    "by a time": ("logistic", 1.7e9 + 1e5 * NOISY, NOISY > 0.3, "2"),
    "in one group": ("logistic", 0.7 * GROUP, (NOISY > 0) | GROUP, "in column 2 "),
    "in the base level": ("logistic", 1.0 * ~GROUP, (NOISY > 0) | GROUP, "in column 2 "),
    "by a difference": (
        *("logistic", np.c_[NOISY, NOISY + GROUP]),
        *((np.arange(60) % 4 < 2) | GROUP, "in columns 2 and 3 "),
    ),
    "probit": ("probit", 0.7 * GROUP, (NOISY > 0) | GROUP, "in column 2 "),
    "zero counts": ("poisson", 0.7 * GROUP, COUNTS * ~GROUP, "in column 2 "),
    "zero counts in the base level": ("poisson", 1.0 * ~GROUP, COUNTS * ~GROUP, "in column 2 "),
    "one class apart": ("multinomial", NOISY, np.where(NOISY > 1, 2, np.arange(60) % 2), "2"),
    "a class missing from a group": (
        *("multinomial", 0.7 * GROUP),
        *(np.where(GROUP, np.arange(60) // 6 % 2, CLASSES), "in column 2 "),
    ),
}


@every_route
@pytest.mark.parametrize("kind", SEPARATED)
def test_separation_is_found_and_its_columns_named(route, kind):
    loss, columns, y, blamed = SEPARATED[kind]
    result = fit(route, np.c_[Z, columns], y, loss)
    assert result.status == Status.NO_MINIMIZER and blamed in result.message
    assert result.nit < 60


@every_route
@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial"])
def test_one_light_row_against_the_separation_gives_a_minimiser(route, loss):
    kind = {"logistic": "in one group", "poisson": "zero counts"}.get(loss)
    _, column, y, _ = SEPARATED[kind or "a class missing from a group"]
    y, weights = y.copy(), np.ones(60)
    y[0], weights[0] = {"logistic": False, "poisson": 1, "multinomial": 2}[loss], 1e-6
    result = fit(route, np.c_[Z, column], y, loss, sample_weight=weights)
    assert result.success and np.ptp(np.append(result.x[2], 0)) > 15
    weights[0] = 0
    result = fit(route, np.c_[Z, column], y, loss, sample_weight=weights)
    assert result.status == Status.NO_MINIMIZER


@pytest.mark.parametrize("method", ["sag", "saga", "point-saga", "newton"])
@pytest.mark.parametrize("route", [dense, csr])
def test_slow_progress_is_not_taken_for_separation(route, method):
    years = np.repeat(np.arange(1990.0, 2021), 4)
    y = 2 * np.sin((years - 1990) / 4) + np.random.default_rng(1).logistic(size=124) > 0
    X = years[:, None] ** np.arange(1, 5)
    result = fit(route, X, y, "logistic", method=method, max_passes=60)
    assert result.status != Status.NO_MINIMIZER


def test_a_bound_or_a_penalty_on_the_guilty_column_gives_a_minimiser():
    _, column, y, _ = SEPARATED["in one group"]
    X = np.c_[Z, column]
    assert fit(dense, X, y, "logistic", bounds=(-np.inf, 5)).x[2] == 5
    assert fit(dense, X, y, "logistic", l2=0.1, penalty_factor=[0, 0, 1]).success
    for options in {"bounds": (0, np.inf)}, {"l2": 0.1, "penalty_factor": [1, 1, 0]}:
        assert fit(dense, X, y, "logistic", **options).status == Status.NO_MINIMIZER


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, 0)])
def test_one_bound_does_not_stop_a_class_from_vanishing(bounds):
    """Its coefficient may be held, but the others can move away together."""
    _, column, y, _ = SEPARATED["a class missing from a group"]
    X = np.c_[Z, column, 2.54 * column, column + 1e-5 * NOISY]
    for route in dense, path:
        assert (
            fit(route, X, y, "multinomial", bounds=bounds, max_passes=3).status
            == Status.NO_MINIMIZER
        )


def test_the_gap_counts_the_rounding_of_a_class_that_is_sure():
    X, y = np.array([[2007.1], [1952.1], [1963.1], [1954.1]]) ** np.arange(1, 5), [0, 2, 1, 2]
    result = fit(csr, X, y, "multinomial", penalty_factor=[0, 30, 0.7, 0.7])
    exact = Reference(X, np.array(y), "multinomial", l2=0.0, l1=0.0)
    assert result.gap >= float(exact.value(precise(np.vstack([result.x, result.intercept]))))


def test_the_classifier_warns_of_separation():
    _, column, y, _ = SEPARATED["in one group"]
    with pytest.warns(ConvergenceWarning, match="No minimiser exists.*column 2"):
        SAGClassifier(l2=0).fit(np.c_[Z, column], y)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("kind", ["in one group", "zero counts"])
def test_a_path_that_runs_far_down_a_tail_never_claims_a_minimiser(kind, form):
    loss, column, y, blamed = SEPARATED[kind]
    options = {"penalty_factor": [1, 1, 0], "fit_intercept": True}
    with pytest.warns(ConvergenceWarning):
        fits = minimize_path(
            form(np.c_[Z, column]), y, loss, l2=np.geomspace(1, 1e-3, 80), **options
        )
    assert all(one.status == Status.NO_MINIMIZER and blamed in one.message for one in fits)
