"""Few rows: factorise their Gram matrix once, and solve in the space that they span."""

import math

import numpy as np
from scipy.linalg import lapack

from sagopt._arrays import EPS, Array
from sagopt._cached import cached_property
from sagopt._methods.base import Solver
from sagopt._methods.costs import hessian_passes
from sagopt._methods.newton import dual
from sagopt._methods.newton.base import Newton
from sagopt._methods.newton.conjugate import ConjugateNewton
from sagopt._methods.newton.hessian import HessianNewton
from sagopt._methods.quadratic import solve
from sagopt._problem.bends import Bends
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import Sweep
from sagopt._problem.penalty import Penalty
from sagopt._problem.rows import Rows
from sagopt._workers import interruptibly


class RowSpaceNewton(Newton):
    """Under an L2 penalty x is a combination of the rows.

    If X X^T = Z Z^T, the problem on Z has the same predictions and penalty, and at most n columns.
    One pass solves it. What that loses to rounding, conjugate gradients win back.
    """

    name = "newton-rows"

    def successor(self) -> Solver:
        if not self.struggling:
            return self
        following = self.hand_over(ConjugateNewton, self.method)
        assert isinstance(following, ConjugateNewton)
        if hessian_passes(self.objective) == math.inf:
            following.spent = -math.inf  # so that it never hands back
        return following

    def run_pass(self) -> None:
        """The solution needs no gradient to find it, and no search unless rounding spoilt it."""
        problem, self.struggling = self.objective, True
        before = problem.total(self.w, problem.mean_loss(self.w))
        there = self.measure(problem.settled(self.solution))
        if problem.total(there.w, there.value) < before:
            self.w, self.sweep, self.estimate = there.w, there, self.estimate_at(there)
        else:
            super().run_pass()

    def direction(self, here: Sweep, bends: Bends) -> Array:
        return self.solution - here.w

    @cached_property
    def solution(self) -> Array:
        problem = self.objective
        Z, pivots = problem.row_space
        if not pivots.size:
            return problem.null
        penalty, rank, corner = problem.penalty, len(pivots), Z[pivots].T
        loose = np.flatnonzero(penalty.factors == 0) if penalty.weighted else pivots[:0]
        solution = _ridge(problem, Z) if problem.quadratic and not loose.size else None
        if solution is None:
            start = None
            if self.w[:-1].any():
                u = problem.near.times(self.w[:-1] * (penalty.factors > 0), pivots)
                z = lapack.dtrtrs(corner, u, trans=1)[0]
                start = np.vstack([z, self.w[loose], self.w[-1] + problem.far @ self.w[:-1]])
            solution = self._solve(self._narrow_problem(Z, loose), start)

        shares = np.zeros((problem.n, problem.K))
        shares[pivots] = lapack.dtrtrs(corner, solution[:rank])[0]
        w = problem.near.transposed_times(shares)
        if penalty.weighted:
            w[:-1] *= np.where(penalty.factors > 0, 1 / penalty.factors, 0.0)
            w[loose] = solution[rank:-1]
        w[-1] = solution[-1] - problem.far @ w[:-1]
        return w

    def _narrow_problem(self, Z: Array, loose: Array) -> LinearProblem:
        problem, penalty = self.objective, Penalty(self.objective.l2)
        if loose.size:
            units = np.zeros((problem.p, len(loose)))
            units[loose, np.arange(len(loose))] = 1
            factors = np.append(np.ones(Z.shape[1]), np.zeros(len(loose)))[:, None]
            Z, penalty = np.c_[Z, problem.near.times(units)], Penalty(problem.l2, 0.0, factors)
        rows = Rows(Z.shape, problem.rows.workers, np.ascontiguousarray(Z))
        rows.scan()
        return problem.on(rows, penalty)

    def _solve(self, narrow: LinearProblem, start: Array | None) -> Array:
        kind: type[Solver] = dual.DualNewton if dual.suits(narrow) else HessianNewton
        inner = (kind if hessian_passes(narrow) < 500 else ConjugateNewton)(narrow, self.options)
        inner.start(start)
        for _ in range(100):
            inner = inner.successor()
            inner.run_pass()
            assert inner.sweep is not None
            drop = narrow.null_value - narrow.total(inner.w, inner.sweep.value)
            if inner.idle or inner.estimate <= max(self.options.tol / 10, EPS**2) * drop:
                break
        return inner.w


def _ridge(problem: LinearProblem, Z: Array) -> Array | None:
    """Least squares on the columns Z in closed form, or None if rounding would spoil it."""
    n, weights = problem.n, problem.fixed_bends.h
    A = np.concatenate([Z, problem.terms.less_offsets()], axis=1)
    means = weights[:, 0] @ A * (problem.fit_intercept / n)
    A -= means
    A *= np.sqrt(weights)
    products = interruptibly(lambda: A.T @ A, A.size * n / 40)
    products.flat[:: len(products) + 1] += n * problem.l2
    z, weak = solve(products[:-1, :-1], products[-1, :-1])
    return None if weak else np.append(z, means[-1] - means[:-1] @ z)[:, None]
