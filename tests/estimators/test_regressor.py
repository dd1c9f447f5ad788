"""What `SAGRegressor` adds to `minimize`: several targets, and predictions through a link."""

import math

import numpy as np
import pytest
from known_optima import Known, dense_and_sparse, sample
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from sagopt.estimators import SAGRegressor

X, COUNTS = sample("poisson")


class Gamma:
    curvature = None
    prediction = staticmethod(math.exp)

    def derivative(self, u, y):
        return 1 - y * math.exp(-u)


@dense_and_sparse
def test_exposure_enters_the_poisson_fit_and_its_predictions_as_an_offset(form):
    years = np.linspace(0.5, 4, len(X))
    known = Known(X, COUNTS, "poisson", 0.01, fit_intercept=True, offset=np.log(years))
    rates = np.exp(X @ known.x + known.intercept)
    model = SAGRegressor("poisson", l2=0.01, tol=1e-14).fit(form(X), COUNTS, offset=np.log(years))
    assert_allclose(model.predict(form(X)), rates, rtol=1e-6)
    assert_allclose(model.predict(form(X), offset=np.log(years)), years * rates, rtol=1e-6)
    score = model.score(form(X), COUNTS, years, np.log(years))
    assert score == pytest.approx(r2_score(COUNTS, years * rates, sample_weight=years), abs=1e-6)


def test_each_target_is_fitted_with_its_own_penalty():
    Y, penalties = np.c_[COUNTS, X[:, 0] - COUNTS**2], [0.01, 2.0]
    model = SAGRegressor(l2=penalties, tol=1e-14).fit(X, Y)
    for k, l2 in enumerate(penalties):
        known = Known(X, Y[:, k], "squared", l2, fit_intercept=True)
        assert_allclose(model.predict(X)[:, k], X @ known.x + known.intercept, atol=1e-6)


def test_a_users_loss_can_map_scores_to_predictions():
    model = SAGRegressor(Gamma(), l2=0).fit(X, np.exp(1 + X[:, 0] / 2))
    assert_allclose(model.predict(X), np.exp(1 + X[:, 0] / 2), rtol=1e-6)


@pytest.mark.parametrize(
    ("loss", "y", "offset", "message"),
    [
        ("logistic", COUNTS, None, "SAGClassifier"),
        ("poisson", -COUNTS, None, "negative"),
        ("poisson", X[:, :2] ** 2, None, "1d array"),
        ("squared", COUNTS, np.zeros(3), r"offset has shape \(3,\)"),
    ],
)
def test_a_mistake_is_named(loss, y, offset, message):
    with pytest.raises(ValueError, match=message):
        SAGRegressor(loss).fit(X, y, offset=offset)
