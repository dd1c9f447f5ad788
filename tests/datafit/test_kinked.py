"""The hinge, the pinball loss and users' losses with kinks, against linear programmes and SVMs."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from field_data import deviations, survey
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog, minimize_scalar
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import d2_pinball_score
from sklearn.svm import SVC, LinearSVC, LinearSVR
from user_losses import Insensitive, Pinball

import sagopt
from sagopt import ConvergenceWarning, State, Status, minimize
from sagopt.estimators import SAGClassifier, SAGRegressor, SAGRegressorCV, loss_scorer
from sagopt.losses import Hinge, Quantile

X, Y, ROWS = survey()
Z = (X - X.mean(axis=0)) / X.std(axis=0)
SIGNS = 2 * survey("logistic")[1] - 1
FACTORS = np.array([0, 1, 0.3, 2, 1, 0])


def linear_programme(y, above, below, l1, sample_weight, offset, fit_intercept, bounds=None):
    """The least mean of above * (y - u)+ and below * (u - y)+, plus the L1 term."""
    n, p = X.shape
    shares = sample_weight / sample_weight.sum()
    costs = np.r_[l1, l1, 0, shares * above, shares * below]
    A = np.c_[X, -X, np.full(n, 1.0 * fit_intercept), np.eye(n), -np.eye(n)]
    lower, upper = bounds or (-np.inf, np.inf)
    ends = [(0, upper)] * p + [(0, -lower)] * p + [(None, None)] + [(0, None)] * 2 * n
    return linprog(costs, A_eq=A, b_eq=y - offset, bounds=ends).fun


CASES = {
    "hinge": ("hinge", SIGNS, SIGNS > 0, SIGNS < 0),
    "median": ("quantile", Y, 0.5, 0.5),
    "ties": (Quantile(0.9), np.round(Y), 0.9, 0.1),
    "own": (Pinball(0.3), Y * 1e4, 0.3, 0.7),
}
PENALTIES = {
    "none": ({}, np.zeros(6)),
    "lasso": ({"l1": 0.01}, np.full(6, 0.01)),
    "factors": ({"l1": 0.03, "penalty_factor": FACTORS}, 0.03 * FACTORS),
    "bounds": ({"l1": 1e-3, "bounds": (-0.01, 0.2)}, np.full(6, 1e-3)),
    "scaled": ({"l1": 0.02, "standardize": True}, 0.02 * deviations(X, ROWS["sample_weight"])),
}


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("case", CASES)
def test_the_gap_is_true_by_a_linear_programme(case, penalty, fit_intercept, form):
    (loss, y, *slopes), (options, l1) = CASES[case], PENALTIES[penalty]
    rows = ROWS | {"fit_intercept": fit_intercept}
    least = linear_programme(y, *slopes, l1, **rows, bounds=options.get("bounds"))
    result = minimize(form(X), y, loss, l2=0, **rows, **options)
    assert result.success and result.gap < 1e-7 * max(least, y.std())
    assert -1e-10 * least <= result.fun - least <= result.gap + 1e-10 * least
    early = minimize(form(X), y, loss, l2=0, max_passes=1, tol=0, **rows, **options)
    assert early.fun - least <= early.gap + 1e-10 * least


@pytest.mark.parametrize("method", ["auto", "point-saga"])
def test_the_hinge_gives_the_support_vector_machine(method):
    weights, options = ROWS["sample_weight"], {"method": method, "rng": 0, "tol": 1e-10}
    known = LinearSVC(loss="hinge", C=0.1, fit_intercept=False, tol=1e-10, max_iter=10**6)
    result = minimize(Z, SIGNS, "hinge", l2=10 / weights.sum(), sample_weight=weights, **options)
    assert_allclose(result.x, known.fit(Z, SIGNS, weights).coef_[0], atol=1e-4)
    known = SVC(kernel="linear", C=0.1, tol=1e-6).fit(Z, SIGNS)
    result = minimize(Z, SIGNS, "hinge", l2=0.05, fit_intercept=True, **options)
    assert_allclose([*result.x, result.intercept], [*known.coef_[0], *known.intercept_], atol=1e-4)


def test_wide_text_with_empty_and_repeated_rows_begins_with_point_saga():
    A = sp.random_array((1500, 5000), density=0.002, rng=0, format="csr")
    A = sp.vstack([A, A[:30], sp.csr_array((5, 5000))], "csr")
    y = np.where(A @ np.cos(np.arange(5000)) + 0.3 * np.sin(np.arange(1535)) > 0, 1, -1)
    known = LinearSVC(loss="hinge", fit_intercept=False, tol=1e-9, max_iter=10**6)
    x = known.fit(sp.csr_matrix(A), y).coef_[0]
    result = minimize(A, y, "hinge", rng=0)
    least = np.maximum(0, 1 - y * (A @ x)).mean() + x @ x / 2 / 1535
    assert result.success and abs(result.fun - least) < 1e-8
    assert minimize(A, y, "hinge", tol=0, max_passes=1).method == "point-saga"


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("method", ["auto", "point-saga"])
def test_a_users_loss_needs_only_a_value_and_a_prox(method, jit):
    sagopt.register_loss("insensitive", Insensitive(0.4), jit=jit)
    try:
        loss = pickle.loads(pickle.dumps(sagopt.get_loss("insensitive")))
    finally:
        sagopt.unregister_loss("insensitive")
    known = LinearSVR(epsilon=0.4, C=0.05, fit_intercept=False, tol=1e-10, max_iter=10**6)
    result = minimize(Z, Y - 100, loss, l2=0.1, method=method, rng=0, tol=1e-10)
    assert_allclose(result.x, known.fit(Z, Y - 100).coef_, atol=1e-4)


@pytest.mark.parametrize("loss", [Hinge(), Quantile(0.2)])
def test_a_built_in_prox_is_the_minimiser_that_it_claims(loss):
    for u, y, t in np.random.default_rng(0).normal(size=(30, 3)):
        y, t = np.sign(y) if isinstance(loss, Hinge) else y, t * t
        best = minimize_scalar(lambda z: t * loss.value(z, y) + (z - u) ** 2 / 2, tol=1e-12)  # noqa: B023
        assert loss.prox(u, y, t) == pytest.approx(best.x, abs=1e-6)
    sagopt.check_loss(loss)


def test_a_path_begins_empty_and_agrees_with_single_fits():
    options = {"l2": 0, "fit_intercept": True, "column_groups": [0, 0, 1, 1, 2, 2]}
    path = sagopt.minimize_path(Z[:60], Y[:60], "quantile", l1="auto", **options)
    assert all(one.success for one in path) and not path[0].x.any() and path[3].x.any()
    for one in path[::33]:
        assert one.fun == pytest.approx(
            minimize(Z[:60], Y[:60], "quantile", l1=one.l1, **options).fun
        )
    predicted = Z[:60] @ path[-1].x + path[-1].intercept
    assert path[-1].explained == pytest.approx(d2_pinball_score(Y[:60], predicted))


@pytest.mark.parametrize("options", [{"l2": 0}, {"l2": 0.01, "method": "point-saga"}])
def test_a_run_resumes_exactly(options, tmp_path):
    options = options | {"fit_intercept": True, "tol": 0, "rng": 0}
    minimize(Z, Y, "quantile", max_passes=2, **options).state.save(tmp_path / "state.npz")
    later = minimize(
        Z, Y, "quantile", max_passes=2, state=State.load(tmp_path / "state.npz"), **options
    )
    assert_array_equal(later.x, minimize(Z, Y, "quantile", max_passes=4, **options).x)


@pytest.mark.parametrize("y", [np.full(200, 0.1), X @ np.arange(6.0) + 1 / 3])
def test_an_exact_fit_is_a_success(y):
    result = minimize(X, y, "quantile", l2=0, fit_intercept=True)
    assert result.success
    assert_allclose(X @ result.x + result.intercept, y, rtol=1e-8)


def test_separable_classes_have_a_minimiser_under_the_hinge():
    result = minimize(Z, Z[:, 0] > 0.1, "hinge", l2=0, fit_intercept=True)
    assert result.success and result.fun < 1e-8


class Sides(Pinball):
    def prox(self, u, y, t):
        return super().prox(u, y, t * 1.01)


class Ramp:
    def value(self, u, y):
        return min(abs(u - y), 1.0)

    def prox(self, u, y, t):
        return min(
            u, u + max(-t, min(y - u, t)), key=lambda z: t * self.value(z, y) + (z - u) ** 2 / 2
        )


class Halved(Quantile):
    def value(self, u, y):
        return np.abs(u - y)


@pytest.mark.parametrize("loss", [Sides(), Ramp(), Halved()])
def test_a_wrong_prox_is_caught(loss):
    with pytest.raises(ValueError, match=r"fails at u = .*, t = .*: prox gives"):
        sagopt.check_loss(loss)
    with pytest.warns(ConvergenceWarning, match="cannot be trusted.*prox gives"):
        result = minimize(X, Y, loss, fit_intercept=True)
    assert (result.status, result.gap) == (Status.STALLED, np.inf)


@pytest.mark.parametrize(
    "options",
    [*({"method": m} for m in ("sag", "saga", "newton", "incremental-newton")), {"step": 0.1}],
)
def test_methods_that_need_a_derivative_name_one_that_does_not(options):
    with pytest.raises(ValueError, match=r"Hinge, which has a kink.*'point-saga'"):
        minimize(X, SIGNS, "hinge", **options)


def test_what_needs_a_smooth_loss_refuses_by_name():
    for words, call in {
        "covariance.*kink": lambda: minimize(X, Y, "quantile", covariance="robust"),
        "Dask.*Quantile": lambda: minimize(da.from_array(X), Y, "quantile"),
        "alo.*Quantile": lambda: SAGRegressorCV("quantile", cv="alo").fit(X, Y),
        "level": lambda: Quantile(1),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.raises(TypeError, match=r"no method `value`.*kink"):
        minimize(X, Y, type("Bare", (), {"prox": Pinball().prox})())


def test_the_estimators_take_kinks():
    model = SAGRegressor(Quantile(0.8), l2=0, l1=0.01).fit(X, Y)
    known = QuantileRegressor(quantile=0.8, alpha=0.01).fit(X, Y)
    assert_allclose(model.predict(X), known.predict(X), atol=1e-4)
    assert loss_scorer(model, X, Y) == pytest.approx(
        d2_pinball_score(Y, known.predict(X), alpha=0.8), abs=1e-5
    )
    search = SAGRegressorCV("quantile", l2=[1e3, 0.01], cv=2).fit(Z, Y)
    assert search.l2_ == 0.01
    classes = survey("multinomial")[1]
    model = SAGClassifier("hinge", l2=0.05).fit(Z, classes)
    for k in range(3):
        assert_allclose(
            model.coef_[k],
            SVC(kernel="linear", C=0.1, tol=1e-6).fit(Z, classes == k).coef_[0],
            atol=1e-3,
        )


@pytest.mark.parametrize("name", ["hinge", "quantile", "ordinal", "cox"])
def test_a_program_that_registers_a_new_built_in_name_keeps_its_own_loss(name):
    stock, own = sagopt.get_loss(name), sagopt.losses.Huber(3.0)
    sagopt.register_loss(name, own)
    try:
        assert_array_equal(
            SAGRegressor(name, random_state=0).fit(Z, Y).coef_,
            SAGRegressor(own, random_state=0).fit(Z, Y).coef_,
        )
    finally:
        sagopt.unregister_loss(name)
    assert sagopt.get_loss(name) is stock


@pytest.mark.parametrize("seed", range(3))
def test_an_optimal_null_model_is_proven_under_a_penalty_set_by_the_largest_column(seed):
    rng = np.random.default_rng(seed)
    A = np.c_[rng.uniform(20, 70, 400), rng.lognormal(10, 1, 400), rng.random(400) < 0.3]
    rare = rng.random(400) < 0.25
    result = minimize(A, rare, "hinge", l2=2.5e10, fit_intercept=True)
    assert result.success
    assert result.fun == pytest.approx(2 * rare.mean(), abs=1e-13)  # every prediction is -1
