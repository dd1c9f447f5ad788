"""Point-SAGA on several threads, whose helpers predict without the last few steps."""

import gc
import weakref
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import random_problem, storages

import sagopt
from sagopt import _memory, _workers
from sagopt._input.problem import check_problem
from sagopt._kernels import core
from sagopt._methods import point_saga, sharing


@pytest.fixture
def sharings(monkeypatch):
    """Share even the smallest steps, and list how."""
    made = []

    def listed(*arguments):
        made.append(sharing.share_columns(*arguments))
        return made[-1]

    monkeypatch.setattr(point_saga, "share_columns", listed)
    monkeypatch.setattr(_workers, "THREAD_WORK", 10)
    monkeypatch.setattr(_workers, "STEP_WORK", 0.1)
    return made


def naive_steps(X, y, rows, w, table, q, step, l2, trailing, delay):
    """Least squares. In the `trailing` columns, a row's own part of its step comes late."""
    x, b, table, n = w[:-1, 0], w[-1, 0], table[:, 0].copy(), len(X)
    d, gain, deltas = X.T @ table, step / (1 + step * l2), []
    for t in range(len(rows) + delay):
        if t >= delay:
            late = deltas[t - delay] * X[rows[t - delay]] * trailing
            x, d = x - gain * late / q[rows[t - delay]], d + late
        if t < len(rows):
            i = rows[t]
            x, b = (x - step * d / n) / (1 + step * l2), b - step * table.mean()
            T = (gain * X[i] @ X[i] + step) / q[i]
            deltas.append((X[i] @ x + b - y[i] - table[i]) / (1 + T))
            now = deltas[t] * X[i] * ~trailing
            x, d, b = x - gain * now / q[i], d + now, b - step * deltas[t] / q[i]
            table[i] += deltas[t]
    return np.append(x, b), table


@pytest.mark.parametrize("count", [1, 7, 50])
@pytest.mark.parametrize(("block", "lag"), [(1, 1), (1, 3), (3, 2), (8, 3)])
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_the_kernel_takes_the_stale_steps_that_it_describes(form, block, lag, count):
    rng, problem = np.random.default_rng(0), random_problem("squared", 30, 21, density=0.4)
    X, y, workers = problem.X, problem.y, _workers.Workers(1)
    options = {"l2": 0.3, "l1": 0.0, "fit_intercept": True, "sample_weight": None, "offset": None}
    form = np.array if form == "dense" else sp.csr_array
    checked = check_problem(form(X), y, "squared", **options, workers=workers)
    ranges, places = [(0, 9), (9, 11), (11, 21)], np.arange(21)
    if checked.rows.sparse:
        places = rng.permutation(21)
        parts = [checked.rows.selected(places[slice(*pair)])[0].kernel for pair in ranges]
    else:
        parts = [checked.rows.kernel.between(*pair) for pair in ranges]
    iterates = [core.Lazy(A, 1, 0.3, places[slice(*r)]) for A, r in zip(parts, ranges, strict=True)]
    w, table, q = rng.normal(size=(22, 1)), rng.normal(size=(30, 1)), rng.uniform(0.4, 2, 30)
    rows, d = rng.integers(30, size=count), np.c_[X, np.ones(30)].T @ table
    trailing = np.isin(np.arange(21), places[9:])
    expected = naive_steps(X, y, rows, w, table, q, 0.2, 0.3, trailing, (lag + 1) * block)

    for part, iterate in enumerate(iterates):
        iterate.load(w, d, None if part else 1.0, workers.run)
    arrays = rows, table, np.ones(30)
    settings = {"step": 0.2, "norms": checked.rows.norms, "q": q, "block": block, "lag": lag}
    core.implicit_steps(
        core.Team(3, 2 * block), checked.terms.kernel, iterates, *arrays, **settings
    )
    for iterate in iterates:
        iterate.store(w, d, workers.run)
    assert_allclose(w[:, 0], expected[0], atol=1e-10)
    assert_allclose(table[:, 0], expected[1], atol=1e-10)
    assert_allclose(d, np.c_[X, np.ones(30)].T @ table, atol=1e-10)


@pytest.mark.parametrize("n_threads", [2, 4])
@pytest.mark.parametrize("odd", [False, True], ids=["even columns", "odd ones"])
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_the_optimum_is_reached_about_as_soon_as_alone(loss, odd, n_threads, sharings):
    options = {"intercept": True, "weighted": True, "offset": True, "l2": 0.002}
    problem = random_problem(loss, 700, 150, density=0.04, **options)
    problem.X[:, 3] += 5  # so that rows are centred as they are read
    problem.X[:, 40:150:25] *= 64 if odd else 1
    problem.X = problem.X.astype(np.float32).astype(np.float64)
    alone = problem.fit(method="newton", tol=1e-13)
    for X in storages(problem.X).values():
        fit = partial(problem.fit, X, method="point-saga")
        shared = fit(n_threads=n_threads)
        assert len(sharings[-1].parts) > 1
        assert sharings[-1].lag > 1 or not sp.issparse(X)
        assert shared.success and shared.nit <= 1.3 * fit(n_threads=1).nit
        error = problem.value(problem.point(shared)) - problem.value(problem.point(alone))
        assert error <= shared.gap + 1e-15


