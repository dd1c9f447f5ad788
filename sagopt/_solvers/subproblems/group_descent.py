"""Minimise the quadratic model under the group lasso, by products with the Hessian alone.

A proximal gradient step decides which groups are zero. The penalty is smooth in the others, which
then take a truncated Newton step, as in the two-phase method of Curtis, Dai and Robinson (2022).
"""

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._datafit.curvature import Curvature
from sagopt._design.by_columns import ColumnDesign
from sagopt._linalg import cg
from sagopt._penalty.group_lasso import GroupLasso

LONGEST = 30  # pairs of steps, so that the pass loop keeps control
ITERATIONS, FORCING = 200, 1e-2  # at most so many of CG, until this part of its residual is left


class GroupDescent:
    """It stands in for `CoordinateDescent`. `gradient` is the model's at x, and is centred."""

    ill_conditioned = False

    def __init__(
        self,
        design: ColumnDesign,
        penalty: GroupLasso,
        curvature: Curvature,
        x: Array,
        derivatives: Array,
    ) -> None:
        self.design, self.penalty, self.curvature, self.start = design, penalty, curvature, x
        self.x, self.b = x, np.zeros(x.shape[1])
        self.gradient = design.rmatvec(derivatives) / design.n
        sums, squares = design.column_moments(curvature.diagonal() / design.n)
        self.means, diagonal = cg.eliminate_intercept(sums, squares, design.fit_intercept)
        self.diagonal = np.vstack([diagonal, squares[-1] * design.fit_intercept])
        self.lipschitz = 1.0  # a bound on the Hessian along the proximal steps, over its diagonal
        self.damping = 0.0  # the part of that diagonal which the Newton steps add to it
        self.work = 0.0

    def step(self) -> Array:
        """From where it began, in these columns and the intercept."""
        return self.design.to_raw(np.vstack([self.x - self.start, self.b]))

    def finish(self, first: float, forcing: float) -> None:
        """Go on until a proximal step gains less than `forcing` times what the `first` one did."""
        for _ in range(LONGEST if first > 0 else 0):
            self._newton_step()
            if not self.epoch() > forcing * first:
                return

    def epoch(self) -> float:
        """A proximal gradient step. Returns about twice the decrease, for the summed loss."""
        metric = np.where(self.diagonal > 0, self.diagonal, np.inf)
        r, scales = self.gradient[:-1] - self.means * self.gradient[-1], self.diagonal[:-1] + 1e-300
        for _ in range(30):
            move = self.penalty.prox(self.x, r, self.lipschitz * scales) - self.x
            b = -self.gradient[-1] / (self.lipschitz * metric[-1])
            step = np.vstack([move, b - (self.means * move).sum(axis=0)])
            size = dot(scales * move, move) + dot(self.diagonal[-1] * b, b)
            curved = self._times(self.design, step)
            if not dot(step, curved) > 1.5 * self.lipschitz * size:
                self._move(step, curved)
                return float(self.design.n * self.lipschitz**2 * size)
            self.lipschitz = dot(step, curved) / size
        return 0.0

    def _times(self, design: ColumnDesign, v: Array) -> Array:
        self.work += 2 * design.n * design.row_work * v.shape[1]
        return design.rmatvec(self.curvature.times(design.matvec(v))) * (1 / design.n)

    def _move(self, step: Array, curved: Array) -> None:
        self.x, self.b = self.x + step[:-1], self.b + step[-1]
        self.gradient = self.gradient + curved

    def _newton_step(self) -> None:
        """Groups that it would turn round go to zero. If that does not help, it is shortened."""
        if not (free := np.flatnonzero(self.penalty.free_set(self.x)[:, 0])).size:
            return
        full = np.zeros(self.gradient.shape)
        full[np.append(free, self.design.p)] = self._newton_direction(free)
        for length in 0.25 ** np.arange(5):
            step = length * full
            step[:-1] = (move := self.penalty.project(self.x + step[:-1], self.x) - self.x)
            step[-1] -= (self.means * (move - length * full[:-1])).sum(axis=0)
            curved = self._times(self.design, step)
            if dot(self.gradient + curved / 2, step) + self.penalty.rise(self.x, move) < 0:
                self._move(step, curved)
                break
        self.damping = self.damping / 10 if length == 1 else max(self.damping, 1e-3) / length

    def _newton_direction(self, free: Array) -> Array:
        design, penalty, x = self.design.take(free), self.penalty.take(free), self.x[free]
        places = np.append(free, self.design.p)
        bend, diagonal, means = penalty.hessian_times(x), self.diagonal[places], self.means[free]
        damping = self.damping * diagonal[:-1]

        def times(v: Array) -> Array:
            out = self._times(design, v)
            out[:-1] += bend(v[:-1]) + damping * v[:-1]
            return out

        residual = -self.gradient[places]
        residual[:-1] -= penalty.gradient(x, np.sign(x))
        step = np.zeros_like(residual)
        precondition = _preconditioner(means, diagonal, damping, penalty, x)
        for it in cg.conjugate_gradients(times, precondition, step, residual):
            if it.residual < FORCING or it.number >= ITERATIONS:
                break
        return step


def _preconditioner(
    means: Array, diagonal: Array, extra: Array, penalty: GroupLasso, x: Array
) -> cg.Operator:
    """The inverse of the loss's diagonal plus the penalty's Hessian, by Sherman and Morrison."""
    d, v = penalty.curvatures(x)
    inverse = 1 / (diagonal[:-1] + extra + d + 1e-300)
    b_inverse = 1 / np.where(diagonal[-1] > 0, diagonal[-1], np.inf)
    solved = inverse * v / np.maximum(1 - penalty.sums(inverse * v * v), 1e-12)[penalty.groups]

    def precondition(r: Array) -> Array:
        z = inverse * (r[:-1] - means * r[-1])
        z += solved * penalty.sums(v * z)[penalty.groups]
        return np.vstack([z, b_inverse * r[-1] - (means * z).sum(axis=0)])

    return precondition
