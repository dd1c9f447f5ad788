"""Standard errors, against statsmodels, glum and the formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from field_data import OwnPoisson, survey
from fit_routes import chunked, csr, dense, every_route, fit
from statsmodels.genmod import families
from statsmodels.genmod.families.links import Log, Probit

import sagopt
from sagopt.estimators import SAGClassifier, SAGRegressor

FAMILIES = {
    "squared": families.Gaussian(),
    "logistic": families.Binomial(),
    "probit": families.Binomial(Probit()),
    "poisson": families.Poisson(),
    "gamma": families.Gamma(Log()),
    "tweedie": families.Tweedie(Log(), 1.5),
    "negative_binomial": families.NegativeBinomial(alpha=1.0),
}


def reference(loss, X, y, rows, clusters=None, **options):
    """statsmodels on repeated rows, with the observed information."""
    at = np.repeat(np.arange(len(y)), rows["sample_weight"].astype(int))
    model = sm.GLM(y[at], np.c_[X, np.ones(len(y))][at], FAMILIES[loss], offset=rows["offset"][at])
    if clusters is not None:
        options["cov_kwds"] = {"groups": clusters[at], "use_correction": False}
    start = model.fit(tol=1e-12).params
    return model.fit(start, method="newton", max_start_irls=0, **options)


def assert_covariances_agree(ours, theirs):
    scales = np.sqrt(np.outer(theirs.diagonal(), theirs.diagonal()))
    np.testing.assert_allclose(ours / scales, theirs / scales, atol=3e-5)


@pytest.mark.parametrize("loss", FAMILIES)
def test_each_family_matches_statsmodels(loss):
    X, y, rows = survey(loss)
    result, theirs = fit(dense, X, y, loss, covariance="model", **rows), reference(loss, X, y, rows)
    assert_covariances_agree(result.covariance, theirs.cov_params())
    table = result.summary(level=0.9)
    np.testing.assert_allclose(table["p"], theirs.pvalues, rtol=2e-3)
    np.testing.assert_allclose(np.c_[table["lower"], table["upper"]], theirs.conf_int(0.1), 1e-3)
    assert table.deviance == pytest.approx(theirs.deviance)
    assert table.aic == (None if loss == "tweedie" else pytest.approx(theirs.aic))
    robust = fit(dense, X, y, loss, covariance="robust", **rows)
    assert_covariances_agree(
        robust.covariance, reference(loss, X, y, rows, cov_type="HC0").cov_params()
    )


@every_route
@pytest.mark.parametrize(("kind", "theirs"), [("model", "nonrobust"), ("robust", "HC0")])
def test_every_route_and_a_users_loss(route, kind, theirs):
    X, y, rows = survey("poisson")
    result = fit(route, X, y, OwnPoisson(), covariance=kind, **rows)
    expected = reference("poisson", X, y, rows, cov_type=theirs)
    np.testing.assert_allclose(result.standard_errors, expected.bse, rtol=1e-4)


@pytest.mark.parametrize("route", [dense, csr])
def test_clusters_may_have_labels_of_any_kind(route):
    X, y, rows = survey("gamma", n=700)
    clusters = np.random.default_rng(0).integers(40, size=700)
    labels = pd.Series([f"clinic {k}" for k in clusters])
    result = fit(route, X, y, "gamma", covariance="robust", clusters=labels, **rows)
    theirs = reference("gamma", X, y, rows, clusters, cov_type="cluster")
    assert_covariances_agree(result.covariance, theirs.cov_params())


@pytest.mark.parametrize("route", [dense, csr, chunked])
@pytest.mark.parametrize("kind", ["model", "robust"])
def test_contrasts_between_classes_match_statsmodels(route, kind):
    X, y, _ = survey("multinomial")
    result = fit(route, X, y, "multinomial", covariance=kind)
    cov_type = "HC0" if kind == "robust" else "nonrobust"
    theirs = sm.MNLogit(y, np.c_[X, np.ones(len(y))]).fit(disp=False, cov_type=cov_type)
    contrasts = np.kron(np.eye(7), [[-1, 1, 0], [-1, 0, 1]])
    errors = np.sqrt((contrasts @ result.covariance @ contrasts.T).diagonal())
    np.testing.assert_allclose(errors.reshape(7, 2), theirs.bse, rtol=1e-4)
    assert result.summary().aic == pytest.approx(theirs.aic)
    model = SAGClassifier(l2=0, covariance=kind).fit(X, y)
    np.testing.assert_allclose(model.standard_errors_, result.standard_errors.T, rtol=1e-4)
    np.testing.assert_allclose(model.covariance_.diagonal(), model.standard_errors_.ravel() ** 2)
    assert model.summary()["name"][6:8] == ["intercept, 0", "x0, 1"]


@pytest.mark.parametrize("clustered", [False, True])
def test_columns_that_a_hessian_cannot_separate_keep_their_digits(clustered):
    """The coefficient of the highest power does not depend on where the year is counted from."""
    rng = np.random.default_rng(0)
    year, y = rng.uniform(1990, 2020, 300), rng.normal(size=300)
    options = {"covariance": "robust", "clusters": np.arange(300) // 3 if clustered else None}
    raw, centred = (
        fit(dense, np.c_[t, t**2, t**3], y, "squared", **options) for t in (year, year - 2005)
    )
    assert raw.standard_errors[2] == pytest.approx(centred.standard_errors[2], rel=1e-5)


def test_under_l2_it_is_the_inverse_of_the_penalised_hessian_and_says_so():
    X, y, _ = survey("poisson")
    X, options = X - X.mean(axis=0), {"l2": 0.3, "tol": 1e-14}
    result = sagopt.minimize(X, y, "poisson", covariance="model", **options)
    H = X.T * np.exp(X @ result.x) @ X + 200 * 0.3 * np.eye(6)
    assert_covariances_agree(result.covariance, np.linalg.inv(H))
    assert "shrunk" in repr(result.summary()) and len(result.summary()["name"]) == 6


def test_a_robust_covariance_matches_glum():
    glum = pytest.importorskip("glum")
    X, y, _ = survey("poisson")
    theirs = glum.GeneralizedLinearRegressor(family="poisson", alpha=0, gradient_tol=1e-9).fit(X, y)
    errors = np.roll(theirs.std_errors(X, y, robust=True), -1) * np.sqrt((200 - 7) / 200)
    ours = SAGRegressor("poisson", l2=0, covariance="robust").fit(X, y)
    np.testing.assert_allclose(ours.standard_errors_, errors, rtol=1e-4)


@pytest.mark.parametrize("kind", ["model", "robust"])
def test_aliased_columns_are_named_and_the_others_keep_their_errors(kind):
    X, y, _ = survey()
    frame = pd.DataFrame(X, columns=list("abcdef"))
    plain = fit(dense, frame, y, "squared", covariance=kind)
    result = fit(
        dense, frame.assign(inches=frame.c / 2.54, no=1 - frame.e), y, "squared", covariance=kind
    )
    assert np.flatnonzero(np.isnan(result.standard_errors)).tolist() == [2, 4, 6, 7, 8]
    np.testing.assert_allclose(
        result.standard_errors[[0, 1, 3, 5]], plain.standard_errors[[0, 1, 3, 5]]
    )
    assert "'c', 'e', 'inches' and 'no', and the intercept" in result.message
    twice = fit(dense, frame.assign(inches=frame.c / 2.54), y, "squared", covariance=kind)
    assert twice.standard_errors[-1] == pytest.approx(plain.standard_errors[-1], rel=1e-6)


def test_several_targets_each_have_their_own():
    X, y, _ = survey()
    Y = np.c_[y, y**2]
    model = SAGRegressor(l2=0.1, covariance="model").fit(X, Y)
    alone = SAGRegressor(l2=0.1, covariance="model").fit(X, Y[:, 1])
    np.testing.assert_allclose(model.covariance_[1], alone.covariance_, rtol=1e-6)
    assert not hasattr(model.set_params(covariance=None).fit(X, Y), "standard_errors_")


def test_with_no_minimiser_there_are_none():
    result = fit(dense, np.arange(6.0)[:, None], [0, 0, 0, 1, 1, 1], "logistic", covariance="model")
    assert np.isnan(result.standard_errors).all() and "No minimiser" in repr(result.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1": 0.1}, "cannot be used with l1 > 0"),
        ({"bounds": (0, None)}, "active bounds, and the fit is on one in column"),
        ({"covariance": "hc3"}, "Unknown covariance 'hc3'"),
        ({"covariance": "model", "clusters": np.arange(200)}, "needs covariance='robust'"),
        ({"clusters": np.arange(7)}, "clusters has shape"),
        ({"clusters": np.zeros(200)}, "a single label"),
        ({"clusters": [*range(199), None]}, "missing value at row 199"),
        ({"clusters": np.arange(200), "route": chunked}, "Dask data cannot honour clusters"),
    ],
)
def test_refusals(options, message):
    X, y, _ = survey()
    with pytest.raises(ValueError, match=message):
        fit(X=X, y=y, loss="squared", **{"route": dense, "covariance": "robust"} | options)


def test_bounds_that_are_not_active_change_nothing_and_too_many_columns_are_refused_at_once():
    X, y, _ = survey()
    free, boxed = (
        fit(dense, X, y, "squared", covariance="model", bounds=box) for box in (None, (-1e4, 1e4))
    )
    np.testing.assert_allclose(boxed.standard_errors, free.standard_errors, rtol=1e-6)
    with pytest.raises(MemoryError, match="covariance of 20000 coefficients"):
        sagopt.minimize(np.eye(3, 20_000), [0, 1, 0], covariance="model", callback=pytest.fail)
