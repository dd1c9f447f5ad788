"""`penalty_factor`, `bounds` and `l1="auto"`, against SciPy and scikit-learn."""

import numpy as np
import pytest
import scipy.sparse as sp
from loss_formulas import FAMILIES, FORMULAS, REGISTERED
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from sklearn.linear_model import Lasso, Ridge

import sagopt
from sagopt import minimize, minimize_path

INF = np.inf
SHAPES = {"tall": (300, 7), "wide": (25, 60), "fat": (260, 220)}
LOSSES = [*REGISTERED, "user_bare"]
every_shape = pytest.mark.parametrize("shape", SHAPES)
dense_and_sparse = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])


def table(shape, form=np.asarray):
    """Columns of unequal scale and mean, one of them empty, and a noisy linear score."""
    (n, p), rng = SHAPES[shape], np.random.default_rng(0)
    X = (rng.normal(size=(n, p)) + rng.uniform(-1, 1, p)) * rng.uniform(0.3, 2.7, p)
    if form is not np.asarray:
        X *= rng.random((n, p)) < max(0.08, 12 / n, 3 / p)
    X[:, 5] = 0
    score = X[:, :7] @ rng.normal(size=7)
    return X, (score - score.mean()) / score.std() + rng.normal(size=n)


def targets(kind, score):
    return {
        "reals": 1.7 * score + 3.1,
        "signs": np.where(score > 0.2, 1.0, -1.0),
        "counts": np.floor(np.exp(score / 2)),
        "classes": np.digitize(score, np.quantile(score, [0.3, 0.7])) * 1.0,
        "amounts": np.exp(score / 2),
        "shares": 1 / (1 + np.exp(-score)),
    }[kind]


def factors_for(p):
    factors = np.random.default_rng(1).uniform(0.3, 3.3, p)
    factors[[1, 3]] = 0
    return factors


def box_for(p):
    """Signs, ranges with and without zero, fixed values and free columns, in turn."""
    ends = [(0, INF), (-INF, INF), (-0.07, 0.03), (-INF, 0), (0.013, 0.013), (0.011, 0.3)]
    return tuple(np.resize([*ends, (-INF, -0.017)], (p, 2)).T)


def objective(value, X, y, x, b, *, l2, l1, penalty_factor=1.0, sample_weight=None, **_):
    x = x.reshape(X.shape[1], -1)
    mean = np.average(value(X @ x + b, y[:, None])[:, 0], weights=sample_weight)
    return mean + np.sum(penalty_factor * (l2 / 2 * x**2 + l1 * np.abs(x)).sum(axis=1))


def l_bfgs_b(value, slope, X, y, K, options):
    """The least objective found for x = plus - minus, in which the L1 term is smooth."""
    (n, p), l2, l1 = X.shape, options["l2"], options["l1"]
    factors = options.get("penalty_factor", np.ones(p))[:, None]
    weights = options.get("sample_weight", np.ones(n))
    lower, upper = options.get("bounds", (np.full(p, -INF), np.full(p, INF)))

    def both(z):
        plus, minus, b = np.split(z.reshape(-1, K), [p, 2 * p])
        x = plus - minus
        slopes = slope(X @ x + b, y[:, None]) * (weights / weights.sum())[:, None]
        pull = X.T @ slopes + l2 * factors * x
        total = objective(value, X, y, x, b, **options | {"l1": 0})
        total += l1 * np.sum(factors * (plus + minus))
        return total, np.vstack([l1 * factors + pull, l1 * factors - pull, slopes.sum(0)]).ravel()

    ends = np.r_[np.c_[lower, upper].clip(0), np.c_[-upper, -lower].clip(0), [[-INF, INF]]]
    ends = ends.repeat(K, axis=0)
    settings = {"jac": True, "bounds": optimize.Bounds(*ends.T), "tol": 1e-12}
    return optimize.minimize(both, np.zeros(len(ends)), **settings).fun


def assert_feasible(x, bounds):
    assert np.all(bounds[0] <= x.T) and np.all(bounds[1] >= x.T)


