"""The Cox loss, against statsmodels' PHReg and the definitions."""

import pickle
from itertools import permutations

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from field_data import trial
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold
from statsmodels.duration.hazard_regression import PHReg

import sagopt
from sagopt import ConvergenceWarning, Status, minimize
from sagopt.estimators import SAGClassifier, SAGRegressor, SAGRegressorCV, loss_scorer
from sagopt.losses import Cox

X, Y = trial()
SCALES = X.std(axis=0)
Z = (X - X.mean(axis=0)) / SCALES
OFFSET, COUNTS = np.sin(np.arange(150.0)), np.arange(150) % 4
each_ties = pytest.mark.parametrize("ties", ["efron", "breslow"])


def reference(A, y, ties="efron", **options):
    return PHReg(
        y[:, 0], A, y[:, 1], strata=y[:, 2] if y.shape[1] > 2 else None, ties=ties, **options
    )


@each_ties
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("columns", [2, 3])
def test_the_fit_and_its_errors_are_those_of_statsmodels(columns, form, ties):
    y = Y[:, :columns]
    known = reference(Z, y, ties, offset=OFFSET).fit()
    result = minimize(form(X), y, Cox(ties), l2=0, offset=OFFSET, covariance="model")
    assert result.success and result.intercept == 0
    assert result.fun == pytest.approx(-known.llf / 150, abs=1e-12)
    assert_allclose(result.x * SCALES, known.params, atol=1e-7)
    assert_allclose(result.standard_errors * SCALES, known.bse, rtol=1e-6)
    assert result.summary().aic == pytest.approx(12 - 2 * known.llf)


@pytest.mark.parametrize("covariance", ["model", "robust"])
def test_under_breslows_ties_weights_count_as_repeated_rows(covariance):
    rows, options = np.repeat(np.arange(150), COUNTS), {"l2": 0.01, "covariance": covariance}
    weighted = minimize(Z, Y, Cox("breslow"), sample_weight=COUNTS, tol=1e-13, **options)
    repeated = minimize(Z[rows], Y[rows], Cox("breslow"), tol=1e-13, **options)
    for name in ("fun", "x", "covariance"):
        assert_allclose(weighted[name], repeated[name], atol=1e-7)


@each_ties
def test_the_sandwich_is_the_infinitesimal_jackknife(ties):
    """Without ties, the derivative of the estimate in each cluster's weight."""
    (A, y), labels = trial(60, ties=False), np.arange(60) % 12
    fits = [
        [minimize(A, y, Cox(ties), l2=0, sample_weight=1 + t * (labels == k)).x for k in range(12)]
        for t in (1e-3, -1e-3)
    ]
    D = np.subtract(*fits) / 2e-3
    result = minimize(A, y, Cox(ties), l2=0, covariance="robust", clusters=labels)
    assert_allclose(result.covariance, D.T @ D, rtol=1e-3)


@each_ties
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_wide_lasso_path_meets_the_optimality_conditions(form, ties):
    rng = np.random.default_rng(1)
    A = np.c_[Z, rng.lognormal(size=(150, 400)) * (rng.random((150, 400)) < 0.3)]
    path = sagopt.minimize_path(form(A), Y, Cox(ties), l2=0, l1="auto", tol=1e-10)
    assert all(one.success for one in path) and not path[0].x.any() and path[1].x.any()
    for one in path[::11]:
        r, used = -reference(A, Y, ties).score(one.x) / 150, one.x != 0
        assert abs(r).max() <= one.l1 * (1 + 1e-6)
        assert_allclose(r[used], -one.l1 * np.sign(one.x[used]), rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"l2": 0.05}, {"l2": 0, "l1": 0.002}, {"l1": 0.01, "column_groups": np.arange(5006) // 4}],
)
def test_an_early_gap_is_true(options):
    A = sp.hstack([Z, sp.random_array((150, 5000), density=0.03, rng=0)], "csr")
    best, early = (minimize(A, Y, "cox", tol=0, max_passes=k, **options) for k in (30, 2))
    assert best.gap < 1e-9 and early.fun - best.fun <= early.gap + 1e-14 < np.inf


def test_scores_far_apart_neither_overflow_nor_underflow():
    A, y = trial(60, ties=False)
    offset = 2000.0 * (y[:, 0] < np.median(y[:, 0]))  # as good as two more strata
    split = np.c_[y[:, :2], 2 * y[:, 2] + (offset > 0)]
    assert_allclose(minimize(A, y, "cox", offset=offset).x, minimize(A, split, "cox").x, rtol=1e-4)


def test_records_and_frames_read_as_columns_do():
    records = np.rec.fromarrays([Y[:, 1] > 0, Y[:, 0]], names=["status", "days"])
    assert_array_equal(minimize(X, records, "cox").x, minimize(X, Y[:, :2], "cox").x)
    wards = np.array(["a", "b", "c"])[Y[:, 2].astype(int)]
    frame = pd.DataFrame({"days": Y[:, 0], "died": Y[:, 1] > 0, "ward": wards})
    assert_array_equal(minimize(X, frame, "cox").x, minimize(X, Y, "cox").x)
    assert SAGRegressor("cox").fit(X, records).score(X, records) == (
        SAGRegressor("cox").fit(X, Y[:, :2]).score(X, Y[:, :2])
    )
    curves = SAGRegressor("cox").fit(X, frame).predict_survival_function(X, strata=wards)
    assert_array_equal(
        curves, SAGRegressor("cox").fit(X, Y).predict_survival_function(X, strata=Y[:, 2])
    )


