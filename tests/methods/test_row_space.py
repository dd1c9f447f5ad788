"""Least squares on few rows is solved in closed form, in the space that they span."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from random_problems import random_problem

from sagopt._methods.newton.row_space import RowSpaceNewton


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