def assert_agrees_with_l_bfgs_b(loss, value, slope, X, y, form, options):
    result = minimize(form(X), y, loss, fit_intercept=True, rng=0, **options)
    ours = objective(value, X, y, result.x, result.intercept, **options)
    theirs = l_bfgs_b(value, slope, X, y, np.size(result.intercept), options)
    assert result.success and result.gap < 1e-7
    assert theirs - 1e-6 <= ours <= theirs + result.gap + 1e-13
    assert_feasible(result.x, options.get("bounds", (-INF, INF)))
    return result.fun, ours


def penalties(p):
    factors, box = {"penalty_factor": factors_for(p)}, {"bounds": box_for(p)}
    ridge, lasso, both = {"l2": 0.07, "l1": 0}, {"l2": 0, "l1": 0.04}, {"l2": 0.03, "l1": 0.01}
    return [ridge | factors, ridge | box, lasso | factors | box, both | factors]


@every_shape
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_reaches_the_optimum_of_l_bfgs_b(name, shape):
    formula, (n, p) = FORMULAS[name], SHAPES[shape]
    for turn, options in enumerate(penalties(p), start=LOSSES.index(name)):
        form = sp.csr_array if turn % 2 else np.asarray
        extra = {"sample_weight": np.linspace(0, 2.3, n)} if turn % 3 else {}
        X, score = table(shape, form)
        y = targets(formula.kind, score)
        reported, true = assert_agrees_with_l_bfgs_b(
            formula.loss, formula.value, formula.slope, X, y, form, options | extra
        )
        assert name == "user_bare" or reported == pytest.approx(true, abs=1e-12)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("shape", "form"), [("tall", np.asarray), ("wide", sp.csr_array)])
@pytest.mark.filterwarnings("ignore:.*misses its level")
def test_a_family_reaches_the_optimum_of_l_bfgs_b(name, shape, form):
    (loss, value), (X, score) = FAMILIES[name], table(shape, form)
    kinds = {"probit": "signs", "binomial": "shares", "negative_binomial": "counts"}
    y = targets(kinds.get(name, "amounts"), score)

    def slope(u, y):
        return (value(u + 1e-5, y) - value(u - 1e-5, y)) / 2e-5

    for options in penalties(X.shape[1])[::2]:
        assert_agrees_with_l_bfgs_b(loss, value, slope, X, y, form, options)


@pytest.mark.parametrize("name", ["logistic", "multinomial"])
def test_factors_on_data_too_large_for_a_factorisation(name):
    rng, formula = np.random.default_rng(0), FORMULAS[name]
    X = sp.csr_array(rng.random((900, 800)) * (rng.random((900, 800)) < 0.01))
    factors = rng.uniform(0.3, 3.3, 800)
    X, factors[0] = sp.hstack([rng.normal(3.1, 1.3, (900, 1)), X[:, 1:]], format="csr"), 0
    y = targets(formula.kind, X @ rng.normal(size=800) / 3 + rng.normal(size=900))
    options = {"l2": 0.003, "l1": 0, "penalty_factor": factors}
    assert_agrees_with_l_bfgs_b(name, formula.value, formula.slope, X, y, sp.csr_array, options)


@every_shape
@dense_and_sparse
def test_bounds_alone_give_nnls_and_lsq_linear(shape, form):
    X, y = table(shape, form)
    X = np.abs(X)  # so that even wide data cannot fit y exactly
    lower, upper = np.resize([-0.03, 0.01, -0.2], X.shape[1]), np.resize([0.02, 0.1], X.shape[1])
    for bounds, x in [
        ((0, INF), optimize.nnls(X, y)[0]),
        ((lower, upper), optimize.lsq_linear(X, y, (lower, upper), "bvls", tol=1e-14).x),
    ]:
        result = minimize(form(X), y, "squared", l2=0, bounds=bounds, tol=1e-10)
        assert result.success
        assert result.fun - result.gap - 1e-14 <= np.mean((X @ x - y) ** 2) / 2
        assert_allclose(X @ result.x, X @ x, atol=1e-3)
        assert_feasible(result.x, bounds)


