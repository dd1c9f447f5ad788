"""Ridge regression of many targets at once: one factorisation, and products that take them all."""

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from sagopt import _blas
from sagopt._arrays import Array
from sagopt._memory import memory_limit
from sagopt._methods.costs import pass_work, point_saga_passes
from sagopt._methods.quadratic import cholesky
from sagopt._problem.linear import LinearProblem
from sagopt._problem.residuals import Measures, Residuals, accumulate, blocks
from sagopt._problem.rows import Rows


def pays(problem: LinearProblem, fits: int) -> bool:
    """Whether one factorisation fits in memory, and is cheaper than so many iterative fits."""
    n, p, size = problem.n, problem.p, min(problem.n, problem.p)
    if size > 1000 and 6 * 8 * size**2 > memory_limit():  # the matrix, and five working copies
        return False
    gram = n * problem.rows.gram_work if p <= n else n * n * (problem.rows.per_row + n) / 40
    return gram + size**3 / 80 < fits * point_saga_passes(problem) * pass_work(problem)


class Ridges:
    """Least squares of each column of Y, on the rows and weights of `problem`."""

    def __init__(self, problem: LinearProblem, Y: Array) -> None:
        self.problem, self.residuals = problem, Residuals(problem, Y)
        self.narrow = problem  # the same predictions and penalty, from at most n columns
        if problem.p > problem.n and (Z := problem.row_space[0]).size:
            rows = Rows(Z.shape, problem.rows.workers, np.ascontiguousarray(Z))
            rows.scan()
            self.narrow = problem.on(rows, problem.penalty)
        narrow = self.residuals if self.narrow is problem else Residuals(self.narrow, Y)
        self.start = narrow.measure(None)
        self.null_values = self.start.values - self.start.slopes**2 / 2 * problem.fit_intercept

    def solve(self, l2s: Array) -> tuple[Array, Measures]:
        """A column of w for each target under its own l2, and the loss as measured there."""
        w = self._newton_steps(l2s)
        if self.narrow is not self.problem:
            w = self._widened(w)
        return w, self.residuals.settle(w)

    def _newton_steps(self, l2s: Array) -> Array:
        """The narrow problem's solutions. One is only rough if rounding swamps its l2."""
        narrow, (pulls, slopes, _, _) = self.narrow, self.start
        p, center = narrow.p, narrow.gram_center - narrow.far
        size = p + narrow.fit_intercept
        H = narrow.hessian(narrow.fixed_bends, true=True)[0, :size, :size]
        gradients = np.vstack([pulls - np.outer(center, slopes), slopes])[:size]
        w = np.zeros((len(l2s), p + 1)).T
        for l2 in np.unique(l2s):
            system, these = H.copy(), l2s == l2
            system[range(p), range(p)] += l2
            factor = cholesky(system)[0], True
            w[:size, these] = -cho_solve(factor, gradients[:, these], check_finite=False)
        w[-1] -= center @ w[:-1]
        return w

    def _widened(self, narrow_w: Array) -> Array:
        """The combinations of the rows of X that predict as the narrow solutions do."""
        problem, (Z, pivots) = self.problem, self.problem.row_space
        z, count = narrow_w[:-1], narrow_w.shape[1]
        shares, w = np.zeros((problem.n, count)), np.empty((count, problem.p + 1)).T
        shares[pivots] = solve_triangular(Z[pivots], z, lower=True, trans=1, check_finite=False)
        with _blas.lent():
            for piece, block in blocks(problem, count):
                accumulate(w[:-1], piece, block, shares[piece])
        w[-1] = narrow_w[-1] - self.narrow.far @ z
        return w
