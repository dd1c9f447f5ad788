"""L1 and elastic-net fits by every method, against L-BFGS-B on the split problem.

tests/problem/test_certificate.py checks the gap at points far from the optimum.
"""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from known_optima import METHODS, dense_and_sparse
from loss_formulas import REGISTERED
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import random_problem
from sklearn.linear_model import Lasso

import sagopt

every_proximal_method = pytest.mark.parametrize("method", [m for m in METHODS if m != "sag"])


@cache
def solved(loss, l2):
    problem = random_problem(
        loss, 40, 10, density=0.5, l2=l2, intercept=True, weighted=True, offset=True
    )
    problem.l1 = 0.4 * strongest(problem)
    return problem, problem.solve()


def strongest(problem):
    """The least l1 at which x = 0."""
    return abs(problem.gradient(problem.solve(null=True))[:-1]).max()


@every_proximal_method
@pytest.mark.parametrize("l2", [0.0, 0.02])
@pytest.mark.parametrize("loss", [*REGISTERED, "user"])
def test_the_fit_is_certified_and_has_exactly_the_optimums_zeros(loss, l2, method):
    problem, best = solved(loss, l2)
    assert 0 < np.count_nonzero(best[:-1]) < best[:-1].size
    for X in problem.X, sp.csr_array(problem.X):
        result = problem.fit(X, method=method)
        assert result.success
        assert -1e-12 <= problem.error(result) <= min(result.gap, 1e-8 * problem.drop) + 1e-14
        assert result.gap <= 1e-8 * problem.drop or (loss, l2) == ("user", 0)
        assert_array_equal(problem.point(result)[:-1] == 0, best[:-1] == 0)


@every_proximal_method
@dense_and_sparse
def test_the_first_coefficient_enters_at_the_largest_slope_of_the_null_model(method, form):
    problem = random_problem(density=0.6, l2=0.01, intercept=True)
    threshold = strongest(problem)
    for factor, entered in (1e6, 0), (1.01, 0), (0.99, 1):
        problem.l1 = factor * threshold
        result = problem.fit(form(problem.X), method=method, x0=np.ones(5))
        assert result.success and np.count_nonzero(result.x) == entered


@every_proximal_method
@dense_and_sparse
def test_a_lasso_with_more_columns_than_rows_is_scikit_learns(method, form):
    problem = random_problem("squared", 30, 80, density=0.2, l1=0.03, intercept=True)
    lasso = Lasso(0.03, tol=1e-13, max_iter=10**5).fit(problem.X, problem.y)
    result = problem.fit(form(problem.X), method=method, max_passes=5000, tol=1e-13)
    assert_array_equal(result.x == 0, lasso.coef_ == 0)
    assert_allclose(result.x, lasso.coef_, atol=1e-5)


def test_sag_points_to_saga_on_a_path_too():
    problem = random_problem()
    with pytest.raises(ValueError, match="method='saga'"):
        sagopt.minimize_path(problem.X, problem.y, l1=[0.1, 0], method="sag")