@every_shape
@dense_and_sparse
def test_the_positive_and_the_adaptive_lasso_are_scikit_learns(shape, form):
    X, y = table(shape, form)
    factors = factors_for(X.shape[1]) + 0.4
    options = {"l2": 0, "l1": 0.03, "fit_intercept": True, "tol": 1e-11}
    result = minimize(form(X), y, "squared", penalty_factor=factors, bounds=(0, None), **options)
    theirs = Lasso(0.03, positive=True, tol=1e-12, max_iter=10**5).fit(X / factors, y)
    assert_allclose(result.x, theirs.coef_ / factors, atol=1e-5)
    assert_array_equal(result.x == 0, theirs.coef_ == 0)


@every_shape
def test_an_unpenalised_column_is_as_if_regressed_out_whatever_its_units(shape):
    X, y = table(shape)
    X[:, 0] = 4.1e3 * X[:, 0] + 1.9e6
    factors = np.r_[0, np.ones(X.shape[1] - 1)]
    basis = np.linalg.qr(np.c_[np.ones(len(y)), X[:, 0] - X[:, 0].mean()])[0]
    rest = np.c_[y, X[:, 1:]] - basis @ (basis.T @ np.c_[y, X[:, 1:]])
    for l2, l1, peer in (0.1, 0, Ridge(0.1 * len(y))), (0, 0.1, Lasso(0.1, tol=1e-12)):
        options = {"l2": l2, "l1": l1, "fit_intercept": True, "tol": 1e-10}
        result = minimize(X, y, "squared", penalty_factor=factors, **options)
        assert result.success
        assert_allclose(result.x[1:], peer.fit(rest[:, 1:], rest[:, 0]).coef_, atol=2e-5)


@every_shape
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("method", ["auto", "newton", "incremental-newton"])
def test_every_iterate_is_feasible_from_a_start_outside(method, loss, shape):
    X, score = table(shape)
    y, box, seen = targets(FORMULAS[loss].kind, score), box_for(X.shape[1]), []
    options = {"l2": 0.05, "bounds": box, "penalty_factor": factors_for(X.shape[1]), "rng": 0}
    best = minimize(X, y, loss, **options)
    x0 = np.random.default_rng(2).normal(size=best.x.shape) / 3
    given, inside = x0.copy(), np.clip(x0.T, *box).T
    result = minimize(X, y, loss, x0=x0, method=method, callback=seen.append, **options)
    for step in [*seen, result]:
        assert_feasible(step.x, box)
    assert result.fun == pytest.approx(best.fun, abs=result.gap + best.gap + 1e-14)
    assert_array_equal(result.x, minimize(X, y, loss, x0=inside, method=method, **options).x)
    assert_array_equal(x0, given)


@pytest.mark.parametrize(
    ("loss", "shape", "form"),
    [
        ("squared", "wide", np.asarray),
        ("logistic", "fat", sp.csr_array),
        ("poisson", "tall", np.asarray),
        ("multinomial", "tall", sp.csr_array),
    ],
)
def test_an_automatic_path_starts_where_the_first_coefficient_leaves(loss, shape, form):
    (X, score), formula = table(shape, form), FORMULAS[loss]
    y, (n, p) = targets(formula.kind, score), X.shape
    options = {"l2": 0.02, "penalty_factor": factors_for(p), "bounds": box_for(p)}
    path = minimize_path(form(X), y, loss, l1="auto", fit_intercept=True, **options)
    l1s = np.array([result.l1 for result in path])
    assert_allclose(l1s / l1s[0], np.logspace(0, -4 if n >= p else -2, 100))
    assert all(result.success for result in path)

    def moved(result):
        nearest = np.clip(0, *options["bounds"])
        return (nearest != result.x.T)[..., options["penalty_factor"] > 0].any()

    below = minimize(form(X), y, loss, l1=0.99 * l1s[0], fit_intercept=True, **options)
    assert not moved(path[0]) and moved(below)
    for result in path[0], path[30]:
        K = np.size(result.intercept)
        theirs = l_bfgs_b(formula.value, formula.slope, X, y, K, options | {"l1": result.l1})
        assert theirs - 1e-6 <= result.fun <= theirs + result.gap + 1e-13


