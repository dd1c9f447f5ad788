"""Losses that learn theta, against statsmodels and a direct search of the likelihood."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.optimize
import scipy.sparse as sp
from field_data import survey
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from user_losses import Tobit

import sagopt
from sagopt import ConvergenceWarning, Status, minimize
from sagopt._datafit.choose import datafit_for
from sagopt._threads.pool import Pool
from sagopt.estimators import (
    SAGClassifier,
    SAGClassifierCV,
    SAGRegressor,
    SAGRegressorCV,
    loss_scorer,
)
from sagopt.losses import Ordinal
from sagopt.losses._registry import resolve

X, LATENT, ROWS = survey()
MEANS, SCALES = X.mean(axis=0), X.std(axis=0)
Z = (X - MEANS) / SCALES
Y = np.digitize(LATENT, [99.5, 100.4, 101.6])
CENSORED = np.c_[np.maximum(LATENT, 99.9) * 37.1, LATENT <= 99.9]


class OwnOrdinal:
    """The built-in formulas, on the footing of a user's loss."""

    ordinal = True
    initial_theta, value, derivative = Ordinal.initial_theta, Ordinal.value, Ordinal.derivative
    theta_derivative, probability = Ordinal.theta_derivative, Ordinal.probability


both = pytest.mark.parametrize("loss", ["ordinal", OwnOrdinal()])


def thresholds(fit):
    return fit.model.transform_threshold_params(fit.params)[1:-1]


@both
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_ordinal_is_the_ordered_logit(loss, form):
    rows = np.repeat(np.arange(200), ROWS["sample_weight"].astype(int))
    model = OrderedModel(Y[rows], Z[rows], offset=ROWS["offset"][rows], distr="logit")
    known = model.fit(method="newton", disp=False)
    result = minimize(form(X), Y, loss, l2=0, fit_intercept=True, covariance="model", **ROWS)
    assert result.success and result.intercept == 0
    assert result.fun == pytest.approx(-known.llf / len(rows), abs=1e-10)
    assert_allclose(result.x * SCALES, known.params[:6], atol=1e-6)
    assert_allclose(result.theta - MEANS @ result.x, thresholds(known), atol=1e-6)
    assert_allclose(result.standard_errors[:6] * SCALES, known.bse[:6], rtol=1e-4)
    assert result.summary()["name"][5:] == ["x5", "theta[0]", "theta[1]", "theta[2]"]


def ordinal_terms(w, A):
    ends, u = np.r_[-np.inf, w[6:], np.inf], A @ w[:6]
    return -np.log(expit(ends[Y + 1] - u) - expit(ends[Y] - u))


def tobit_terms(w, A):
    return Tobit().value(A @ w[:6] + w[6], CENSORED[:, 0] / 37.1 - 99, CENSORED[:, 1], w[7:])


@pytest.mark.parametrize("kind", ["model", "robust", "clustered"])
@pytest.mark.parametrize("loss", ["ordinal", OwnOrdinal(), Tobit()])
def test_the_covariance_covers_theta(loss, kind):
    is_tobit, A = isinstance(loss, Tobit), Z + 1.3
    y, terms = (CENSORED / [37.1, 1] - [99, 0], tobit_terms) if is_tobit else (Y, ordinal_terms)
    labels = np.arange(200) % (23 if kind == "clustered" else 200)
    options = {"covariance": "model" if kind == "model" else "robust", "fit_intercept": True}
    result = minimize(A, y, loss, l2=0, clusters=labels if kind == "clustered" else None, **options)
    w = np.r_[result.x, [result.intercept] * is_tobit, result.theta]
    expected = np.linalg.inv(approx_hess(w, lambda w: terms(w, A).sum()))
    if kind != "model":
        G = pd.DataFrame(approx_fprime(w, terms, args=(A,), centered=True)).groupby(labels).sum()
        expected = expected @ G.T.to_numpy() @ G.to_numpy() @ expected
    assert_allclose(result.covariance, expected, atol=1e-4 * expected.diagonal().min() * 30)
    assert_allclose(result.summary()["estimate"], w)


