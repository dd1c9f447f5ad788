"""Conjugate gradients in the free coefficients, where the penalty is smooth.

The others stay on their kinks and bounds, as in Moré and Toraldo (1991).
"""

from collections.abc import Iterator

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._linalg import cg
from sagopt._penalty.base import Penalty

FORCING = 1e-4  # as in newton_cg.py, but the epochs have left only the slow directions
LONGEST = 500  # iterations
ROUNDS = 8  # of solving, and holding on their kinks the coefficients that went past them
SMALL = 0.1  # an iteration that gains this part of what makes an epoch worthwhile is the last


class ProjectedCG:
    """The model has this `gradient` at x, and a Hessian of so many `rows` that `times` applies.

    The intercept drops out at the columns' `means`, and leaves this `diagonal`. `goal` is twice the
    decrease at which an epoch of coordinate descent stops being worthwhile.
    """

    def __init__(
        self,
        times: cg.Operator,
        means: Array,
        diagonal: Array,
        rows: int,
        penalty: Penalty,
        x: Array,
        gradient: Array,
        goal: float,
    ) -> None:
        self.times, self.means, self.penalty, self.x, self.goal = times, means, penalty, x, goal
        self.diagonal = cg.mixed_diagonal(diagonal, penalty.ridge, rows)
        self.signs, self.free = np.sign(x), penalty.free_set(x)
        self.residual = np.zeros_like(gradient)
        self.residual[:-1] = means * gradient[-1] - gradient[:-1] - penalty.gradient(x, self.signs)
        self.was_truncated = False
        self.products = 0

    def truncated_point(self) -> Array:
        """Go on until changes of sign cost more than an iteration gains. It heeds no bound.

        Along dependent columns the model falls without end, and only such a change stops it.
        """
        return self._solve(self.x, self.free, truncate=True)

    def projected_points(self) -> Iterator[Array]:
        """Feasible points that may be lower than x, for when many coefficients must leave."""
        x, free = self.x, self.free
        z = first = self._solve(x, free)
        for _ in range(ROUNDS):
            if not (passed := self._project(z) != z).any():
                break
            free = free & ~passed
            z = self._solve(self._project(z), free)
        yield self._project(z)
        for t in 0.25 ** np.arange(6):
            yield self._project(x + t * (first - x))

    def _project(self, z: Array) -> Array:
        return self.penalty.project(z, self.signs)

    def _times(self, v: Array) -> Array:
        self.products += 1
        out = self.times(v)
        if self.penalty.l2:
            out[:-1] += self.penalty.ridge * v[:-1]
        return out

    def _solve(self, start: Array, free: Array, truncate: bool = False) -> Array:
        step, residual = np.zeros_like(self.residual), self.residual.copy()
        if start is not self.x:
            move = start - self.x
            residual -= self._times(np.vstack([move, -(self.means * move).sum(axis=0)]))
        precondition = cg.preconditioner(self.means, np.vstack([self.diagonal * free, step[-1]]))
        # Twice what the true penalty adds to the smooth one, for each unit past a kink.
        slope_jumps = -4 * self.penalty.gradient(0 * start, self.signs)
        gained, lost, z = 0.0, 0.0, start
        for it in cg.conjugate_gradients(self._times, precondition, step, residual):
            if truncate:
                z, last = start + step[:-1], z
                lost, before = dot(slope_jumps, z * (z * self.signs < 0)), lost
                if lost - before > it.gain:
                    self.was_truncated = True
                    return last
            gained += it.gain
            is_small = it.number * it.gain < FORCING * gained or it.gain < SMALL * self.goal
            if is_small or it.number >= LONGEST:
                break
        return start + step[:-1]
