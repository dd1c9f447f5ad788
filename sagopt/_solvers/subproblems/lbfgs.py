"""Many columns, and rows that are far away: the limited-memory BFGS model (Liu and Nocedal 1989).

Under L1 or bounds each step keeps to one orthant, as in OWL-QN (Andrew and Gao 2007).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._linalg import cg
from sagopt._problem.risk import Point
from sagopt._solvers.subproblems.base import Direction, NewtonState, Subproblem


@dataclass(eq=False)
class Memory:
    """The latest centred steps s, and the changes y that they made in the risk's gradient."""

    s: Array
    y: Array
    count: int = 0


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
        q, used, size = g.copy(), [], len(memory.s)
        for index in range(memory.count - 1, max(memory.count - size, 0) - 1, -1):
            s, y = memory.s[index % size] * free, memory.y[index % size] * free
            y[:-1] += self.problem.penalty.ridge * s[:-1]
            if (sy := dot(s, y)) > 0:
                alpha = dot(s, q) / sy
                q -= alpha * y
                used.append((s, y, sy, alpha))
        r = precondition(q) * free
        if used:
            _, y, sy, _ = used[0]
            r *= sy / dot(y, precondition(y))
        for s, y, sy, alpha in reversed(used):
            r += (alpha - dot(y, r) / sy) * s
        return r

    def _preconditioner(self, state: NewtonState) -> cg.Operator:
        """The first matrix of the recursion: the Hessian's diagonal, about the weighted means."""
        fit_intercept = self.risk.columns.fit_intercept
        sums, squares = self.risk.hessian_moments(state.center, state.damping)
        means, diagonal = cg.eliminate_intercept(sums, squares, fit_intercept)
        diagonal = np.vstack([diagonal + self.problem.penalty.ridge, squares[-1]])
        diagonal[diagonal == 0] = 1
        diagonal[-1] *= fit_intercept
        return cg.preconditioner(means, diagonal)

    def observe(self, state: NewtonState, points: list[Point], t: float) -> None:
        memory, here, there = state.memory, points[0], points[-1]
        slot, memory.count = memory.count % len(memory.s), memory.count + 1
        memory.s[slot] = self.risk.columns.to_centered(there.w - here.w)
        memory.y[slot] = there.gradient - here.gradient
        memory.y[slot, -1] *= self.risk.columns.fit_intercept

    def blank_memory(self) -> Memory:
        shape = self.risk.p + 1, self.risk.K
        size = int(np.clip(2**24 // (shape[0] * shape[1]), 5, 30))
        return Memory(np.zeros((size, *shape)), np.zeros((size, *shape)))

    def is_valid(self, memory: Memory) -> bool:
        return memory.count >= 0

    def inherit(self, state: NewtonState, last: Any, memory: Memory) -> None:
        """What was learnt of the loss's curvature still holds, and saves about half the rounds."""
        state.memory = memory
