"""Ridge regression of many targets: one factorisation, and a solve with many right-hand sides."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from sagopt._arrays import Array
from sagopt._certify.gap import estimate_at
from sagopt._design.by_rows import RowDesign
from sagopt._design.row_space import RowSpace
from sagopt._input.options import Options
from sagopt._linalg.dense import cholesky, copied, product
from sagopt._memory import has_room
from sagopt._problem.local import LocalRisk
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Point
from sagopt._solvers.base import Outcome, Solver, SolverState
from sagopt._solvers.costs import pass_work, point_saga_passes


def pays(risk: LocalRisk, l2: float, fits: int) -> bool:
    """Whether one factorisation fits in memory, and is cheaper than so many iterative fits."""
    n, p, size, design = risk.n, risk.p, min(risk.n, risk.p), risk.design
    gram = n * design.gram_work if p <= n else n * n * (design.row_work + n) / 40
    iterative = fits * point_saga_passes(risk, l2) * pass_work(risk)
    return gram + size**3 / 80 < iterative and has_room(6 * 8 * size**2)


class Sums(NamedTuple):
    """What a `Point` holds, with a last axis for the targets."""

    w: Array
    value: Array
    gradient: Array
    size: Array


class Ridges:
    """Least squares of each column of Y on a design."""

    def __init__(self, design: RowDesign, Y: Array) -> None:
        self.design, self.Y = design, Y
        self.weights = np.ones(design.n) if design.weights is None else design.weights
        self.space = RowSpace.of(design, 1.0) if design.p > design.n else None
        self.narrow = design if self.space is None else self.space.design
        self.levels = np.zeros(Y.shape[1])
        for _ in range(2 * design.fit_intercept):  # the second makes a constant's mean exact
            self.levels += np.einsum("i,ik->k", self.weights, Y - self.levels) / design.n
        self.null = self._measure(self.narrow, None)

    def solve(self, l2s: Array) -> Sums:
        """Each target under its own l2. A solution is only rough if rounding swamps that."""
        narrow, p = self.narrow, self.narrow.p
        size, w = p + narrow.fit_intercept, np.zeros((p + 1, len(l2s)))
        for l2 in np.unique(l2s):
            H, these = copied(narrow.gram[:size, :size]), l2s == l2
            H[range(p), range(p)] += l2
            w[:size, these] = -lapack.dpotrs(cholesky(H)[0], self.null.gradient[:size, these], 1)[0]
        w = narrow.to_raw(w)
        sums = self._measure(self.design, w if self.space is None else self.space.lift(w))
        # Small residuals are differences of the targets, and round as those do.
        return sums._replace(size=np.maximum(sums.size, self.null.size))

    def _measure(self, design: RowDesign, w: Array | None) -> Sums:
        """At w or at zero, for the targets less their `levels`, from one visit to the rows."""
        n, count = self.Y.shape
        gradient, (value, size) = np.zeros((design.p + 1, count)), np.zeros((2, count))
        b = 0.0 if w is None else w[-1] + np.einsum("j,jk->k", design.large_means[:, 0], w[:-1])
        for piece, block in design.blocks(count):
            residuals = self.levels - self.Y[piece] + b
            if w is not None:
                residuals += block @ w[:-1] if sp.issparse(block) else product(block, w[:-1])
            r = residuals if design.weights is None else residuals * self.weights[piece, None]
            value += np.einsum("ik,ik->k", r, residuals)
            size += np.einsum("ik,ik->k", r, r)
            gradient[:-1] += block.T @ r if sp.issparse(block) else product(block.T, r)
            gradient[-1] += r.sum(axis=0)
        w = np.zeros_like(gradient) if w is None else w
        w[-1] += self.levels
        gradient *= 1 / n
        return Sums(w, value / (2 * n), design.center_sums(gradient), size / n)


class Presolved(Solver[SolverState]):
    """Its one step goes to a point that `Ridges` has found, so that the pass loop can prove it."""

    name, method = "ridges", "newton"

    def __init__(self, problem: Problem, options: Options, solution: Point) -> None:
        super().__init__(problem, options)
        self.solution = solution

    def blank(self) -> SolverState:
        return SolverState(w=self.problem.null.w)

    def init(self, w: Array | None) -> SolverState:
        return self.blank()

    def step(self, state: SolverState) -> Outcome:
        state.w, state.point = self.solution.w, self.solution
        state.estimate = estimate_at(self.problem, self.solution)
        return Outcome.STUCK