@pytest.mark.parametrize(("l2", "l1"), [(0.1, 0), (0, 0.05), (0.01, 0.2)])
@pytest.mark.parametrize("loss", ["ordinal", Tobit()])
def test_the_gap_covers_theta_which_is_not_penalised(loss, l2, l1):
    is_tobit = isinstance(loss, Tobit)
    y, terms = (CENSORED / [37.1, 1] - [99, 0], tobit_terms) if is_tobit else (Y, ordinal_terms)

    def objective(z):
        x = z[:6] - z[6:12]
        return terms(np.r_[x, z[12:]], Z).mean() + l2 / 2 * x @ x + l1 * z[:12].sum()

    rest = [0, 1] if is_tobit else [-1, 0, 1]
    ends = [(0, None)] * 12 + [(None, None), (1e-3 if is_tobit else None, None), (None, None)]
    with np.errstate(all="ignore"):
        options = {"bounds": ends[: 12 + len(rest)], "method": "SLSQP", "tol": 1e-15}
        least = scipy.optimize.minimize(objective, [0] * 12 + rest, **options).fun
    for passes, tol in (1, 0), (100, 1e-8):
        result = minimize(Z, y, loss, l2=l2, l1=l1, fit_intercept=True, tol=tol, max_passes=passes)
        assert -1e-9 < result.fun - least <= result.gap + 1e-12 < 1
    assert result.success and result.gap < 1e-8


@pytest.mark.parametrize("scale", [1.0, 0.98])
@pytest.mark.parametrize("loss", [Ordinal(), Tobit()])
def test_the_datafits_gap_is_a_near_bound_on_the_fenchel_young_gap(loss, scale):
    y = CENSORED[:30] / [37.1, 1] - [99, 0] if isinstance(loss, Tobit) else 1.0 * Y[:30]
    fit = datafit_for(resolve(loss), 1, y, None, None, Pool(1))
    u, v = 0.5 * Z[:30, :1], 0.02 * Z[:30, 1:2]
    curvature = fit.curvature(u, d := fit.derivatives(u))
    v -= curvature.shift * (curvature.shift.T @ v) / curvature.h
    dual, columns = scale * (d + curvature.times(v))[:, 0], y.reshape(30, -1).T

    def tilted(z):
        return (loss.value(z[:30], *columns, z[30:]) - dual * z[:30]).mean()

    start = np.r_[u[:, 0], fit.theta(u)]
    true = tilted(start) - scipy.optimize.minimize(tilted, start, tol=1e-9).fun
    assert 1e-6 < true <= fit.gap(u, d, curvature, v, scale, 1e6) <= 3 * true


def test_tobit_learns_its_scale_in_the_regressor():
    model = SAGRegressor(Tobit(), l2=0).fit(X, np.c_[LATENT, np.zeros(200)])
    fitted = (A := np.c_[Z, np.ones(200)]) @ np.linalg.lstsq(A, LATENT)[0]
    assert_allclose(model.predict(X), fitted)
    assert 1 / model.theta_[0] == pytest.approx((LATENT - fitted).std())
    model = pickle.loads(pickle.dumps(SAGRegressor(Tobit(), l2=0).fit(X, CENSORED)))
    assert 1 / model.theta_[0] == pytest.approx(37.1, rel=0.15)
    assert model.score(X, CENSORED) == pytest.approx(-model.objective_)
    assert SAGRegressorCV(Tobit(), l2=[100, 0.01], cv=2).fit(Z, CENSORED).l2_ == 0.01


