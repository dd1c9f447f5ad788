"""The families of generalised linear models, against formulas, statsmodels and scikit-learn."""

import numpy as np
import pytest
import statsmodels.api as sm
from known_optima import METHODS
from loss_formulas import FAMILIES
from scipy import optimize, sparse, special
from sklearn.linear_model import GammaRegressor, QuantileRegressor, TweedieRegressor
from sklearn.utils import get_tags

import sagopt
from sagopt import losses
from sagopt._kernels import core
from sagopt.estimators import SAGClassifier, SAGRegressor

every_family = pytest.mark.parametrize("name", FAMILIES)


def data(name, n=150):
    rng = np.random.default_rng(0)
    X = rng.normal(0.3, 0.8, (n, 3)) * (rng.random((n, 3)) < 0.8)
    offset, weights = rng.normal(0, 0.3, n), rng.integers(1, 9, n) * 1.0
    u = X @ [0.7, -0.4, 0.2] + offset + 0.3
    y = {
        "gamma": 1830.7 * rng.gamma(2, np.exp(u) / 2),
        "tweedie": 71.3 * rng.gamma(rng.poisson(np.exp(u)) * 2.0),
        "negative_binomial": 1.0 * rng.poisson(rng.gamma(2, 3 * np.exp(u))),
        "probit": np.sign(u + rng.normal(size=n)),
        "binomial": rng.binomial(weights.astype(int), special.expit(u)) / weights,
        "smoothed_quantile": 40.1 + u + rng.standard_t(3, n),
    }[name]
    return X, y, weights, offset


@pytest.fixture(params=core.instruction_sets())
def instruction_set(request):
    core.use_instruction_set(request.param)
    yield
    core.use_instruction_set(core.instruction_sets()[-1])


@every_family
def test_both_forms_of_each_method_match_the_formula(name, instruction_set):
    (loss, value), y = FAMILIES[name], data(name)[1]
    u, h = np.random.default_rng(1).normal(0, 4, len(y)), 1e-5
    u += y * (name == "smoothed_quantile")
    np.testing.assert_allclose(loss.value(u, y), value(u, y), rtol=1e-12, atol=1e-14)
    for f, slope in (value, loss.derivative), (loss.derivative, loss.second_derivative):
        expected = (f(u + h, y) - f(u - h, y)) / (2 * h)
        np.testing.assert_allclose(slope(u, y), expected, rtol=1e-6, atol=1e-7)
    for method in loss.value, loss.derivative, loss.second_derivative:
        rows = [method(*pair) for pair in zip(u.tolist(), y.tolist(), strict=True)]
        np.testing.assert_allclose(rows, method(u, y), rtol=1e-12, atol=1e-14)


@every_family
def test_no_method_gives_nan_far_out_and_check_loss_agrees(name):
    loss, y = FAMILIES[name][0], data(name)[1]
    for method in loss.value, loss.derivative, loss.second_derivative:
        assert not np.isnan(method([[-1e90], [-3e3], [-700], [700], [3e3], [1e90]], y)).any()
    sagopt.check_loss(name)
    sagopt.check_loss(loss)


def test_probit_keeps_its_relative_accuracy_in_both_tails(instruction_set):
    loss, z = losses.Probit(), np.r_[-np.geomspace(1e-3, 1e8, 200), np.linspace(0, 37, 200)]
    ratio = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    np.testing.assert_allclose(loss.value(-z, -1), -special.log_ndtr(z), rtol=1e-12)
    np.testing.assert_allclose(loss.derivative(-z, -1), ratio, rtol=1e-12)
    second = np.where(z < -100, 1 - 1 / (z**2 + 6), ratio * (ratio + z))
    np.testing.assert_allclose(loss.second_derivative(-z, -1), second, rtol=1e-9)


GLM_FAMILIES = {
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(var_power=1.3),
    "negative_binomial": sm.families.NegativeBinomial(alpha=0.6),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "binomial": sm.families.Binomial(),
}


@pytest.mark.parametrize("name", GLM_FAMILIES)
def test_an_unpenalised_fit_is_that_of_statsmodels(name):
    X, y, weights, offset = data(name)
    model = sm.GLM(y.clip(0), sm.add_constant(X), GLM_FAMILIES[name], offset, var_weights=weights)
    options = {"sample_weight": weights, "offset": offset, "fit_intercept": True, "tol": 1e-11}
    result = sagopt.minimize(X, y, FAMILIES[name][0], l2=0, rng=0, **options)
    assert result.success
    np.testing.assert_allclose([result.intercept, *result.x], model.fit().params, atol=1e-4)

    ours = (SAGClassifier if name == "probit" else SAGRegressor)(FAMILIES[name][0], l2=0, tol=1e-11)
    ours.fit(X, y, weights, offset)
    mean = ours.predict_proba(X, offset)[:, 1] if name == "probit" else ours.predict(X, offset)
    np.testing.assert_allclose(mean, model.fit().mu, rtol=1e-3)


