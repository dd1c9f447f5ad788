"""Threads that share single steps give the same iterates, however they are scheduled."""

import os
import threading
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import random_problem, storages
from scipy import sparse

from sagopt import _workers
from sagopt._input.matrix import check_matrix
from sagopt._kernels import core
from sagopt._methods.newton import coordinate, model
from sagopt._problem import bands
from sagopt._run import choose

pytestmark = pytest.mark.usefixtures("instruction_set")

FORMS = list(storages(np.eye(2)))
KINDS = {
    "lazy": ("point-saga", {"loss": "multinomial", "K": 5, "l2": 0.01}),
    "lazy, a strong penalty": ("point-saga", {"loss": "multinomial", "K": 9, "l2": 1e4}),
    "columnwise": ("point-saga", {"loss": "logistic", "l2": 0.001}),
    "columnwise classes": ("point-saga", {"loss": "multinomial", "l2": 0.01}),
    "descent": ("newton-cd", {"loss": "poisson", "l1": 0.003}),
    "descent, least squares": ("newton-cd", {"loss": "squared", "l1": 0.003, "weighted": False}),
    "descent classes": ("newton-cd", {"loss": "multinomial", "l1": 0.003, "l2": 0.01}),
    "conjugate": ("newton-cg", {"loss": "logistic", "l2": 0.01}),
    "conjugate classes": ("newton-cg", {"loss": "multinomial", "l2": 0.01}),
}


@pytest.fixture
def teams(monkeypatch):
    """Share even the smallest steps, and list the teams that did."""
    made, team = [], _workers.Workers.team

    @contextmanager
    def listed(*arguments):
        with team(*arguments) as one:
            made.append(one)
            yield one

    monkeypatch.setattr(_workers.Workers, "team", listed)
    monkeypatch.setattr(_workers, "THREAD_WORK", 10)
    monkeypatch.setattr(_workers, "STEP_WORK", 0.1)
    monkeypatch.setattr(_workers, "SLICE_WORK", 20_000)
    for module in (coordinate, model):
        monkeypatch.setattr(module, "exact_work", lambda *_: np.inf)
    return made


def posed(kind, monkeypatch, n=301, p=23):
    """The problem, and a call that fits it by that kind of step."""
    solver, options = KINDS[kind]
    options = {"density": 0.5, "intercept": True, "weighted": True, "offset": True} | options
    problem = random_problem(n=n, p=p, **options)
    problem.X[:, 3] += 50  # so that rows are centred as they are read
    problem.X[:, 5] *= 300 if "columnwise" in kind else 1
    problem.X = problem.X.astype(np.float32).astype(np.float64)
    monkeypatch.setattr(choose, "best_step", lambda problem: choose.SOLVERS[solver])
    return problem, partial(problem.fit, method=solver.removesuffix("-cd").removesuffix("-cg"))


@pytest.mark.parametrize("n_threads", [2, 3, 4])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if KINDS[kind][0] != "point-saga"])
def test_shared_steps_are_those_of_one_thread(kind, n_threads, teams, monkeypatch):
    monkeypatch.setattr(bands, "BLOCK_ENTRIES", 0)  # test_descent.py has the blocks
    problem, fit = posed(kind, monkeypatch)
    for X in storages(problem.X).values():
        alone = fit(X, tol=0, max_passes=2, n_threads=1)
        teams.clear()
        shared = fit(X, tol=0, max_passes=2, n_threads=n_threads)
        assert min(team.parts for team in teams) > 1
        assert_allclose(problem.point(shared), problem.point(alone), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_shared_steps_reach_the_optimum_and_resume_exactly(kind, teams, monkeypatch):
    problem, fit = posed(kind, monkeypatch)
    fit = partial(fit, sparse.csr_array(problem.X), n_threads=2)
    result = fit()
    assert result.success and problem.error(result) <= 1e-8 * problem.drop + 1e-15
    resumed = fit(state=fit(tol=0, max_passes=2).state, tol=0, max_passes=2)
    assert_array_equal(resumed.x, fit(tol=0, max_passes=4).x)


@pytest.mark.skipif(os.name == "nt", reason="helpers do not spin there")
@pytest.mark.parametrize("kind", ["lazy", "columnwise", "descent", "conjugate classes"])
def test_no_digit_depends_on_whether_helpers_come(kind, teams, monkeypatch):
    problem, fit = posed(kind, monkeypatch, n=3000, p=200)
    fit = partial(fit, sparse.csr_array(problem.X), tol=0, max_passes=2, n_threads=4)
    with monkeypatch.context() as patch:
        patch.setattr(_workers, "_started", lambda function: None)
        unhelped = fit()
    assert not any(team.delegated for team in teams)
    for _ in range(200):
        assert_array_equal(fit().x, unhelped.x)
        if any(team.delegated for team in teams):
            return
    pytest.fail("No helper ever took a job.")


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="threads cannot be pinned")
def test_helpers_without_a_core_are_sent_away(teams, monkeypatch):
    problem, fit = posed("lazy", monkeypatch, n=20_000)
    fit = partial(fit, tol=0, max_passes=20, n_threads=2)
    free, cores, before = fit(), os.sched_getaffinity(0), set(threading.enumerate())
    teams.clear()
    os.sched_setaffinity(0, {min(cores)})  # new threads inherit it
    try:
        for _ in range(50):  # the scheduler need not run a helper at all
            assert_array_equal(fit().x, free.x)
            if any(team.crowded for team in teams):
                break
    finally:
        os.sched_setaffinity(0, cores)
    assert any(team.crowded for team in teams)
    assert sum(team.delegated for team in teams) < len(teams) * len(problem.X) / 10
    assert set(threading.enumerate()) <= before