@pytest.mark.parametrize(
    "column", [(Y[:, 1] == 0) & (np.arange(150) % 2 == 0), Y[:, 0] < np.median(Y[:, 0])]
)
def test_a_monotone_likelihood_is_named(column):
    with pytest.warns(ConvergenceWarning, match="column 6.*monotone likelihood"):
        assert minimize(np.c_[X, column], Y, "cox", l2=0).status == Status.NO_MINIMIZER


def test_a_column_that_is_constant_in_each_stratum_is_aliased():
    result = minimize(np.c_[X, 0.1 * Y[:, 2] + 3], Y, "cox", l2=0, covariance="model")
    assert result.success and np.isnan(result.standard_errors[6])
    assert_allclose(result.standard_errors[:6] * SCALES, reference(Z, Y).fit().bse, rtol=1e-6)


def test_bad_input_is_named():
    for words, call in {
        "no events": lambda: minimize(X, Y * [1, 0, 1], "cox"),
        "no events among": lambda: minimize(X, Y, "cox", sample_weight=1 - Y[:, 1]),
        "negative time": lambda: minimize(X, Y - [2, 0, 0], "cox"),
        "time, then event": lambda: minimize(X, Y[:, [1, 0]], "cox"),
        "columns time, event": lambda: minimize(X, Y[:, 0], "cox"),
        "NaN": lambda: minimize(X, Y * [np.nan, 1, 1], "cox"),
        "ties": lambda: Cox("exact"),
        "Cox.*'newton'": lambda: minimize(X, Y, "cox", method="point-saga"),
        "Dask.*Cox": lambda: SAGRegressor("cox").fit(da.from_array(X), Y),
        "SAGRegressor": lambda: SAGClassifier("cox").fit(X, Y[:, 1]),
        "pass each row's `strata`": lambda: (
            SAGRegressor("cox").fit(X, Y).predict_survival_function(X)
        ),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


def test_the_score_is_the_concordance_within_strata():
    A = np.round(Z[:, :2])  # so that risk scores tie
    model = SAGRegressor("cox").fit(A, Y)
    u, (time, event, stratum), found = model.predict(A), Y.T, np.zeros(2)
    assert_allclose(u, A @ model.coef_)
    for i, j in permutations(range(150), 2):
        if event[i] and stratum[i] == stratum[j] and (time[i], 0) < (time[j], 1 - event[j]):
            found += COUNTS[i] * COUNTS[j] * np.array([(1 + np.sign(u[i] - u[j])) / 2, 1])
    assert model.score(A, Y, COUNTS) == pytest.approx(found[0] / found[1])


def test_survival_curves_come_from_breslows_baseline_hazard():
    A = X + 1e6 * np.eye(6)[0]  # exp(score) would overflow
    model = pickle.loads(pickle.dumps(SAGRegressor(Cox("breslow"), l2=0).fit(A, Y, offset=OFFSET)))
    risks, times = np.exp(Z @ (model.coef_ * SCALES) + OFFSET), [0, 1, 2.5, 9, 1e3]
    curves = model.predict_survival_function(A, times, Y[:, 2], OFFSET)
    for i in range(0, 150, 13):
        own = Y[:, 2] == Y[i, 2]
        jumps = [(t, 1 / risks[own & (Y[:, 0] >= t)].sum()) for t in Y[own & (Y[:, 1] > 0), 0]]
        hazards = [sum(jump for t, jump in jumps if t <= end) for end in times]
        assert_allclose(curves[i], np.exp(-risks[i] * np.array(hazards)), rtol=1e-6)
    assert_array_equal(model.event_times_, np.unique(Y[Y[:, 1] > 0, 0]))
    assert not hasattr(SAGRegressor().fit(X, Y[:, 0]), "predict_survival_function")


def test_the_one_standard_error_rule_is_not_swamped_by_the_folds_counts_of_events():
    rng = np.random.default_rng(0)
    A = 40.3 + 7.1 * rng.normal(size=(500, 8))
    lifetime = rng.exponential(np.exp(-0.1 * (A[:, 0] - 40)))
    followed = rng.uniform(0, np.linspace(0.2, 1, 500))
    y = np.c_[np.minimum(lifetime, followed), lifetime <= followed]
    search = SAGRegressorCV("cox", l2=0, l1="auto", selection="1se").fit(A, y)

    events, scores = y[:, 1].reshape(5, 100).sum(axis=1), search.scores_[:, 0]
    means = scores.mean(axis=0)
    per_event = 100 * scores[:, means.argmax()] / events
    error = np.sqrt(np.cov(per_event, aweights=events, ddof=0) / 4) * y[:, 1].mean()
    assert search.l1_ == search.l1s_[means >= means.max() - error].max()
    assert np.flatnonzero(search.coef_).tolist() == [0]


def test_a_search_scores_the_held_out_partial_likelihood():
    search = SAGRegressorCV("cox", l2=0, l1=[0.1, 0.01], cv=KFold(3), tol=1e-12).fit(Z, Y)
    for scores, (train, test) in zip(search.scores_, KFold(3).split(Z), strict=True):
        x = minimize(Z[train], Y[train], "cox", l2=0, l1=0.01).x
        assert scores[0, 1] == pytest.approx(reference(Z[test], Y[test]).loglike(x) / 50, 1e-4)
    assert search.predict_survival_function(Z, strata=0).shape == (150, len(search.event_times_))
    A, y = trial(ties=False)
    model, known = SAGRegressorCV("cox").fit(A, y), reference(A, y)
    assert loss_scorer(model, A, y) == pytest.approx(
        1 - known.loglike(model.coef_) / known.loglike(np.zeros(6))
    )
