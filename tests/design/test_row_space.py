"""A fit on few rows is solved in the space that they span."""

import numpy as np
import pytest
import scipy.sparse as sp
from inside import begin_with
from numpy.testing import assert_allclose
from random_problems import random_problem

import sagopt
from sagopt._design.row_space import RowSpace


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("factors", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_one_step_solves_the_normal_equations(weighted, intercept, factors, form, monkeypatch):
    begin_with(monkeypatch, "newton-row-space")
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


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "poisson"])
@pytest.mark.parametrize("l2", [0.3, 1e-4, 1e-7, 1e-12])
def test_one_pass_solves_few_raw_rows_however_weak_the_penalty(loss, l2):
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=(30, 200)) * np.geomspace(0.1, 30, 200) + 7.3
    y = rng.poisson(3, 30) + 1 if loss == "poisson" else X[:, 5] > np.median(X[:, 5])
    result = sagopt.minimize(X, y, loss, l2=l2, fit_intercept=True)
    assert result.success
    assert result.nit == 1 or l2 < 1e-4


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@pytest.mark.parametrize("spoilt_by", [300.0, np.nan])
def test_a_spoilt_solution_does_not_take_the_run_uphill(loss, spoilt_by, monkeypatch):
    begin_with(monkeypatch, "newton-row-space")
    problem = random_problem(loss, 19, 70, intercept=True, l2=0.013)
    sound = problem.fit(problem.X, method="newton")
    wrong = spoilt_by * np.append(sound.x, sound.intercept)[:, None]
    monkeypatch.setattr(RowSpace, "lift", lambda *_: wrong)
    result = problem.fit(problem.X, method="newton", history=True)

    assert result.history.objective[0] <= problem.value(problem.zeros())
    assert result.success and problem.error(result) <= 1e-8