def test_probit_probabilities_keep_both_tails_and_sum_to_one_over_many_classes():
    X, y, *_ = data("probit")
    model = SAGClassifier("probit").fit(X, y)
    u = model.decision_function(60 * X)
    np.testing.assert_allclose(model.predict_log_proba(60 * X), special.log_ndtr(np.c_[-u, u]))
    model.fit(X, y + (X[:, 1] > 1) * (y > 0))
    shares = special.ndtr(model.decision_function(X))
    np.testing.assert_allclose(model.predict_proba(X), shares / shares.sum(axis=1, keepdims=True))


def test_on_classes_binomial_is_logistic_and_the_families_of_amounts_are_refused():
    X, y, *_ = data("probit")
    found, expected = (SAGClassifier(name).fit(X, y > 0) for name in ("binomial", "logistic"))
    np.testing.assert_allclose(found.predict_proba(X), expected.predict_proba(X), atol=1e-4)
    for name in "gamma", "tweedie", "negative_binomial":
        with pytest.raises(ValueError, match="Use SAGRegressor"):
            SAGClassifier(name).fit(X, y)


def test_a_programs_own_loss_of_the_same_name_takes_nothing_from_the_family(restored_registry):
    X, y, *_ = data("smoothed_quantile")
    assert get_tags(SAGRegressor("gamma")).target_tags.positive_only
    sagopt.register_loss("gamma", losses.Squared())
    y = np.c_[y, -y]
    found, expected = (SAGRegressor(name).fit(X, y).predict(X) for name in ("gamma", "squared"))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "peer"), [("gamma", GammaRegressor()), ("tweedie", TweedieRegressor(power=1.5))]
)
def test_a_penalised_fit_is_that_of_scikit_learn(name, peer):
    X, y, weights, _ = data(name)
    peer.set_params(alpha=0.3, solver="newton-cholesky", tol=1e-10).fit(X, y, weights)
    result = sagopt.minimize(X, y, name, l2=0.3, sample_weight=weights, fit_intercept=True, rng=0)
    np.testing.assert_allclose(result.x, peer.coef_, atol=2e-4)


def test_a_narrow_smoothed_quantile_is_close_to_quantile_regression():
    X, y, *_ = data("smoothed_quantile")
    peer = QuantileRegressor(quantile=0.8, alpha=0).fit(X, y)
    loss = losses.SmoothedQuantile(0.8, width=1e-3)
    result = sagopt.minimize(X, y, loss, l2=1e-7, fit_intercept=True, rng=0)
    assert result.success
    np.testing.assert_allclose(X @ result.x + result.intercept, peer.predict(X), atol=0.03)


@every_family
@pytest.mark.parametrize(("l2", "l1"), [(0.05, 0.0), (0.0, 0.02)])
@pytest.mark.filterwarnings("ignore:.*misses its level")
def test_every_method_reaches_the_optimum_within_its_gap(name, l2, l1):
    (loss, value), (X, y, weights, offset) = FAMILIES[name], data(name)
    y = y / y.mean() if name in ("gamma", "tweedie") else y

    def objective(v):  # x = v[:3] - v[3:6], both >= 0
        x = v[:3] - v[3:6]
        mean = np.average(value(X @ x + v[6] + offset, y), weights=weights)
        return mean + l2 / 2 * x @ x + l1 * v[:6].sum()

    bounds = [(0, None)] * 6 + [(None, None)]
    best = optimize.minimize(objective, np.zeros(7), method="SLSQP", bounds=bounds, tol=1e-14).fun
    options = {"sample_weight": weights, "offset": offset, "fit_intercept": True, "tol": 1e-6}
    for k, method in enumerate(method for method in METHODS if not (l1 and method == "sag")):
        form = sparse.csr_array if k % 2 else np.asarray
        result = sagopt.minimize(form(X), y, loss, l2=l2, l1=l1, method=method, rng=0, **options)
        assert result.success, method
        assert -1e-9 <= result.fun - best <= result.gap + 1e-12 < 1e-5


@every_family
def test_the_least_value_of_a_row_is_its_minimum(name):
    loss, value = FAMILIES[name]
    y = np.unique(data(name)[1])[[0, 1, -1]]
    least = [optimize.minimize_scalar(value, bounds=(-60, 60), args=(target,)).fun for target in y]
    np.testing.assert_allclose(least, loss.infimum(y), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "bad"),
    [("gamma", 0), ("tweedie", -1), ("negative_binomial", -2), ("binomial", 3), ("binomial", -1)],
)
def test_a_target_outside_the_family_is_located(name, bad):
    with pytest.raises(ValueError, match=rf"y is .*\({bad}\) at row 1"):
        sagopt.minimize(np.eye(3), [0.5, bad, 1], name)


@pytest.mark.parametrize(
    ("kind", "parameter", "bad"),
    [
        (losses.Tweedie, "power", 1),
        (losses.Tweedie, "power", 2.0),
        (losses.NegativeBinomial, "alpha", 0),
        (losses.SmoothedQuantile, "level", 1),
        (losses.SmoothedQuantile, "width", np.nan),
    ],
)
def test_a_parameter_out_of_range_is_named(kind, parameter, bad):
    with pytest.raises(ValueError, match=parameter):
        kind(**{parameter: bad})