def test_bounds_on_raw_powers_of_a_year_reach_the_fit_of_centred_ones():
    rng = np.random.default_rng(0)
    year, other = rng.uniform(1990, 2020, 80), rng.normal(size=80)
    y = np.sin(year / 7) - other + rng.normal(size=80) / 3
    X, bounds = np.c_[year[:, None] ** [1, 2, 3], other], ([-INF, -INF, -INF, -0.3], INF)
    result = minimize(X, y, "squared", l2=0, bounds=bounds, fit_intercept=True)
    rest = y + 0.3 * other
    least = np.mean((rest - np.polynomial.Polynomial.fit(year, rest, 3)(year)) ** 2) / 2
    assert result.success and result.x[3] == -0.3
    assert result.fun == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize("bounds", [(0, INF), (-0.1, 0.1)])
def test_bounded_classes_do_not_crawl_along_the_shift_that_the_loss_cannot_see(bounds):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 40)) + 2 * rng.normal(size=(200, 1))
    y = targets("classes", X[:, :5].sum(axis=1) / 10 + rng.normal(size=200))
    options = {"l2": 1e-6, "bounds": bounds, "fit_intercept": True, "max_passes": 12}
    assert minimize(X, y, "multinomial", **options).success


def test_fixing_every_coefficient_leaves_only_the_intercept():
    X, y = table("tall")
    x = np.linspace(-0.3, 0.4, 7)
    result = minimize(X, y, "squared", bounds=(x, x), fit_intercept=True)
    assert result.success
    assert_array_equal(result.x, x)
    assert result.intercept == pytest.approx(np.mean(y - X @ x))


def test_unpenalised_columns_that_separate_the_classes_are_no_success():
    X, score = table("tall")
    X[:, 1] = score
    with pytest.warns(sagopt.ConvergenceWarning):
        assert not minimize(X, score > 0, penalty_factor=factors_for(7)).success
    assert minimize(X, score > 0, penalty_factor=factors_for(7), bounds=(-5, 5)).success


@every_shape
def test_a_state_file_records_both_options(shape, tmp_path):
    X, score = table(shape)
    factors, (lower, upper) = factors_for(X.shape[1]), box_for(X.shape[1])

    def fit(**changes):
        options = {"penalty_factor": factors, "bounds": (lower, upper), "tol": 0, "rng": 0}
        return minimize(X, score > 0, l1=0.01, fit_intercept=True, **options | changes)

    fit(max_passes=2).state.save(tmp_path / "state")
    state = sagopt.State.load(tmp_path / "state")
    resumed = fit(state=state, max_passes=2, bounds=optimize.Bounds(lower, upper))
    assert_array_equal(resumed.x, fit(max_passes=4).x)
    for name, other in [
        *(("penalty_factor", other) for other in (None, factors[::-1])),
        *(("bounds", other) for other in (None, (lower, upper + 1e-9), (lower - 1e-9, upper))),
    ]:
        with pytest.raises(ValueError, match=rf"differs in {name}\."):
            fit(state=state, **{name: other})


@pytest.mark.parametrize("option", [{"penalty_factor": factors_for(7)}, {"bounds": (0, 1)}])
@pytest.mark.parametrize(
    "asked", [{"method": "sag"}, {"method": "saga"}, {"method": "point-saga"}, {"step": 0.1}]
)
def test_the_sag_family_refuses_and_names_a_method_that_works(asked, option):
    X, y = table("tall")
    for solve, l2 in (minimize, 0.1), (minimize_path, [0.1]):
        with pytest.raises(ValueError, match=f"{next(iter(option))} cannot .* method='newton'"):
            solve(X, y, "squared", l2=l2, **asked, **option)
    assert minimize(X, y, "squared", method="newton", **option).success


