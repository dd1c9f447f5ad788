"""What the estimators share: options, warnings, warm starts, feature names and pickles."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn.exceptions
from known_optima import sample
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import sagopt
from sagopt.estimators import SAGClassifier, SAGClassifierCV, SAGRegressor

X, Y = sample("multinomial")
every_shape = pytest.mark.parametrize(
    "model", [SAGRegressor(), SAGClassifier(), SAGClassifier("squared_hinge")], ids=repr
)


def test_every_option_reaches_minimize():
    options = {"l2": 0.3, "l1": 0.01, "fit_intercept": False, "method": "saga", "step": 0.01}
    options |= {"sampling": "importance", "batch_size": 2, "tol": 0, "max_passes": 3}
    passes = []
    model = SAGRegressor("huber", random_state=5, callback=passes.append, **options).fit(X, Y)
    result = sagopt.minimize(X, Y, "huber", rng=5, **options)
    assert_array_equal(model.coef_, result.x)
    assert (model.objective_, model.gap_) == (result.fun, result.gap)
    assert model.n_iter_.tolist() == [len(passes)] == [3]


@pytest.mark.parametrize("source", [int, np.random.RandomState, np.random.default_rng])
def test_random_state_decides_the_fit(source):
    first, again, other = (
        SAGRegressor(method="sag", tol=0, max_passes=1, random_state=source(seed)).fit(X, Y).coef_
        for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize(
    ("model", "starts"),
    [
        (SAGRegressor(), ["Did not converge"]),
        (SAGClassifier("squared_hinge"), ["3 of 3 fits"]),
        (SAGClassifierCV(l2=[0.1, 0.01], cv=2), ["4 of 4 cross-validation", "Did not converge"]),
    ],
)
def test_unfinished_fits_share_a_warning_that_both_libraries_filters_match(model, starts):
    with pytest.warns(sagopt.ConvergenceWarning) as caught:
        clone(model).set_params(method="sag", max_passes=1).fit(X, Y)
    for warning, start in zip(caught, starts, strict=True):
        assert str(warning.message).startswith(start)
        assert issubclass(warning.category, sklearn.exceptions.ConvergenceWarning)
        assert warning.filename == __file__
    with pytest.warns(sagopt.ConvergenceWarning):
        sagopt.minimize(X, Y, "squared", method="sag", max_passes=1)


@every_shape
@pytest.mark.parametrize("warm_start", [False, True])
def test_a_warm_start_begins_at_the_last_coefficients(model, warm_start):
    model = clone(model).set_params(warm_start=warm_start).fit(X, Y)
    last = model.coef_.copy()
    model.sparsify().set_params(step=1e-300, max_passes=1, tol=0).fit(X, Y)
    assert_allclose(model.coef_, warm_start * last, atol=1e-12)


def test_a_warm_start_of_another_shape_is_dropped():
    model = SAGClassifier(warm_start=True, random_state=0)
    assert_array_equal(clone(model).fit(X, Y).fit(X, Y > 0).coef_, model.fit(X, Y > 0).coef_)


@every_shape
def test_sparse_coefficients_and_pickles_predict_the_same(model):
    model = clone(model).set_params(l1=0.15).fit(X, Y)
    expected, coef = model.predict(X), model.coef_.copy()
    assert model.sparsify().coef_.nnz == np.count_nonzero(coef) < coef.size
    for rows in X, sp.csr_array(X):
        assert_allclose(pickle.loads(pickle.dumps(model)).predict(rows), expected)
    assert_array_equal(model.sparsify().densify().coef_, coef, strict=True)


def test_columns_in_another_order_are_refused():
    frame = pd.DataFrame(X, columns=list("abcd"))
    model = SAGRegressor().fit(frame, Y)
    assert model.feature_names_in_.tolist() == list("abcd")
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[list("badc")])


def test_a_fit_that_fails_leaves_no_stale_model():
    model = SAGRegressor().fit(X, Y)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X * np.nan, Y)
    with pytest.raises(sklearn.exceptions.NotFittedError):
        model.predict(X)
