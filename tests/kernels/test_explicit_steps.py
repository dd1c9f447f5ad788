"""Dense and sparse kernels take the steps of a naive SAG or SAGA, on the same rows."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from loss_formulas import FORMULAS
from random_problems import random_problem, storages

from sagopt._threads import pool

pytestmark = pytest.mark.usefixtures("instruction_set")

METHODS = ["sag", "saga"]
NAMED_STEPS = ["1/L", "2/(L+n*mu)", "1/(16*L)", "1/(2*n*L)", "1/(2*n*mu)"]
# On either side of one, two and four vectors of 2, 4 and 8 numbers.
WIDTHS = [1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 23, 24, 25, 31, 32, 33, 47]


def naive(problem, passes, w, step, method, average="seen", batch_size=1):
    """The iterate after each pass. `step` is a number, or a function of the batch and w."""
    A, n, l2, l1 = problem.A, len(problem.A), problem.l2, problem.l1
    table, seen = np.zeros((n, problem.K)), np.zeros(n, bool)
    for rows in passes:
        for batch in np.split(rows, range(batch_size, len(rows), batch_size)):
            alpha = step(batch, w) if callable(step) else step
            fresh = problem.terms(problem.formula.slope, w, batch)
            seen[batch] = True
            m = seen.sum() if average == "seen" else n
            direction = A.T @ table / m + A[batch].T @ (fresh - table[batch]) / len(batch)
            table[batch] = fresh
            if method == "sag":
                direction = A.T @ table / m
            if l1:
                w = w - alpha * direction
                w[:-1] = np.sign(w[:-1]) * np.maximum(abs(w[:-1]) - alpha * l1, 0)
                w[:-1] /= 1 + alpha * l2
            else:
                w = w - alpha * (direction + l2 * problem.penalised * w)
        yield w


def line_search(problem):
    """The paper's search, with gradients and trial points written out in full."""
    n, L = len(problem.A), 1.0

    def step(batch, w):
        nonlocal L
        for i in batch:
            g = problem.A[[i]].T @ problem.terms(problem.formula.slope, w, [i])
            size, value = (g**2).sum(), problem.terms(problem.formula.value, w, [i])
            while size > 1e-8 and (
                problem.terms(problem.formula.value, w - g / L, [i]) > value - size / (2 * L)
            ):
                L *= 2
            alpha = 2 / (L + n * problem.l2)
            L *= 2 ** (-1 / n)
        return alpha

    return step


def step_size(problem, step):
    if step == "line-search":
        return line_search(problem)
    if step not in NAMED_STEPS:
        return step
    n, mu = len(problem.A), problem.l2
    L = problem.formula.curvature * (problem.weights * problem.A**2).sum(axis=1).max() + mu
    return eval(step, {"n": n, "mu": mu, "L": L})  # each name is its own formula


def iterates(problem, X, **options):
    found = []
    result = problem.fit(X, tol=0, callback=lambda r: found.append(problem.point(r)), **options)
    np.testing.assert_array_equal(problem.point(result), found[-1])
    return np.array(found)


def distance(found, expected):
    """The largest difference in any pass, relative to the size of that pass's iterate."""
    assert found.shape == expected.shape
    sizes = abs(expected).max(axis=(1, 2), keepdims=True)
    return (abs(found - expected) / (sizes + 1e-4)).max()