def test_options_that_change_nothing_are_taken_by_every_method():
    X, y = table("tall")
    idle = {"penalty_factor": [1] * 7, "bounds": (None, np.finfo(float).max)}
    plain = minimize(X, y, "squared", method="saga", rng=0)
    assert_array_equal(minimize(X, y, "squared", method="saga", rng=0, **idle).x, plain.x)


@pytest.mark.parametrize(
    "bounds",
    [
        optimize.Bounds(0, [0.1, INF]),
        optimize.Bounds([0, 0], [0.1, INF], keep_feasible=True),
        [0, [0.1, None]],
        np.array([[0, 0], [0.1, INF]]),
        tuple(zip((0, 0.1), (0, None), strict=True)),
    ],
)
def test_the_ways_to_write_bounds_agree(bounds):
    X = np.array([[1.0, 0], [0, 1]])
    for y, x in ([0.7, 0.7], [0.1, 0.7]), ([-0.7, -0.7], [0, 0]):
        assert_allclose(minimize(X, y, "squared", l2=0, bounds=bounds).x, x)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("penalty_factor", [1, 1, 1], r"penalty_factor has shape \(3,\).* 2 columns"),
        ("penalty_factor", 2.0, r"penalty_factor has shape \(\)"),
        ("penalty_factor", [1, np.nan], r"penalty_factor\[1\] is nan"),
        ("penalty_factor", [1, INF], r"penalty_factor\[1\] is inf.*the bounds 0 and 0"),
        ("penalty_factor", [1, -0.5], r"penalty_factor\[1\] is -0.5"),
        ("bounds", ([0, 0, 0], 1), r"lower end of bounds has shape \(3,\)"),
        ("bounds", (0, [1, np.nan]), "upper end of bounds is NaN at column 1"),
        ("bounds", ([0, 2], 1), "crossed at column 1"),
        ("bounds", (INF, INF), "crossed at column 0"),
        ("bounds", (0, "1"), "upper end of bounds must hold real numbers"),
        ("bounds", (0, 1j), "upper end of bounds must hold real numbers"),
        ("bounds", 0, "must be a scipy.optimize.Bounds, or a pair"),
        ("bounds", np.array(0.0), "must be a scipy.optimize.Bounds, or a pair"),
        ("bounds", [(0, None), (0, None)], "A list of pairs"),
    ],
)
def test_a_bad_option_is_named(name, value, message):
    for solve, l2 in (minimize, 0.1), (minimize_path, [0.1]):
        with pytest.raises((ValueError, TypeError), match=message):
            solve(np.eye(2), [1, 2], "squared", l2=l2, **{name: value})


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_few_unpenalised_columns_add_few_passes_to_a_path(loss):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 400)) + rng.normal(size=(150, 1))
    y = rng.poisson(np.exp(X[:, :8] @ rng.normal(0, 0.3, 8))) * 1.0
    y = y > 0 if loss == "logistic" else y
    passes = []
    for factors in None, np.arange(400) >= 3:
        options = {"l2": 0, "l1": "auto", "penalty_factor": factors, "fit_intercept": True}
        path = minimize_path(X, y, loss, **options)
        assert all(result.success for result in path)
        passes.append(sum(result.n_passes for result in path))
    assert passes[1] < passes[0] + 3 * len(path)  # a proof asks the rows two questions


def test_thousands_of_correlated_columns_between_their_bounds_take_few_passes():
    rng, loss = np.random.default_rng(0), "multinomial"
    X = rng.normal(size=(40, 5000)) + rng.normal(size=(40, 1)) + 3.3
    y = rng.poisson(1.0, 40).clip(max=2)
    result = minimize(X, y, loss, bounds=(-1e-3, 1), fit_intercept=True, max_passes=30)
    assert result.success and np.count_nonzero(result.x > -1e-3) > 4096
    assert result.n_passes < 3000  # coordinate descent alone takes 10,000
    slopes = sagopt.get_loss(loss).derivative(X @ result.x + result.intercept, y)
    gradient = (X.T @ slopes + result.x) / 40
    assert np.abs(np.where(result.x > -1e-3, gradient, gradient.clip(max=0))).max() < 1e-4
