"""Problems on which solvers of this kind are known to go wrong."""

import math
import time
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from known_optima import Known, dense_and_sparse, every_method, sample
from numpy.testing import assert_allclose

from sagopt import ConvergenceWarning, Status, minimize, minimize_sum

both_losses = pytest.mark.parametrize("loss", ["squared", "logistic"])
with_and_without_intercept = pytest.mark.parametrize("intercept", [False, True])


def solve_if_able(known, form, method, able=("auto", "incremental-newton")):
    """One step length for all columns cannot cross a badly scaled problem, but must say so."""
    if method in able:
        return known.solve(form, method=method)
    return known.attempt(form, method=method, max_passes=60)


@every_method
@dense_and_sparse
def test_three_rows_give_two_thirds_for_any_seed(method, form):
    X, y = form([[-1.0], [0.0], [1.0]]), [-1, 0, 1]
    for seed in range(25):
        result = minimize(X, y, "squared", l2=1 / 3, method=method, rng=seed)
        assert result.success
        assert_allclose(result.x, [2 / 3], atol=1e-4)


@every_method
@dense_and_sparse
@pytest.mark.parametrize("penalty", [{}, {"l2": 0}, {"x0": [1, -2, 3]}], ids=str)
def test_all_zero_rows_leave_the_log_odds_in_the_intercept(method, form, penalty):
    X, y = form(np.zeros((20, 3))), [1] * 18 + [0] * 2
    result = minimize(X, y, fit_intercept=True, method=method, rng=0, **penalty)
    assert result.success
    assert_allclose(result.x, 0, atol=1e-6)
    assert result.intercept == pytest.approx(math.log(9))


DEGENERATE = {
    "one row": lambda X: X[1:2],
    "one entry": lambda X: np.array([[3.0]]),
    "two rows": lambda X: X[:2],
    "one column": lambda X: X[:, :1],
    "empty rows": lambda X: X * (np.arange(len(X)) % 3 == 1)[:, None],
    "one row that is not empty": lambda X: X * (np.arange(len(X)) == 1)[:, None],
    "all zeros": lambda X: 0 * X,
    "identical rows": lambda X: np.tile(X[1], (len(X), 1)),
    "constant column": lambda X: np.column_stack([X, np.full(len(X), 2.0)]),
    "zero columns": lambda X: np.column_stack([0 * X[:, 0], X, 0 * X[:, 0]]),
    "duplicate columns": lambda X: np.column_stack([X, X, -X[:, 0]]),
    "more columns than rows": lambda X: X.T / 2,
}


@every_method
@dense_and_sparse
@pytest.mark.parametrize("shape", DEGENERATE)
def test_degenerate_shapes_reach_the_optimum(method, form, shape):
    X = DEGENERATE[shape](sample(n=30)[0])
    y = np.cos(2.0 * np.arange(len(X)))
    for intercept in (False, True):
        Known(X, y, "squared", 0.5, intercept).solve(form, method=method)
        if len(X) > 1 or not intercept:
            Known(X, np.sign(y), "logistic", 0.5, intercept).solve(form, method=method)


@every_method
@dense_and_sparse
@pytest.mark.parametrize("level", [0.0, 5.0])
def test_constant_targets_are_fitted_by_the_intercept(method, form, level):
    X, y = form(sample()[0]), np.full(60, level)
    result = minimize(X, y, "squared", fit_intercept=True, method=method, rng=0)
    assert result.success
    assert_allclose([*result.x, result.intercept], [0, 0, 0, 0, level], atol=1e-7)


BADLY_SCALED = {
    "1e-3 beside 1e6": lambda X: X * [1e-3, 1e6, 1, 1],
    "Unix times": lambda X: np.column_stack([X, 1.7e9 + 3600.0 * np.arange(len(X))]),
    "years": lambda X: X + np.array([2000, 0, 0, 0]),
    "all large": lambda X: X * 1e6,
}


@every_method
@dense_and_sparse
@both_losses
@with_and_without_intercept
@pytest.mark.parametrize("scaling", BADLY_SCALED)
def test_badly_scaled_columns_need_no_scaling(method, form, loss, intercept, scaling):
    X, y = sample(loss, n=200)
    solve_if_able(Known(BADLY_SCALED[scaling](X), y, loss, 1 / 200, intercept), form, method)


@both_losses
@pytest.mark.parametrize("scaling", ["1e-3 beside 1e6", "Unix times"])
def test_badly_scaled_columns_are_solved_when_too_wide_for_a_hessian(loss, scaling):
    X, y = sample(loss, n=200)
    rng = np.random.default_rng(0)
    X = np.column_stack([BADLY_SCALED[scaling](X), rng.random((200, 40)) < 0.05])
    known = Known(X, y, loss, 1 / 200, True)
    wide = sp.hstack([sp.csr_array(X), sp.csr_array((200, 4000))], format="csr")
    result = minimize(wide, y, loss, fit_intercept=True, rng=0)
    assert result.success and not result.x[-4000:].any()
    assert known.value(result.x[:-4000], result.intercept) - known.fun <= 1e-8 * known.drop