@both
def test_wide_data_gets_every_newton_method(loss):
    rng = np.random.default_rng(0)
    A = np.c_[Z, rng.normal(0.5, 1, (200, 700))]
    for options in (
        {"l2": 0.1},
        {"l2": 0, "l1": 0.01},
        {"l1": 0.03, "column_groups": np.arange(706) // 3},
    ):
        result = minimize(A, Y, loss, tol=1e-10, **options)
        u, l2 = A @ result.x, options.get("l2", 1 / 200)
        r = A.T @ Ordinal().derivative(u, Y, result.theta) / 200 + l2 * result.x
        l1 = options.get("l1", 0) * (3**0.5 if "column_groups" in options else 1)
        assert result.success and abs(r).max() <= l1 + 1e-5
        assert abs(Ordinal().theta_derivative(u, Y, result.theta).mean(axis=0)).max() < 1e-12


@both
def test_a_run_resumes_exactly(loss):
    first = minimize(X, Y, loss, tol=0, max_passes=1)
    later = minimize(X, Y, loss, tol=0, max_passes=2, state=first.state)
    assert_array_equal(later.theta, minimize(X, Y, loss, tol=0, max_passes=3).theta)


@both
def test_separated_classes_are_named(loss):
    A = np.c_[Z, (Y == 3) & (np.arange(200) % 2 == 0)]
    with pytest.warns(ConvergenceWarning, match="No minimiser.*column 6 grows"):
        assert minimize(A, Y, loss, l2=0).status == Status.NO_MINIMIZER


LEVELS = ["low", "medium", "high", "extreme"]


@both
@pytest.mark.parametrize(
    "y",
    [
        pd.Series(pd.Categorical.from_codes(Y, LEVELS, ordered=True)),
        pl.Series(np.array(LEVELS)[Y], dtype=pl.Enum(LEVELS)),
    ],
)
def test_the_classifier_keeps_a_declared_order(loss, y):
    known = OrderedModel(Y, Z, distr="logit").fit(method="newton", disp=False)
    model = SAGClassifier(loss, l2=0, covariance="model").fit(Z, y)
    assert model.coef_.shape == (1, 6) and model.classes_.tolist() == sorted(LEVELS)
    assert_allclose(model.theta_, thresholds(known), atol=1e-6)
    assert_allclose(model.predict_proba(Z), known.predict(Z)[:, np.argsort(LEVELS)], atol=1e-6)
    assert_array_equal(model.predict(Z), np.array(LEVELS)[known.predict(Z).argmax(axis=1)])
    assert model.summary()["estimate"][6:] == pytest.approx(model.theta_)
    assert minimize(Z, y, loss).classes.tolist() == LEVELS


def test_a_search_scores_the_held_out_likelihood():
    search = SAGClassifierCV("ordinal", l2=[0.3, 0.01], cv=KFold(3)).fit(Z, Y)
    for scores, (train, test) in zip(search.scores_, KFold(3).split(Z), strict=True):
        model = SAGClassifier("ordinal", l2=0.3).fit(Z[train], Y[train])
        assert scores[0, 0] == pytest.approx(-log_loss(Y[test], model.predict_proba(Z[test])), 1e-4)
    model = SAGClassifier("ordinal", l2=0, covariance="model").fit(Z, Y)
    known = OrderedModel(Y, Z, distr="logit").fit(method="newton", disp=False)
    assert loss_scorer(model, Z, Y) == pytest.approx(known.prsquared)
    assert model.summary().aic == pytest.approx(known.aic)


class LogScale:
    """Not convex in u and theta together."""

    def initial_theta(self, y):
        return [0.1]

    def value(self, u, y, theta):
        return (u - y) ** 2 * np.exp(-2 * theta) / 2 + theta

    def derivative(self, u, y, theta):
        return (u - y) * np.exp(-2 * theta)

    def theta_derivative(self, u, y, theta):
        return (1 - (u - y) ** 2 * np.exp(-2 * theta))[:, None]


class LostTerm(Tobit):
    def theta_derivative(self, u, y, censored, theta):
        return super().theta_derivative(u, y, censored, theta) - 0.1 * censored[:, None] / theta


class LostFactor(Tobit):
    def derivative(self, u, y, censored, theta):
        return 2 * super().derivative(u, y, censored, theta)


@pytest.mark.parametrize(
    ("loss", "y", "words"),
    [
        (LogScale(), LATENT, "not convex in u and theta"),
        (LostTerm(), CENSORED, "column 0 of theta_derivative gives"),
        (LostFactor(), CENSORED, r": derivative gives.*factor of (2|1.99)"),
    ],
)
def test_a_faulty_loss_proves_nothing(loss, y, words):
    with pytest.raises(ValueError, match=words):
        sagopt.check_loss(loss)
    with pytest.warns(ConvergenceWarning, match=words):
        assert minimize(Z, y, loss, fit_intercept=True, max_passes=1).gap == np.inf


@pytest.mark.parametrize("loss", ["ordinal", OwnOrdinal(), Tobit()])
def test_a_sound_loss_passes_the_check(loss):
    assert sagopt.check_loss(loss) is None


def test_misuse_is_named():
    flat = type("Flat", (Tobit,), {"theta_derivative": lambda self, u, *rest: u})()
    outside = type("Outside", (Tobit,), {"initial_theta": lambda self, *y: [-1.0]})()
    for words, call in {
        r"shape \(200,\).*\(200, 1\)": lambda: minimize(X, CENSORED, flat),
        "finite at initial_theta": lambda: minimize(X, CENSORED, outside),
        "no best theta": lambda: minimize(X, np.c_[np.zeros((200, 2))], Tobit()),
        "single class": lambda: minimize(X, 0 * Y, "ordinal"),
        "learns theta.*'newton'": lambda: minimize(X, Y, "ordinal", method="sag"),
        "Dask.*learns theta": lambda: minimize(da.from_array(X), Y, "ordinal"),
        "SAGClassifier": lambda: SAGRegressor("ordinal").fit(X, Y),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()
