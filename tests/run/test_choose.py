"""The default call: the rule that picks a method, the fall-backs, and agreement on hard data."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from known_optima import Known, dense_and_sparse, sample
from scipy.special import expit

import sagopt
from sagopt._solvers import costs


@st.composite
def hard_problems(draw, lowest_l2=-12):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, p = draw(st.sampled_from([(15, 40), (60, 3), (300, 12), (2000, 6)]))
    X = rng.normal(draw(st.sampled_from([0, 3])), size=(n, p))
    X *= rng.random((n, p)) < draw(st.sampled_from([1, 0.3]))
    X *= 10 ** rng.normal(0, draw(st.sampled_from([0, 0.7])), (n, 1))
    u = X @ rng.normal(size=p)
    u = (u - u.mean()) / u.std()
    X *= 10 ** (rng.uniform(-1, 1, p) * draw(st.sampled_from([0, 1, 3])))

    loss = draw(st.sampled_from(["logistic", "squared", "poisson"]))
    if loss == "logistic":
        y = np.where(rng.random(n) < expit(2 * u - draw(st.sampled_from([0, 5]))), 1.0, -1.0)
        y[:2] = 1, -1
    elif loss == "poisson":
        y = rng.poisson(np.exp(np.clip(u, -3, 3)) * draw(st.sampled_from([0.1, 100]))) + 0.0
        y[0] += 1
    else:
        y = u + rng.normal(draw(st.sampled_from([0, 1000])), size=n)
    weights = 10 ** rng.normal(size=n) if draw(st.booleans()) else None
    l2 = 10.0 ** draw(st.integers(lowest_l2, 6))
    return Known(X, y, loss, l2, draw(st.booleans()), weights)


forms = st.sampled_from([np.array, sp.csr_array])


def assert_agrees(known, result):
    """Only rounding may keep the proof from closing, and the answer must be right even then."""
    assert result.status in (sagopt.Status.CONVERGED, sagopt.Status.STALLED), result.message
    excess = known.value(result.x, result.intercept) - known.fun
    assert excess <= 1e-8 * known.drop + 1e-12 * abs(known.fun)


@settings(max_examples=250)
@given(hard_problems(), forms)
def test_auto_agrees_with_an_independent_newton_solver(known, form):
    assert_agrees(known, known.attempt(form))


@settings(max_examples=25)
@given(hard_problems(lowest_l2=-2), forms)
def test_without_room_for_a_hessian_auto_claims_only_what_is_true(known, form):
    with mock.patch.object(costs, "LARGEST_HESSIAN", 0):
        result = known.attempt(form, max_passes=300)
    assert result.status != sagopt.Status.DIVERGED
    assert known.value(result.x, result.intercept) - known.fun <= 1e-3 * known.drop


def text(n=3000, p=4000, per_row=20):
    rng = np.random.default_rng(0)
    columns = (p ** rng.random(n * per_row)).astype(int) - 1
    X = sp.csr_array((np.ones(n * per_row), columns, np.arange(n + 1) * per_row), (n, p))
    X.sum_duplicates()
    X /= np.sqrt(per_row)
    return X, np.sign(X @ rng.normal(size=p) + rng.logistic(size=n) / 4)


def rare_categories(n=6000, p=100):
    """Indicators that few rows have, and few positive labels: undamped Newton jumps cycle."""
    rng = np.random.default_rng(1)
    X = (rng.random((n, p)) < np.geomspace(0.2, 0.002, p) * rng.exponential(size=(n, 1))) + 0.0
    u = X @ rng.normal(0, 4, p)
    return X, np.where((u > np.quantile(u, 0.97)) ^ (rng.random(n) < 0.003), 1.0, -1.0)


def test_narrow_data_gets_newton_and_wide_data_point_saga():
    assert sagopt.minimize(*rare_categories(p=20), rng=0).method == "incremental-newton"
    assert sagopt.minimize(*text(), rng=0).method == "point-saga"


def test_least_squares_gets_point_saga_only_on_long_rows():
    short, long = (sagopt.minimize(*text(per_row=k), "squared", rng=0) for k in (10, 100))
    assert (short.method, long.method) == ("newton", "point-saga")


def test_point_saga_gives_way_within_a_few_passes_where_it_is_slow():
    X, y = text(6000, 20_000, per_row=60)
    methods = []
    result = sagopt.minimize(
        *(X, y, "squared"),
        l2=1e-8,
        rng=0,
        callback=lambda so_far: methods.append(so_far.state._header["method"]),
    )
    assert result.success and result.method == "newton"
    assert 4 <= methods.count("point-saga") <= 7


@pytest.mark.parametrize("loss", ["logistic", "smoothed_hinge"])
def test_rare_categories_need_no_fall_back(loss):
    result = sagopt.minimize(*rare_categories(), loss, method="incremental-newton", rng=0)
    assert result.success and result.state._header["solver"] == "incremental-newton"


def test_newtons_first_pass_gets_far_down_the_tail_of_imbalanced_data():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(40_000, 10)), np.ones(40_000)]
    y = np.where(2 * X[:, 0] + rng.logistic(size=40_000) > 7, 1.0, -1.0)
    known = Known(X, y, "logistic", 1 / 40_000, False)
    result = sagopt.minimize(X, y, method="incremental-newton", tol=0, max_passes=1)
    assert known.value(result.x, 0.0) - known.fun < 5e-3 * known.drop
    assert 2 < result.n_passes < 3  # the samples count, and so does the certificate


@pytest.mark.parametrize("l2", [None, 0.03, 1e3])
def test_an_intercept_costs_point_saga_few_extra_passes_at_any_penalty(l2):
    X, y = text()
    without, with_one = (
        sagopt.minimize(X, y, l2=l2, fit_intercept=b, rng=0) for b in (False, True)
    )
    assert with_one.method == "point-saga" and with_one.nit <= without.nit + 5


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("mean", [300, 1.7e9], ids=["price", "Unix time"])
def test_text_beside_one_large_column_is_solved(mean, fit_intercept):
    X, y = text()
    large = mean * (1 + np.random.default_rng(2).exponential(0.02, (len(y), 1)))
    X = sp.hstack([X, large], format="csr")
    result = sagopt.minimize(X, y, fit_intercept=fit_intercept, rng=0)
    assert result.success and result.n_passes < 200
    # The gradient in plain NumPy, for columns centred if there is an intercept.
    slopes = -y * expit(-y * (X @ result.x + result.intercept))
    gradient = (X.T @ (slopes - fit_intercept * slopes.mean()) + result.x) / len(y)
    gradient[-1] /= mean
    assert gradient @ gradient / (2 / len(y)) < 1e-8


@dense_and_sparse
def test_point_saga_is_not_slowed_by_column_means_that_the_intercept_can_take(form):
    X, y = sample(n=400, p=8)
    means = 10.0 ** np.arange(2, 10)
    plain, shifted = (
        Known(X + shift, y, "logistic", 0.01, True).solve(form, method="point-saga")
        for shift in (0, means)
    )
    assert shifted.nit <= plain.nit + 5


@pytest.mark.parametrize("method", ["auto", "point-saga", "incremental-newton"])
def test_threads_change_the_answer_by_rounding_at_most(method):
    X, y = rare_categories(n=20_000, p=60)
    one, two = (
        sagopt.minimize(X, y, method=method, tol=0, max_passes=4, rng=0, n_threads=count)
        for count in (1, 2)
    )
    np.testing.assert_allclose(one.x, two.x, rtol=1e-7, atol=1e-9)


def test_point_saga_is_judged_against_the_step_that_would_replace_it():
    """It needs more passes here than conjugate gradients would, but far less than a Hessian."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 40)) @ rng.normal(size=(40, 700)) / 9 + rng.normal(size=(900, 700))
    y = X[:, :50].sum(axis=1) + 5 * rng.logistic(size=900) > 0
    result = sagopt.minimize(0.4 * X, y, fit_intercept=True, rng=0, n_threads=1)
    assert result.success and result.method == "point-saga" and result.nit > 27