@every_method
@dense_and_sparse
def test_margins_of_ten_thousand_stay_finite(method, form):
    X, y = sample()
    offset = np.append([1e4, -1e4] * 3, np.zeros(54))
    Known(X, y, "logistic", 0.1, True, offset=offset).solve(form, method=method)
    far = Known(X, y, "logistic", 0.1).solve(form, method=method, x0=np.full(4, 1e4))
    assert np.isfinite(far.fun)
    X[:2] = 1e4 * np.sign(X[:2])
    solve_if_able(Known(X, y, "logistic", 0.1), form, method)


@every_method
def test_a_gradient_whose_square_underflows_is_no_false_success(method):
    X, y = [[1e-100], [2e-100]], [1e-100, 2e-100]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = minimize(X, y, "squared", l2=1e-300, method=method, max_passes=5, rng=0)
    assert result.gap >= 1.25e-200 * (result.x[0] - 1) ** 2
    assert not result.success or result.x == pytest.approx(1, abs=1e-3)


@every_method
def test_poisson_offsets_that_overflow_are_an_honest_failure(method):
    X, y = sample("poisson")
    with pytest.warns(ConvergenceWarning):
        result = minimize(X, y, "poisson", offset=np.full(60, 1e4), method=method, max_passes=5)
    assert not result.success and np.isfinite(result.x).all()


@every_method
@both_losses
@pytest.mark.parametrize("l2", [1e-12, 1e-6, 1e-2, 1.0, 1e3, 1e6])
def test_sparse_equals_dense_at_every_penalty(method, loss, l2):
    known = Known(*sample(loss), loss, l2, True)
    dense, sparse = (known.solve(form, method=method) for form in (np.array, sp.csr_array))
    assert_allclose(sparse.x, dense.x, atol=1e-3 * np.abs(known.x).max())


@pytest.mark.parametrize("method", ["sag", "saga", "point-saga"])
def test_a_pass_over_a_million_columns_costs_about_the_same_at_every_penalty(method):
    n, p = 20_000, 10**6
    columns = np.arange(30 * n) * 7919 % p  # so many are used that none can be dropped
    X = sp.csr_array((np.ones(30 * n), columns, np.arange(n + 1) * 30), (n, p))

    def cost(**options):
        started = time.process_time()
        minimize(X, np.arange(n) % 2, method=method, tol=0, max_passes=1, n_threads=1, **options)
        return time.process_time() - started

    costs = [cost(l2=l2) for l2 in (1e-12, 1.0, 1e6)]
    if method != "point-saga":
        costs += [cost(l2=1e3, step=product / 1e3) for product in (0.9, 1.0)]
    # Visiting every column whenever x must be rescaled would cost hundreds of times as much.
    assert max(costs) < 10 * min(costs)


@dense_and_sparse
@pytest.mark.parametrize("product", [1 - 1e-12, 1.0, 1 + 1e-12, 1.5])
def test_a_step_that_wipes_out_x_follows_the_formula(form, product):
    X, y = sample("squared", n=20)
    l2, rows = 1024.0, np.random.default_rng(0).integers(20, size=300)
    x, table = np.zeros(4), np.zeros(20)
    for i in rows:
        table[i] = X[i] @ x - y[i]
        x = (1 - product) * x - product / l2 * (table @ X) / 20
    result = minimize(form(X), y, "squared", l2=l2, step=product / l2, sampling=rows, average="all")
    assert_allclose(result.x, x, rtol=1e-9)


@every_method
@dense_and_sparse
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@with_and_without_intercept
def test_no_penalty_gives_the_finite_solution_and_a_gap(method, form, loss, intercept):
    known = Known(*sample(loss), loss, 0.0, intercept)
    result = known.solve(form, method=method)
    assert known.value(result.x, result.intercept) - known.fun - 1e-15 <= result.gap < 1e-8
    assert_allclose(result.x, known.x, atol=1e-6)


@every_method
@dense_and_sparse
def test_no_penalty_on_duplicate_columns_gives_a_least_squares_fit(method, form):
    X, y = sample("squared")
    X = np.column_stack([X, X[:, 0], np.ones(60), np.zeros(60)])
    result = minimize(form(X), y, "squared", l2=0, fit_intercept=True, method=method, rng=0)
    assert result.success
    assert_allclose(X @ result.x + result.intercept, X @ np.linalg.pinv(X) @ y, atol=1e-6)


def without_minimiser(kind):
    X, y = sample(n=40)
    score = X @ [1, 0.3, -0.7, 0.11] + 0.005
    marker = np.arange(40) < 3
    match kind:
        case "separable":
            return X, np.sign(score), "logistic"
        case "separable in part":
            return np.column_stack([X, marker]), np.where(marker, 1, y), "logistic"
        case "three separable classes":
            return X, np.digitize(score, [-0.7, 0.7]), "multinomial"
    return np.column_stack([X, marker]), np.where(marker, 0, y + 2), "poisson"