def test_a_lingering_thread_frees_the_gil_and_hears_the_bell():
    bell = core.Bell()
    thread = threading.Thread(target=bell.linger, args=(120,), daemon=True)
    thread.start()
    for _ in range(2000):  # a ring before it begins does not count
        bell.ring()
        thread.join(0.01)
    assert not thread.is_alive()


def test_a_thread_that_begins_to_linger_can_ring_another_bell():
    bell, other = core.Bell(), core.Bell()
    thread = threading.Thread(target=other.linger, args=(120,), daemon=True)
    thread.start()
    for _ in range(2000):
        bell.linger(0, other)
        thread.join(0.01)
    assert not thread.is_alive()


def test_a_team_inside_a_team_is_the_same_and_stays_until_the_outer_one_ends():
    with _workers.Workers(2) as workers:
        with workers.team(2, 1) as outer:
            for _ in range(2):
                with workers.team(2, 1) as inner:
                    assert inner is outer
        with workers.team(2, 1) as later:
            assert later is not outer


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="threads cannot be pinned")
@pytest.mark.parametrize("count", [2, 3, 1000])
def test_helpers_keep_off_the_callers_core_only_if_each_still_has_one(count, monkeypatch):
    cores, seen = os.sched_getaffinity(0), {}
    monkeypatch.setattr(core, "current_core", lambda: min(cores))
    count = min(count, len(cores) + 1)
    together = threading.Barrier(count, timeout=120)

    def task(part, start, stop):
        together.wait()
        seen[part] = os.sched_getaffinity(0)

    with _workers.Workers(count) as workers:
        workers.run(task, count, 1, count)
    assert seen[0] == os.sched_getaffinity(0) == cores
    assert seen[1] == (cores - {min(cores)} if count <= len(cores) else cores)


def test_helpers_are_asked_ever_less_often_while_the_cores_stay_busy(monkeypatch):
    asked, numbers = [], iter(range(20))

    class Crowded:
        crowded, delegated = False, 0

        def __init__(self, parts, width):
            self.number = next(numbers)

        @property
        def serve(self):
            self.crowded = True
            asked.append(self.number)
            return lambda part: None

        def dismiss(self):
            pass

    monkeypatch.setattr(core, "Team", Crowded)
    with _workers.Workers(2) as workers:
        for _ in range(20):
            with workers.team(2, 1):
                pass
    assert asked == [0, 1, 3, 7, 15]


def test_waiting_adds_up_over_teams_that_are_each_too_brief_to_judge(monkeypatch):
    inherited, changes = [], iter([1e-3, 1e-3, -5e-4, -1, 1e-3, 1, 0])

    class Brief:
        crowded, delegated = False, 1

        def __init__(self, parts, width):
            self.serve = self.dismiss = lambda *_: None

        def arrears(self):
            inherited.append(self.waited)
            return max(self.waited + next(changes), 0)

    monkeypatch.setattr(core, "Team", Brief)
    with _workers.Workers(2) as workers:
        for _ in range(7):
            with workers.team(2, 1):
                pass
    assert_allclose(inherited, [0, 1e-3, 2e-3, 1.5e-3, 0, 1e-3, core.PATIENCE])


@pytest.mark.parametrize("K", [1, 4])
@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("form", FORMS)
def test_conjugate_gradients_solve_the_newton_system(form, parts, K):
    rng, n, p = np.random.default_rng(0), 60, 7
    X = random_problem(n=n, p=p, density=0.6).X
    rows = check_matrix(storages(X)[form], _workers.Workers(1))
    listed, h, ridge = np.flatnonzero(rng.random(n) < 0.8), rng.random(n), rng.uniform(0.1, 3, p)
    P, right = rng.dirichlet(np.ones(K), n), rng.normal(size=(p + 1, K))
    right[-1] -= right[-1].mean() * (K > 1)
    preconditioner = rng.normal(0, 0.1, (p, K)), rng.uniform(0.5, 2, (p + 1, K))
    if K > 1:  # as the intercepts' common shift is taken out, it must be symmetric without it
        preconditioner = np.zeros((p, K)), preconditioner[1][:, :1].repeat(K, axis=1)
    hessian = rows.kernel, listed, h, P if K > 1 else None
    shares = [core.RowHessian(*hessian, part, parts) for part in range(parts)]
    system = core.Conjugate(core.Team(parts, 3 + K), shares, ridge, *preconditioner, right.copy())
    energy, last = system.advance(0.0), np.inf
    for _ in range(2 * right.size):
        if energy > 1e-28:
            system.turn(energy / last)
            system.multiply(0, 2)
            system.multiply(2, len(listed))
            energy, last = system.advance(energy / system.bend()), energy
    A = np.c_[X, np.ones(n)][listed]
    v, P = A @ system.step, P[listed]
    bent = h[listed, None] * (v if K == 1 else P * (v - (P * v).sum(axis=1, keepdims=True)))
    assert_allclose(A.T @ bent + np.append(ridge, 0)[:, None] * system.step, right, atol=1e-9)
