"""L1 on wide data, where `auto` solves for a few columns at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import random_problem, storages
from sklearn.linear_model import LassoLars

import sagopt
from sagopt import _memory
from sagopt._methods.newton.free import FreeModel
from sagopt._problem.penalty import Penalty


def wide_problem(loss="logistic", **options):
    return random_problem(loss, n=60, p=400, density=0.3, l1=0.004, **options)


def solver_of(result):
    return result.state._header["solver"]


@pytest.mark.parametrize("loss", ["logistic", "squared", "poisson", "multinomial"])
@pytest.mark.parametrize("full", [False, True], ids=["plain", "with every option"])
def test_it_finds_the_optimum_and_its_zeros_in_every_storage(loss, full):
    problem = wide_problem(loss, intercept=full, weighted=full, offset=full, l2=1e-6 * full)
    zeros = np.abs(problem.solve()[:-1]) < 1e-7
    assert 0.5 < zeros.mean() < 1
    for X in storages(problem.X).values():
        result = problem.fit(X)
        assert result.success and solver_of(result) == "newton-cd"
        assert problem.error(result) <= min(result.gap, 1e-8 * problem.drop) + 1e-14
        assert_array_equal(problem.point(result)[:-1] == 0, zeros)


def test_a_penalty_that_zeroes_everything_takes_one_round():
    problem = wide_problem()
    problem.l1 = 10.0
    result = problem.fit()
    assert result.success and result.nit == 1 and not result.x.any()


def test_a_run_cut_between_rounds_goes_on_exactly():
    problem = wide_problem(intercept=True)
    whole = problem.fit(tol=0, max_passes=3)
    half = problem.fit(tol=0, max_passes=1)
    assert solver_of(half) == "newton-cd" and not np.array_equal(half.x, whole.x)
    assert_array_equal(problem.fit(tol=0, max_passes=2, state=half.state).x, whole.x)


def test_columns_too_large_to_copy_hand_the_run_to_a_method_that_copies_none(monkeypatch):
    def refuse(*arguments):
        raise _memory.TooLargeError

    monkeypatch.setattr("sagopt._problem.store.require_memory", refuse)
    problem = wide_problem(l2=1e-4)
    solvers = []
    result = problem.fit(callback=lambda so_far: solvers.append(solver_of(so_far)))
    assert solvers[:2] == ["newton-cd", "point-saga"] and result.success
    assert_allclose(problem.value(problem.point(result)), problem.optimum, rtol=1e-7)


def without_exact_steps(monkeypatch):
    for module in ("coordinate", "model"):
        monkeypatch.setattr(f"sagopt._methods.newton.{module}.exact_work", lambda *_: np.inf)


def test_a_coefficient_so_large_that_its_rows_have_no_curvature_comes_back(monkeypatch):
    without_exact_steps(monkeypatch)
    problem = wide_problem()
    row = int(np.argmax(problem.y))
    problem.X[:, 0] = 1e3 * (np.arange(60) == row)
    start = problem.fit().x
    start[0] = 2.0  # the row's prediction is 2,000, where the logistic curvature underflows
    result = problem.fit(x0=start, method="newton")
    assert result.success and solver_of(result) == "newton-cd" and result.nit <= 15
    assert problem.error(result) <= 1e-8 * problem.drop


def test_conjugate_gradients_shorten_a_crawl_on_correlated_columns(monkeypatch):
    without_exact_steps(monkeypatch)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 60)) * np.geomspace(1, 0.03, 60) @ rng.normal(size=(60, 60)) + 0.7
    y = X @ rng.choice([-1.3, 2.1], 60) + rng.normal(size=300)
    X = np.c_[X, np.zeros((300, 1500))]
    options = {"l2": 0.0, "l1": 1e-3, "fit_intercept": True, "method": "newton"}
    quick = sagopt.minimize(X, y, "squared", **options)
    monkeypatch.setattr("sagopt._methods.newton.model.SWEEPS", np.inf)
    slow = sagopt.minimize(X, y, "squared", **options)
    assert quick.success and solver_of(quick) == "newton-cd"
    assert quick.n_passes < slow.n_passes / 2
    lasso = LassoLars(1e-3).fit(X[:, :60], y)
    assert_allclose(quick.x[:60], lasso.coef_, atol=1e-5)


def test_conjugate_gradients_do_not_run_off_along_dependent_columns():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(40, 6))
    A[:, 5] = A[:, 0] + A[:, 1]  # so moving weight to the last column always lowers the L1 term
    x, penalty = np.full((6, 1), 0.8), Penalty(0.0, 0.3)
    H, r = A.T @ A, A.T @ rng.normal(size=(40, 1))
    z = FreeModel(H.dot, x, r, H.diagonal()[:, None], penalty, 0.0, 40).wary_point()
    change = ((z - x) * (r + H @ (z - x) / 2)).sum() + 0.3 * (abs(z) - abs(x)).sum()
    assert change < 0