def compare(problem, length, step, *, cyclic=False, discard=None, n_threads=1, **options):
    """Run about `length` passes on every form of X."""
    n, size, rng = len(problem.A), options.get("batch_size", 1), np.random.default_rng(1)
    start = rng.normal(0, 0.3, problem.zeros().shape) * problem.penalised
    if cyclic:
        passes = [np.arange(n)] * int(np.ceil(length))
        order = {"sampling": "cyclic", "max_passes": len(passes)}
    else:
        rows, per_pass = rng.integers(n, size=int(length * n)), -(-n // size) * size
        passes, order = np.split(rows, range(per_pass, len(rows), per_pass)), {"sampling": rows}

    def expect(problem):
        with np.errstate(all="ignore"):
            return np.array([*naive(problem, passes, start, step_size(problem, step), **options)])

    expected = expect(problem)
    if discard:  # a step so long that the run diverges, or magnifies rounding, decides nothing
        discard(abs(expected).max() < 100)
        discard(distance(expect(replace(problem, X=problem.X * (1 + 1e-13))), expected) < 1e-10)
    order |= {"x0": problem.as_x0(start), "n_threads": n_threads}
    for name, X in storages(problem.X).items():
        if not (problem.l1 and "sparse" in name):
            found = iterates(problem, X, step=step, **order, **options)
            assert distance(found, expected) < 1e-9, name
    return expected


def problems(losses=tuple(FORMULAS), **fixed):
    choices = {
        "n": st.integers(10, 20),
        "p": st.sampled_from(WIDTHS),
        "K": st.sampled_from([2, 3, 4, 5, 9]),
        "density": st.sampled_from([1.0, 0.6, 0.2]),
        "l2": st.sampled_from([0.05, 0.0, 1e-12, 1e-3, 1.0, 30.0]),
        "intercept": st.booleans(),
        "weighted": st.booleans(),
        "offset": st.booleans(),
        "seed": st.integers(0, 2**32),
    }
    return st.builds(random_problem, st.sampled_from(losses), **choices | fixed)


def schedules(**fixed):
    choices = {
        "length": st.floats(0.3, 3.5),
        "method": st.sampled_from(METHODS),
        "average": st.sampled_from(["seen", "all"]),
        "batch_size": st.sampled_from([1, 1, 2, 3, 7, 25]),
        "cyclic": st.sampled_from([False, False, True]),
    }
    return st.fixed_dictionaries(choices | fixed)


@pytest.mark.parametrize("loss", FORMULAS)
@settings(max_examples=8)
@given(st.data(), schedules(), st.floats(0.01, 0.3))
def test_a_numeric_step_gives_the_naive_iterates(loss, data, schedule, step):
    problem = data.draw(problems([loss]))
    compare(problem, step=step / (1 + problem.l2), discard=assume, **schedule)


@pytest.mark.parametrize("step", NAMED_STEPS)
@settings(max_examples=8)
@given(problems([name for name in FORMULAS if name != "poisson"]), schedules())
def test_a_named_step_is_its_formula(step, problem, schedule):
    assume(problem.X.any() and (problem.l2 > 0 or step != "1/(2*n*mu)"))
    compare(problem, step=step, discard=assume, **schedule)


@settings(max_examples=30)
@given(problems([name for name in FORMULAS if name != "user_bare"]), schedules())
def test_the_line_search_is_the_papers(problem, schedule):
    compare(problem, step="line-search", discard=assume, **schedule)


@settings(max_examples=25)
@given(problems(), schedules(), st.sampled_from([1.0, 1 - 1e-15, 1 - 1e-9, 0.999, 0.9, 0.5]))
def test_penalties_up_to_wiping_out_x_at_each_step(problem, schedule, strength):
    compare(replace(problem, l2=8 * strength), step=1 / 8, discard=assume, **schedule)


@settings(max_examples=25)
@given(
    problems(density=st.just(1.0), l1=st.sampled_from([1e-3, 0.03, 0.3])),
    schedules(method=st.just("saga"), batch_size=st.just(1)),
)
def test_dense_saga_with_l1_is_proximal_saga(problem, schedule):
    compare(problem, step=0.1, discard=assume, **schedule)


@settings(max_examples=20)
@given(problems(), st.sampled_from(METHODS), st.sampled_from([1, 4]), st.booleans())
def test_the_automatic_step_does_not_depend_on_storage(problem, method, batch_size, importance):
    options = {"method": method, "batch_size": batch_size, "max_passes": 3}
    options["sampling"] = "importance" if importance else "uniform"
    dense, *others = (iterates(problem, X, **options) for X in storages(problem.X).values())
    for found in others:
        assert distance(found, dense) < 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("loss", "strength", "batch_size", "slice_work"),
    [
        ("squared", 0.6, 1, 2**23),  # kappa falls to 1e-60 every 150 steps
        ("logistic", 0.999, 1, 2**23),  # every 20
        ("squared", 1.0, 1, 2**23),  # at each
        ("squared", 0.999, 1, 600),  # in about every second slice
        ("logistic", 1 - 1e-9, 3, 600),
        ("multinomial", 0.9999, 2, 2000),
    ],
)
def test_rescaling_kappa_changes_nothing(
    method, loss, strength, batch_size, slice_work, monkeypatch
):
    monkeypatch.setattr(pool, "SLICE_WORK", slice_work)
    # Most columns wait long enough between visits to decay to nothing, and then come back.
    problem = random_problem(loss, 200, 150, density=0.015, l2=2 * strength, intercept=True)
    compare(problem, 2.5, 0.5, method=method, batch_size=batch_size)


@pytest.mark.parametrize("step", [0.2, "line-search"])
@pytest.mark.parametrize("method", METHODS)
def test_cutting_a_pass_into_slices_changes_nothing(method, step, monkeypatch):
    monkeypatch.setattr(pool, "SLICE_WORK", 500)
    problem = random_problem(n=50, p=9, density=0.5, l2=0.05, weighted=True)
    compare(problem, 2.5, step, method=method, batch_size=3)


@pytest.mark.parametrize(
    ("loss", "method", "average", "n_threads"),
    [
        ("logistic", "sag", "seen", 2),
        ("huber", "saga", "seen", 3),
        ("multinomial", "saga", "all", 2),
        ("multinomial", "sag", "all", 1),
    ],
)
def test_batches_large_enough_for_threads(loss, method, average, n_threads):
    p, batch_size = 301, 3000
    assert p * batch_size > 3 * pool.THREAD_WORK
    problem = random_problem(loss, 2500, p, l2=0.1, intercept=True, weighted=True, offset=True)
    options = {"method": method, "average": average, "batch_size": batch_size}
    compare(problem, 3, 0.5, n_threads=n_threads, **options)


@pytest.mark.parametrize("batch_size", [1, 4])
@pytest.mark.parametrize("loss", ["squared", "multinomial"])
def test_sparse_saga_with_l1_finds_the_optimum_and_its_zeros(loss, batch_size):
    # Its steps differ from proximal SAGA's by design, so only the ends can be compared.
    problem = random_problem(loss, 60, 12, density=0.3, l2=0.05, l1=0.02, intercept=True)
    X, best = storages(problem.X)["sparse"], problem.solve()[:-1]
    found = problem.point(problem.fit(X, method="saga", batch_size=batch_size, tol=1e-12))[:-1]
    assert 0 < np.count_nonzero(best) < best.size
    np.testing.assert_array_equal(found == 0, best == 0)
    np.testing.assert_allclose(found, best, atol=1e-5)
