"""The active set's Cholesky factor stays right as entries come and go."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from sagopt._kernels import core
from sagopt._linalg.quadratic import minimize_active_set


@pytest.mark.parametrize("size", [5, 30, 90])
def test_it_follows_bounds_that_widen(size):
    rng = np.random.default_rng(size)
    X = rng.normal(size=(2 * size, size)) + 2 * rng.normal(size=(2 * size, 1))
    y, x, table = X @ rng.normal(size=size), np.zeros(size), np.zeros((size, 4))
    active = core.ActiveSet(X.T @ X, table, x, -X.T @ y)
    for width in np.geomspace(0.05, 2, 4):
        table[:, 2:] = -width, 2 * width
        minimize_active_set(active, size)
        assert_allclose(x, lsq_linear(X, y, (-width, 2 * width), "bvls", tol=1e-14).x, atol=1e-8)


def test_one_step_is_exact_after_entries_leave():
    rng = np.random.default_rng(0)
    X, kept = rng.normal(size=(40, 12)) + rng.normal(size=(40, 1)), np.arange(12) % 3 != 1
    A, x, gradient = X.T @ X, np.zeros(12), rng.normal(size=12)
    table = np.tile([0.7, 0, -np.inf, np.inf], (12, 1))
    active = core.ActiveSet(A, table, x, gradient.copy())
    active.follow()
    table[~kept, 2:] = 0
    active.follow()
    assert active.step()
    assert_allclose(x[kept], -np.linalg.solve(A[kept][:, kept] + 0.7 * np.eye(8), gradient[kept]))
