"""A fit on few rows is solved in the space that they span."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from random_problems import random_problem

import sagopt
from sagopt._input.options import check_options
from sagopt._input.problem import check_problem
from sagopt._methods.newton.dual import DualNewton
from sagopt._methods.newton.row_space import RowSpaceNewton
from sagopt._problem.bends import Bends
from sagopt._workers import Workers


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("factors", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_one_step_solves_the_normal_equations(weighted, intercept, factors, form, monkeypatch):
    monkeypatch.setattr("sagopt._run.choose.best_step", lambda problem: RowSpaceNewton)
    monkeypatch.delattr(RowSpaceNewton, "_solve")  # the iteration that other losses need
    options = {"intercept": intercept, "weighted": weighted, "offset": weighted, "l2": 0.013}
    problem = random_problem("squared", 19, 70, density=0.7, **options)
    problem.X[:, 5] += 7.3
    problem.y += 41.7
    factor = np.random.default_rng(0).lognormal(size=70) if factors else None
    result = problem.fit(form(problem.X), method="newton", penalty_factor=factor)

    A, y = problem.A, problem.y - (problem.offset if weighted else 0)
    ridge = np.append(0.013 * (np.ones(70) if factor is None else factor), not intercept)
    weighed = A.T * problem.weights.T / len(y)
    expected = np.linalg.solve(weighed @ A + np.diag(ridge), weighed @ y)
    assert result.success and result.nit == 1
    assert_allclose(problem.point(result)[:, 0], expected, atol=1e-8)


@pytest.mark.parametrize("intercept", [False, True])
def test_the_dual_step_is_newtons_even_if_some_rows_have_no_curvature(intercept):
    rng = np.random.default_rng(0)
    X, y, h = rng.lognormal(size=(12, 11)), rng.normal(size=12) > 0, rng.lognormal(-3, 3, (12, 1))
    h[[2, 7]] = 0
    model = {"l2": 0.013, "l1": 0, "sample_weight": None, "offset": None, "workers": Workers(1)}
    problem = check_problem(X, y, "logistic", fit_intercept=intercept, **model)
    here = problem.sweep(rng.normal(size=(12, 1)) / 9)
    with np.errstate(divide="ignore"):
        step = DualNewton(problem, check_options()).direction(here, Bends(h))

    A, ridge = np.c_[X, np.ones(12)], np.diag([0.013] * 11 + [0])
    H, g, size = A.T @ (h * A) / 12 + ridge, here.gradient + ridge @ here.w, 11 + intercept
    assert_allclose(step[:size], -np.linalg.solve(H[:size, :size], g[:size]), rtol=1e-9)
    assert not step[size:].any()


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "poisson"])
@pytest.mark.parametrize("l2", [0.3, 1e-4, 1e-7, 1e-12])
def test_one_pass_solves_few_raw_rows_however_weak_the_penalty(loss, l2, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=(30, 200)) * np.geomspace(0.1, 30, 200) + 7.3
    y = rng.poisson(3, 30) + 1 if loss == "poisson" else X[:, 5] > np.median(X[:, 5])
    steps, direction = [], DualNewton.direction
    monkeypatch.setattr(DualNewton, "direction", lambda *a: steps.append(1) or direction(*a))
    result = sagopt.minimize(X, y, loss, l2=l2, fit_intercept=True)
    assert result.success and bool(steps) == (l2 >= 1e-4)
    assert result.nit == 1 or l2 < 1e-4


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@pytest.mark.parametrize("spoilt_by", [300.0, np.nan])
def test_a_spoilt_solution_does_not_take_the_run_uphill(loss, spoilt_by, monkeypatch):
    monkeypatch.setattr("sagopt._run.choose.best_step", lambda problem: RowSpaceNewton)
    problem = random_problem(loss, 19, 70, intercept=True, l2=0.013)
    sound = problem.fit(problem.X, method="newton")
    wrong = spoilt_by * np.append(sound.x, sound.intercept)[:, None]
    monkeypatch.setattr(RowSpaceNewton, "solution", wrong)
    result = problem.fit(problem.X, method="newton", history=True)

    assert result.history.objective[0] <= problem.value(problem.zeros())
    assert result.success and problem.error(result) <= 1e-8
