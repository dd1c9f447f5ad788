"""`standardize=True` against the same fit on columns that were scaled beforehand."""

import numpy as np
import pytest
from field_data import OwnPoisson, deviations, survey
from fit_routes import every_route, fit
from scipy import sparse

import sagopt
from sagopt.estimators import SAGRegressor, SAGRegressorCV


@every_route
@pytest.mark.parametrize(("loss", "l1"), [("poisson", 0), ("squared", 0.05), ("multinomial", 0.02)])
def test_it_is_the_fit_of_scaled_columns_in_the_units_of_the_data(route, loss, l1):
    X, y, rows = survey(loss)
    scales = deviations(X, rows["sample_weight"])
    options = {"l2": 0.1, "l1": l1, "penalty_factor": [1, 0.3, 2, 1, 0, 1], "tol": 1e-12, **rows}
    expected = sagopt.minimize(X / scales, y, loss, fit_intercept=True, **options)
    result = fit(route, X, y, loss, standardize=True, **options)
    assert result.success and result.fun == pytest.approx(expected.fun, rel=1e-10)
    np.testing.assert_allclose(result.x.T * scales, expected.x.T, atol=1e-5)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_huge_means_and_columns_that_are_constant_where_they_count(form):
    X, y, rows = survey("poisson")
    weights = rows["sample_weight"]
    scales = np.r_[deviations(X, weights), 1, 1, 1]
    X = np.c_[X, np.full(len(y), 0.1), np.zeros(len(y)), (weights > 0) * 2019.7]
    options = {"l2": 0.1, "fit_intercept": True, "sample_weight": weights, "tol": 1e-12}
    expected = sagopt.minimize(X / scales, y, "poisson", **options)
    X[:, 0] += 1.7e9
    result = sagopt.minimize(form(X), y, OwnPoisson(), standardize=True, **options)
    np.testing.assert_allclose(result.x * scales, expected.x, atol=1e-5)


def test_without_an_intercept_the_variance_is_still_about_the_mean_and_bounds_are_on_x():
    X, y, _ = survey()
    scales, options = deviations(X), {"l2": 0.5, "tol": 1e-14}
    result = sagopt.minimize(X, y, "squared", standardize=True, bounds=(-1, 0.02), **options)
    expected = sagopt.minimize(X / scales, y, "squared", bounds=(-scales, 0.02 * scales), **options)
    assert result.x.max() == 0.02
    np.testing.assert_allclose(result.x * scales, expected.x, atol=1e-4)


def test_empty_columns_that_are_left_out_keep_their_places():
    X, y, _ = survey()
    wide = sparse.hstack([sparse.csr_array((len(y), 70_000)), sparse.csr_array(X)], "csr")
    narrow, result = (
        sagopt.minimize(A, y, "squared", l2=0.3, standardize=True, fit_intercept=True, tol=1e-14)
        for A in (X, wide)
    )
    np.testing.assert_allclose(result.x[70_000:], narrow.x, rtol=1e-5)


def test_each_fold_uses_its_own_scales_and_the_grid_ignores_units():
    X, y, _ = survey()
    X[:40, 0] *= 5
    train, test = np.arange(40, 200), np.arange(40)
    search = SAGRegressorCV(standardize=True, cv=[(train, test)], tol=1e-14).fit(X, y)
    scales, l2 = deviations(X[train]), search.l2s_[4]
    model = SAGRegressor(l2=l2, tol=1e-14).fit(X[train] / scales, y[train])
    loss = np.mean((model.predict(X[test] / scales) - y[test]) ** 2) / 2
    assert search.scores_[0, 4, 0] == pytest.approx(-loss, rel=1e-6)
    plain = SAGRegressorCV(cv=[(train, test)]).fit(X / deviations(X), y)
    np.testing.assert_allclose(search.l2s_[:15], plain.l2s_[:15])


def test_a_state_records_it_and_sag_refuses_it():
    X, y, _ = survey()
    state = sagopt.minimize(X, y, "squared", standardize=True).state
    assert sagopt.minimize(X, y, "squared", standardize=True, state=state).success
    with pytest.raises(ValueError, match="differs in standardize"):
        sagopt.minimize(X, y, "squared", state=state)
    with pytest.raises(ValueError, match="standardize cannot be used with method='sag'"):
        sagopt.minimize(X, y, "squared", standardize=True, method="sag")
