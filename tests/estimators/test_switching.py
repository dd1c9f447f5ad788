"""Each mapping in docs/switching.md gives scikit-learn's coefficients."""

import numpy as np
import pytest
from known_optima import sample
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as lm
from sklearn.svm import LinearSVC

from sagopt.estimators import SAGClassifier, SAGRegressor

X, THREE = sample("multinomial")
TWO, REALS, COUNTS = THREE > 0, sample("squared")[1], sample("poisson")[1]
WEIGHTS = np.linspace(0.5, 3, len(X))
C, ALPHA, RATIO = 0.15, 0.2, 0.7
STRENGTH = {"alpha": 1 / C} if "alpha" in lm.LogisticRegression().get_params() else {"C": C}


@pytest.fixture(params=[np.ones(len(X)), WEIGHTS], ids=["plain", "weighted"])
def w(request):
    return request.param


def assert_same(theirs, ours, y, w):
    theirs.fit(X, y, sample_weight=w)
    ours.set_params(tol=1e-14 if ours.l2 else 1e-10, random_state=0).fit(X, y, sample_weight=w)
    assert theirs.coef_.any()
    assert_allclose(ours.coef_, theirs.coef_.reshape(ours.coef_.shape), atol=1e-6)
    assert_array_equal(ours.coef_.ravel() == 0, theirs.coef_.ravel() == 0)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)


@pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])
@pytest.mark.parametrize("r", [0, RATIO, 1])
def test_logistic_regression(y, r, w):
    theirs = lm.LogisticRegression(
        **STRENGTH, l1_ratio=r, solver="saga", tol=1e-11, max_iter=10**5, random_state=0
    )
    assert_same(theirs, SAGClassifier(l2=(1 - r) / (C * w.sum()), l1=r / (C * w.sum())), y, w)


def test_class_weights_count_in_the_total_weight(w):
    factors, S = {False: 3, True: 1}, w @ np.where(TWO, 1, 3)
    theirs = lm.LogisticRegression(**STRENGTH, class_weight=factors, solver="newton-cg", tol=1e-10)
    assert_same(theirs, SAGClassifier(l2=1 / (C * S), class_weight=factors), TWO, w)


def test_ridge(w):
    assert_same(lm.Ridge(), SAGRegressor(), REALS, w)
    assert_same(lm.Ridge(7), SAGRegressor(l2=7 / w.sum()), REALS, w)
    assert_same(lm.RidgeClassifier(7), SAGClassifier("squared", l2=7 / w.sum()), THREE, w)


def test_elastic_net_and_lasso(w):
    ours = SAGRegressor(l2=ALPHA * (1 - RATIO), l1=ALPHA * RATIO)
    assert_same(lm.ElasticNet(ALPHA, l1_ratio=RATIO, tol=1e-12), ours, REALS, w)
    assert_same(lm.Lasso(ALPHA, tol=1e-12), SAGRegressor(l2=0, l1=ALPHA), REALS, w)


@pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])
@pytest.mark.parametrize("penalty", ["l2", "l1"])
def test_linear_svc(y, penalty, w):
    theirs = LinearSVC(penalty, C=C, fit_intercept=False, tol=1e-9, random_state=0)
    penalties = {"l2": 0, penalty: 1 / (2 * C * w.sum())}
    assert_same(theirs, SAGClassifier("squared_hinge", fit_intercept=False, **penalties), y, w)


def test_linear_svcs_intercept_is_a_column_of_ones():
    theirs = LinearSVC(C=C, tol=1e-9).fit(X, TWO)
    ours = SAGClassifier("squared_hinge", l2=1 / (2 * C * len(X)), fit_intercept=False, tol=1e-14)
    ours.fit(np.c_[X, np.ones(len(X))], TWO)
    assert_allclose(ours.coef_, np.c_[theirs.coef_, theirs.intercept_], atol=1e-6)


def test_poisson_regressor(w):
    theirs = lm.PoissonRegressor(alpha=ALPHA, solver="newton-cholesky", tol=1e-10)
    assert_same(theirs, SAGRegressor("poisson", l2=ALPHA), COUNTS, w)
    by_offset = SAGRegressor("poisson", l2=ALPHA * w.mean(), tol=1e-14)
    by_offset.fit(X, COUNTS, offset=np.log(w))
    assert_allclose(by_offset.predict(X), theirs.fit(X, COUNTS / w, w).predict(X), rtol=1e-6)
