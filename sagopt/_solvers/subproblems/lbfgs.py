"""Many columns, and rows that are far away: the limited-memory BFGS model (Liu and Nocedal 1989).

Under L1 or bounds each step keeps to one orthant, as in OWL-QN (Andrew and Gao 2007).
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._cached import cached_property
from sagopt._kernels import core
from sagopt._linalg import cg
from sagopt._linalg.kronecker import Kronecker
from sagopt._problem.risk import LinearRisk, Point
from sagopt._solvers.subproblems.base import Direction, NewtonState, Subproblem

# The squared gradient at which rounding in float32 may begin to show, over that of a row / n.
SINGLE_FLOOR = 2e-11


@dataclass(eq=False)
class Memory:
    """The latest centred steps, and the changes that they made in the smooth part's gradient."""

    steps: Array
    changes: Array
    count: int = 0
    sums: Array | None = None  # as in `Moments`, at some recent point
    in_float32: bool = True  # the steps still may be


class Lbfgs(Subproblem):
    name = method = "l-bfgs"
    patience = 60
    check_every = 40

    def solve(self, state: NewtonState) -> Direction:
        point, penalty, columns = state.center, self.problem.penalty, self.risk.columns
        x, g = point.x, point.gradient.copy()
        g[:-1] = penalty.min_subgradient(x, g[:-1])
        g[-1] *= columns.fit_intercept
        free = np.ones(g.shape, bool)
        free[:-1] = penalty.free_set(x) | (g[:-1] != 0)
        kept = step = -self._apply_inverse(state, g, free)
        orthant = np.where(x == 0, -g[:-1], x)
        for _ in range(0 if penalty.is_smooth else 60):
            kept = np.vstack([penalty.project(x + step[:-1], orthant) - x, step[-1]])
            if dot(kept, g) <= 0.1 * dot(step, g):
                break
            step /= 2
        return Direction(columns.to_raw(kept))

    def _apply_inverse(self, state: NewtonState, g: Array, free: Array) -> Array:
        """The two-loop recursion (Nocedal and Wright 2006, algorithm 7.4), on the free entries."""
        memory, precondition = state.memory, self._preconditioner(state)
        q, used, size, all_free = g.copy(), [], len(memory.steps), free.all()
        for index in range(memory.count - 1, max(memory.count - size, 0) - 1, -1):
            s, y = memory.steps[index % size], memory.changes[index % size]
            s, y = (s, y) if all_free else (s * free, y * free)
            if (sy := dot(s, y)) > 0:
                alpha = dot(s, q) / sy
                core.add_scaled(q, -alpha, y)
                used.append((s, y, sy, alpha))
        r = precondition(q) * free
        if used:
            _, y, sy, _ = used[0]
            r *= sy / dot(y, precondition(y))
        for s, y, sy, alpha in reversed(used):
            core.add_scaled(r, alpha - dot(y, r) / sy, s)
        return r

    def _preconditioner(self, state: NewtonState) -> cg.Operator:
        """The first matrix of the recursion. Under L1 or bounds it must be diagonal."""
        risk, memory, fit_intercept = self.risk, state.memory, self.risk.columns.fit_intercept
        if risk.has_gram and self.problem.penalty.is_smooth:
            # The curvatures change less and less, so they are measured at steps 1, 2, 4, 8, ...
            if memory.sums is None or memory.count.bit_count() == 1:
                memory.sums = self.risk_for(state).hessian_moments(state.center, state.damping).sums
            return self._kronecker.inverse(memory.sums)
        sums, squares = self.risk_for(state).hessian_moments(state.center, state.damping)
        means, diagonal = cg.eliminate_intercept(sums, squares, fit_intercept)
        diagonal = np.vstack([diagonal + self.problem.penalty.ridge, squares[-1]])
        diagonal[diagonal == 0] = 1
        diagonal[-1] *= fit_intercept
        return cg.preconditioner(means, diagonal)

    @cached_property
    def _kronecker(self) -> Kronecker:
        risk, problem = self.risk, self.problem
        typical = problem.typical_curvature / risk.K
        return Kronecker(risk.gram, problem.penalty.ridge, typical, risk.columns.fit_intercept)

    def risk_for(self, state: NewtonState) -> LinearRisk:
        return (state.memory.in_float32 and self.risk.rounded) or self.risk

    def observe(self, state: NewtonState, points: list[Point], t: float) -> None:
        memory, here, there, columns = state.memory, points[0], points[-1], self.risk.columns
        slot, memory.count = memory.count % len(memory.steps), memory.count + 1
        s, y = memory.steps[slot], memory.changes[slot]
        s[:], y[:] = columns.to_centered(there.w - here.w), there.gradient - here.gradient
        y[:-1] += self.problem.penalty.ridge * s[:-1]
        y[-1] *= columns.fit_intercept
        if there.risk is not self.risk and (state.idle_steps or self._nears_rounding(there)):
            memory.in_float32, state.point, state.least_value = False, None, math.inf

    def _nears_rounding(self, point: Point) -> bool:
        g, risk = self.problem.penalty.min_subgradient(point.x, point.gradient[:-1]), self.risk
        return not risk.n * dot(g, g) > SINGLE_FLOOR * point.size * risk.columns.variances.sum()

    def blank_memory(self) -> Memory:
        shape = self.risk.p + 1, self.risk.K
        size = int(np.clip(2**24 // (shape[0] * shape[1]), 5, 30))
        return Memory(np.zeros((size, *shape)), np.zeros((size, *shape)))

    def is_valid(self, memory: Memory) -> bool:
        shape = memory.steps.shape[1:]
        return memory.count >= 0 and (memory.sums is None or memory.sums.shape == shape)

    def inherit(self, state: NewtonState, last: Any, memory: Memory) -> None:
        """What was learnt of the loss's curvature still holds, and saves about half the rounds."""
        change = self.problem.penalty.ridge - last.problem.penalty.ridge
        memory.changes[:, :-1] += change * memory.steps[:, :-1]
        state.memory = replace(memory, sums=None, in_float32=True)
