"""All four estimators take `penalty_factor` and `bounds`, in their folds and grids too."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds
from sklearn.base import clone
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression

from sagopt import minimize_path
from sagopt.estimators import SAGClassifier, SAGClassifierCV, SAGRegressor, SAGRegressorCV

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 5)) * [0.7, 1.3, 2.9, 1.1, 0.4] + 0.6
Y = X @ [1.1, -0.9, 0.2, 0, 0.8] + RNG.normal(size=90)
LABELS = np.array(["low", "mid", "top"])[np.digitize(Y, [0, 1.5])]
FACTORS = np.array([0.5, 1.7, 3.1, 1, 0.2])
POSITIVE = {"penalty_factor": FACTORS, "bounds": Bounds(0, np.inf), "l2": 0, "tol": 1e-12}


def test_each_target_of_a_regressor_is_a_positive_weighted_lasso():
    model = clone(SAGRegressor(l1=0.05, **POSITIVE)).fit(X, np.c_[Y, -Y])
    theirs = Lasso(0.05, positive=True, tol=1e-12).fit(X / FACTORS, np.c_[Y, -Y])
    assert_allclose(model.coef_, theirs.coef_ / FACTORS, atol=1e-6)


def test_a_search_scores_its_folds_as_lasso_cv_does():
    search = SAGRegressorCV(l1="auto", cv=2, **POSITIVE).fit(X, Y)
    theirs = LassoCV(alphas=search.l1s_, positive=True, cv=2, tol=1e-12).fit(X / FACTORS, Y)
    assert_allclose(-2 * search.scores_[:, 0].T, theirs.mse_path_, rtol=1e-5)
    assert_allclose(search.coef_, theirs.coef_ / FACTORS, atol=1e-5)


@pytest.mark.parametrize("y", [LABELS == "top", LABELS], ids=["two", "three"])
def test_a_classifiers_factors_are_a_scaling_of_its_columns(y):
    scales = np.sqrt(FACTORS)
    theirs = LogisticRegression(tol=1e-10).fit(X / scales, y).coef_ / scales
    for model in SAGClassifier(), SAGClassifierCV(l2=None, cv=2):
        model.set_params(penalty_factor=FACTORS, tol=1e-12)
        assert_allclose(model.fit(X, y).coef_, theirs, atol=1e-4)


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_bounds_hold_for_every_class_on_every_fold_and_after_a_warm_start(loss):
    lower, upper = np.array([0, 0, -0.1, 0.2, -9]), np.array([0.3, 9, 0.1, 0.2, 0])

    def inside(model, *data):
        return float(np.all((lower <= model.coef_) & (model.coef_ <= upper)))

    model = SAGClassifier(loss, warm_start=True).fit(X, LABELS)
    assert not inside(model)
    assert inside(model.set_params(bounds=(lower, upper)).fit(X, LABELS))
    search = SAGClassifierCV(loss, l2=[1, 0.01], bounds=(lower, upper), scoring=inside, cv=2)
    assert search.fit(X, LABELS).scores_.all() and inside(search)


def test_the_l1_grid_starts_with_the_path_of_the_target_that_needs_most():
    options = {"l2": 0.3, "penalty_factor": [0, 1, 2, 1, 3], "bounds": ([-9, 0, 0.05, 0, 0], 9)}
    path = minimize_path(X, Y / 1e3, "squared", l1="auto", fit_intercept=True, **options)
    folds = [(np.arange(45), np.arange(45, 90))]
    search = SAGRegressorCV(l1="auto", cv=folds, **options).fit(X, Y / 1e3)
    assert_allclose(search.l1s_[0], path[0].l1, rtol=1e-12)

    search = SAGRegressorCV(l2=[0.1, 0.01], l1="auto", cv=folds)
    search.fit(X, np.c_[np.zeros(90), Y / 1e3])
    top = np.abs(X.T @ (Y - Y.mean())).max() / 90e3
    assert_allclose(search.l1s_[:16], top * np.logspace(0, -3, 16))


def test_the_l2_grid_follows_the_factors_and_ignores_unpenalised_columns():
    def grid(X, factors):
        return SAGRegressorCV(penalty_factor=factors, cv=2).fit(X, Y).l2s_

    factors = np.array([0, 1, 1, 1, 1])
    assert_allclose(grid(X * [1e5, 1, 1, 1, 1], 1e6 * factors), grid(X, factors) / 1e6)


@pytest.mark.parametrize("kind", [SAGClassifier, SAGClassifierCV, SAGRegressor, SAGRegressorCV])
def test_refusals_name_the_option(kind):
    with pytest.raises(ValueError, match=r"penalty_factor has shape \(2,\).* 5 columns"):
        kind(penalty_factor=[1, 2]).fit(X, Y > 0)
    with pytest.raises(ValueError, match=r"bounds cannot be used .* method='newton'"):
        kind(bounds=(0, 1), method="saga").fit(X, Y > 0)


@pytest.mark.parametrize("kind", [SAGClassifier, SAGClassifierCV, SAGRegressor, SAGRegressorCV])
def test_dask_data_gives_the_same_model(kind):
    options = {"bounds": (-0.05, 0.3), "penalty_factor": [0, 1, 2, 30, 0.5], "tol": 1e-12}
    here = kind(**options).fit(X, Y > 0)
    there = kind(**options).fit(da.from_array(X, chunks=(45, 5)), Y > 0)
    assert (here.coef_ == -0.05).any() or (here.coef_ == 0.3).any()
    np.testing.assert_allclose(there.coef_, here.coef_, atol=1e-5)