@every_method
@dense_and_sparse
@pytest.mark.parametrize(
    "kind", ["separable", "separable in part", "three separable classes", "a group of zero counts"]
)
def test_no_minimiser_is_never_a_success(method, form, kind):
    X, y, loss = without_minimiser(kind)
    with pytest.warns(ConvergenceWarning, match="No minimiser exists|Did not converge"):
        result = minimize(
            form(X), y, loss, l2=0, fit_intercept=True, method=method, max_passes=150, rng=0
        )
    assert not result.success and np.isfinite(result.x).all()


@every_method
@dense_and_sparse
@with_and_without_intercept
def test_large_poisson_counts_with_offsets_reach_the_optimum(method, form, intercept):
    X, rng = sample(n=200)[0], np.random.default_rng(1)
    offset = rng.uniform(0, 9, 200)
    y = np.minimum(rng.poisson(np.exp(X @ [0.4, -0.3, 0.2, 0] + offset + 0.5)), 10_000)
    assert y.max() > 9000
    Known(X, y, "poisson", 1 / 200, intercept, offset=offset).solve(form, method=method)


@every_method
@dense_and_sparse
def test_large_poisson_counts_without_offsets_reach_the_optimum(method, form):
    X = np.column_stack([sample(n=200)[0], np.ones(200)])
    y = np.random.default_rng(1).poisson(np.exp(X @ [0.4, -0.3, 0.2, 0, 7.4]))
    Known(X, y, "poisson", 1 / 200).solve(form, method=method)


@every_method
@dense_and_sparse
@both_losses
def test_one_weight_of_a_million_converges(method, form, loss):
    weights = np.where(np.arange(60) == 7, 1e6, 1.0)
    Known(*sample(loss), loss, 0.1, False, weights).solve(form, method=method, max_passes=3000)
    # With an intercept, or with the default l2, the heavy row makes the problem badly scaled.
    for l2, intercept in [(0.1, True), (1e-6, False), (1e-6, True)]:
        solve_if_able(Known(*sample(loss), loss, l2, intercept, weights), form, method)


@every_method
def test_sparse_rows_and_targets_near_1000_cost_no_more_passes(method):
    X, y = sample("squared", n=300, p=20)
    X *= np.random.default_rng(0).random(X.shape) < 0.2
    centred = Known(X, y, "squared", 1 / 300, True).solve(method=method)
    known = Known(X, y + 1000, "squared", 1 / 300, True)
    dense, sparse = (known.solve(form, method=method) for form in (np.array, sp.csr_array))
    assert max(dense.n_passes, sparse.n_passes) <= 1.3 * centred.n_passes + 2


@every_method
@dense_and_sparse
@pytest.mark.parametrize("key", ["label", "time"])
def test_sorted_rows_cost_no_more_passes(method, form, key):
    X, y = sample(n=3000)
    X[:, 0] += np.linspace(-2, 2, 3000)
    order = np.argsort(y if key == "label" else X[:, 0], kind="stable")
    mixed = np.random.default_rng(0).permutation(3000)
    in_order, shuffled = (
        Known(X[rows], y[rows], "logistic", 1e-3, True).solve(form, method=method)
        for rows in (order, mixed)
    )
    assert in_order.n_passes <= 1.5 * shuffled.n_passes + 3


@every_method
@dense_and_sparse
def test_a_tolerance_first_met_on_the_last_pass_is_a_success(method, form):
    known = Known(*sample(), "logistic", 0.1, True)
    passes = known.solve(form, method=method).nit
    assert known.solve(form, method=method, max_passes=passes).nit == passes
    # The run may have gone past the first pass that would do, since it does not check each one.
    for fewer in range(max(passes - 3, 1), passes):
        result = known.attempt(form, method=method, max_passes=fewer)
        assert result.success == (result.gap <= 1e-8 * known.drop)


@dense_and_sparse
@pytest.mark.parametrize("method", ["sag", "saga"])
def test_a_step_that_is_too_long_is_reported(form, method):
    known = Known(*sample("squared"), "squared", 0.01)
    result = known.attempt(form, method=method, step=5.0)
    assert result.status == Status.DIVERGED and "step=5.0" in result.message


@every_method
@dense_and_sparse
@pytest.mark.parametrize("bound", [1e-2, 1e-8])
@pytest.mark.parametrize("with_value", [False, True])
def test_a_curvature_bound_that_is_too_small_is_no_false_success(method, form, bound, with_value):
    class Understated:
        curvature = bound
        value = staticmethod(lambda u, y: (u - y) * (u - y) / 2) if with_value else None

        def derivative(self, u, y):
            return u - y

    known = Known(*sample("squared", n=30), "squared", 0.01, True)
    result = known.attempt(form, loss=Understated(), method=method, max_passes=100)
    assert result.success or method != "auto"


def test_a_lipschitz_constant_that_is_too_small_is_no_false_success():
    X, y = sample("squared", n=30)
    known = Known(X, y, "squared", 0.1)
    result = minimize_sum(
        lambda i, x: (X[i] @ x - y[i]) * X[i], np.zeros(4), 30, lipschitz=1e-3, l2=0.1, rng=0
    )
    assert result.success
    assert known.value(result.x, 0) - known.fun <= 1e-8 * known.drop
