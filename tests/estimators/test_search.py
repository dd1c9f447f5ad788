"""The cross-validated estimators, against GridSearchCV and folds scored by hand."""

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
from known_optima import Known, sample
from loss_formulas import LogCosh
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold

from sagopt.estimators import SAGClassifier, SAGClassifierCV, SAGRegressor, SAGRegressorCV

X, THREE = sample("multinomial")
COUNTS = sample("poisson")[1]
WEIGHTS, OFFSET = np.linspace(0.5, 2, len(X)), np.sin(np.arange(len(X)))
L2 = [0.01, 3.0, 0.2]


def split_scores(search):
    return np.array([search.cv_results_[f"split{k}_test_score"] for k in range(search.n_splits_)])


@pytest.mark.parametrize(
    ("kinds", "loss", "y", "scoring", "their_scoring"),
    [
        ((SAGClassifierCV, SAGClassifier), "logistic", THREE, None, "neg_log_loss"),
        ((SAGClassifierCV, SAGClassifier), "logistic", THREE > 0, "roc_auc", "roc_auc"),
        ((SAGClassifierCV, SAGClassifier), "squared_hinge", THREE, "accuracy", "accuracy"),
        ((SAGRegressorCV, SAGRegressor), LogCosh(), COUNTS, None, "r2"),
    ],
)
def test_the_scores_and_the_choice_are_those_of_grid_search(kinds, loss, y, scoring, their_scoring):
    ours = kinds[0](loss, l2=L2, cv=2, scoring=scoring, tol=1e-13).fit(sp.csr_array(X), y)
    theirs = GridSearchCV(kinds[1](loss, tol=1e-13), {"l2": L2}, cv=2, scoring=their_scoring)
    assert_allclose(ours.scores_[:, :, 0], split_scores(theirs.fit(X, y)), atol=1e-5)
    assert ours.l2_ == max(np.compress(theirs.cv_results_["rank_test_score"] == 1, L2))
    assert_allclose(ours.coef_, kinds[1](loss, l2=ours.l2_, tol=1e-13).fit(X, y).coef_, atol=1e-5)


def test_weights_offsets_and_groups_follow_their_rows_into_the_folds():
    groups, expected = np.arange(len(X)) % 5, []
    for train, test in GroupKFold(2).split(X, groups=groups):
        for l2 in L2:
            known = Known(
                X[train], COUNTS[train], "poisson", l2, True, WEIGHTS[train], OFFSET[train]
            )
            u = X[test] @ known.x + known.intercept + OFFSET[test]
            expected.append(np.average(COUNTS[test] * u - np.exp(u), weights=WEIGHTS[test]))
    search = SAGRegressorCV("poisson", l2=L2, cv=GroupKFold(2), tol=1e-14)
    search.fit(X, COUNTS, WEIGHTS, OFFSET, groups)
    assert_allclose(search.scores_.ravel(), expected, atol=1e-6)


def test_a_scorer_sees_the_weights_and_offset_of_its_fold():
    ours = SAGRegressorCV("poisson", l2=L2, cv=2, scoring="r2", tol=1e-14)
    ours.fit(X, COUNTS, WEIGHTS, OFFSET)
    with sklearn.config_context(enable_metadata_routing=True):
        model = SAGRegressor("poisson", tol=1e-14).set_fit_request(sample_weight=True, offset=True)
        theirs = GridSearchCV(
            model.set_score_request(sample_weight=True, offset=True), {"l2": L2}, cv=2
        )
        theirs.fit(X, COUNTS, sample_weight=WEIGHTS, offset=OFFSET)
    assert_allclose(ours.scores_[:, :, 0], split_scores(theirs), atol=1e-5)


def test_every_pair_of_penalties_is_scored_in_its_place():
    l1s, expected = [0.01, 0.2], np.empty((2, 3, 2))
    for k, (train, test) in enumerate(KFold(2).split(X)):
        for i, j in np.ndindex(3, 2):
            alpha = L2[i] + l1s[j]
            net = ElasticNet(alpha, l1_ratio=l1s[j] / alpha, tol=1e-12).fit(X[train], COUNTS[train])
            expected[k, i, j] = -np.mean((net.predict(X[test]) - COUNTS[test]) ** 2) / 2
    search = SAGRegressorCV(l2=L2, l1=l1s, cv=2, tol=1e-14).fit(X, COUNTS)
    assert_allclose(search.scores_, expected, atol=1e-6)
    i, j = np.unravel_index(expected.mean(axis=0).argmax(), (3, 2))
    assert (search.l2_, search.l1_) == (L2[i], l1s[j])


def test_the_automatic_grids_follow_the_total_weight_and_start_at_the_empty_model():
    ridge = SAGRegressorCV(cv=2).fit(X, COUNTS, WEIGHTS)
    assert_allclose(ridge.l2s_ * WEIGHTS.sum(), np.logspace(4, -3, 15))
    lasso = SAGRegressorCV(l2=0, l1="auto", cv=2).fit(X, COUNTS)
    strongest = np.abs(X.T @ (COUNTS - COUNTS.mean())).max() / len(X)
    assert_allclose(lasso.l1s_, strongest * np.logspace(0, -3, 16))


def test_a_fold_without_weight_has_no_say():
    rows = np.arange(len(X))
    folds = [(rows >= 20, rows < 10), (rows[:40], rows[40:])]
    search = SAGRegressorCV(l2=L2, cv=folds).fit(X, COUNTS, rows >= 10)
    assert np.isnan(search.scores_[0]).all()
    assert search.l2_ == L2[search.scores_[1].argmax()]


def test_a_bad_target_is_reported_by_its_row_in_the_whole():
    y = np.where(np.arange(len(X)) == 47, -1, COUNTS)
    with pytest.raises(ValueError, match="row 47"):
        SAGRegressorCV("poisson").fit(X, y)


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ({"l2": []}, ValueError, "l2 must be 'auto'"),
        ({"l1": "all"}, ValueError, "l1 must be 'auto'"),
        ({"l2": [1, -1]}, ValueError, "l2"),
        ({"scoring": ["r2"]}, TypeError, "one scorer"),
        ({"l2": 1, "scoring": lambda *fold: np.nan}, ValueError, "No penalty could be scored"),
    ],
)
def test_a_mistake_is_named(parameters, error, message):
    with pytest.raises(error, match=message):
        SAGRegressorCV(**parameters).fit(X, COUNTS)