def near_duplicates(groups, mean=0.0):
    """Each column is rare, but rows of one group are nearly the same."""
    rng, n = np.random.default_rng(0), 3000
    X = np.kron(np.eye(groups)[rng.integers(groups, size=n)], np.ones(6))
    X *= rng.normal(1, 0.05, X.shape)
    y = X @ rng.normal(size=X.shape[1]) + rng.logistic(size=n) > 0
    return sp.csr_array(np.c_[X, rng.normal(mean, 0.1, n)]), y


@pytest.mark.parametrize("mean", [0.0, 30.0])
def test_rows_that_are_alike_get_a_short_lag(mean, sharings):
    X, y = near_duplicates(30, mean)
    options = {"l2": 0.01 / len(y), "fit_intercept": True, "method": "point-saga", "rng": 0}
    alone, shared = (sagopt.minimize(X, y, **options, n_threads=count) for count in (1, 2))
    assert len(sharings[-1].parts) == 2 and sharings[-1].block == 1
    assert shared.success and shared.nit <= 1.3 * alone.nit


@pytest.mark.parametrize("count", [2, 4])
def test_the_helpers_get_equal_parts_of_the_rare_columns(count):
    shares = np.minimum(40 / np.arange(1, 50_001), 1)
    owners = sharing._deal(shares, shares > 0.1, count, 16)
    entries = np.bincount(owners, shares * (shares <= 0.1))
    assert not owners[shares > 0.1].any() and len(entries) == count
    assert entries[0] < entries[1:].min() and entries[1:].max() < 1.05 * entries[1:].min()


def test_an_l1_term_keeps_the_steps_on_one_thread(sharings):
    result = sagopt.minimize(*near_duplicates(30), l1=0.01, method="point-saga", n_threads=2)
    assert result.success and [len(one.parts) for one in sharings] == [1]


def test_an_l1_fit_of_a_path_does_not_inherit_shared_columns(sharings):
    (X, y), penalties = near_duplicates(30), {"l2": [0.1, 0.01], "l1": [0.0, 0.004]}
    path = sagopt.minimize_path(X, y, **penalties, method="point-saga", n_threads=2, rng=0)
    expected = sagopt.minimize(X, y, l2=0.01, l1=0.004, method="newton", tol=1e-12)
    assert path[-1].success
    assert_array_equal(path[-1].x == 0, expected.x == 0)
    assert [len(one.parts) for one in sharings] == [2, 1]


def test_without_room_for_a_copy_the_steps_stay_on_one_thread(sharings, monkeypatch):
    def refuse(*_):
        raise _memory.TooLargeError

    monkeypatch.setattr(sharing, "require_memory", refuse)
    assert sagopt.minimize(*near_duplicates(30), method="point-saga", n_threads=2).success
    assert [len(one.parts) for one in sharings] == [1]


@pytest.fixture
def copies(sharings, monkeypatch):
    """A function that counts the entries in the copies of X that are alive."""
    made, selected = [], sharing.Rows.selected

    def listed(*arguments):
        rows = selected(*arguments)
        made.extend(weakref.ref(some.values) for some in rows)
        return rows

    def entries():
        sharings.clear()
        gc.collect()
        return sum(values.size for one in made if (values := one()) is not None)

    monkeypatch.setattr(sharing.Rows, "selected", listed)
    return entries


@pytest.mark.parametrize("scale", [1.0, 3e4], ids=["kept", "dealt afresh"])
def test_a_path_holds_one_copy(scale, copies):
    (X, y), counts = near_duplicates(30), []
    X.data[X.indices == 7] *= scale
    options = {"method": "point-saga", "tol": 0, "max_passes": 1, "n_threads": 2}
    sagopt.minimize_path(
        X, y, l2=[1, 0.1, 1e-3, 1e-5], callback=lambda _: counts.append(copies()), **options
    )
    assert counts == [X.nnz + 2] * 4


def test_the_copy_goes_when_another_method_takes_over(copies, monkeypatch):
    (X, y), counts = near_duplicates(30), []
    monkeypatch.setattr("sagopt._run.choose.point_saga_passes", lambda problem: 0)
    monkeypatch.setattr(point_saga.PointSaga, "_is_too_slow", lambda solver: solver.passes > 0)
    sagopt.minimize(
        X, y, tol=0, max_passes=2, n_threads=2, callback=lambda _: counts.append(copies())
    )
    assert counts == [X.nnz + 2, 0]


@pytest.mark.parametrize("intercept", [False, True])
def test_a_later_pass_leaves_earlier_states_as_they_were(intercept):
    fit = partial(random_problem(l2=0.01, intercept=intercept).fit, method="point-saga", tol=0)
    states = []
    whole = fit(max_passes=6, callback=lambda so_far: states.append(so_far.state))
    for done, state in enumerate(states[:-1], 1):
        assert_array_equal(fit(state=state, max_passes=6 - done).x, whole.x)
