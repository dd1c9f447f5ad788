"""Minimise the quadratic model on a working set by cyclic coordinate descent.

It converges slowly on correlated columns. So every few epochs there is a step of Anderson
extrapolation (Bertrand and Massias 2021), or a solve in the free coefficients once the epochs have
cost as much: by projected conjugate gradients, or by a Cholesky factor.
"""

import math

import numpy as np

from sagopt._arrays import Array, column_dots, dot, golden_fractions, nonzero_lines
from sagopt._cached import cached_property
from sagopt._datafit.coupled import CoupledCurvature
from sagopt._datafit.curvature import Curvature, class_pairs
from sagopt._design.by_columns import ColumnDesign, gram_work
from sagopt._kernels import core
from sagopt._penalty.base import Penalty
from sagopt._solvers import costs
from sagopt._solvers.quadratic_model import QuadraticModel
from sagopt._solvers.subproblems.projected_cg import ProjectedCG
from sagopt._threads.pool import slices

MEMORY = 5  # epochs between extrapolations
LONGEST = 300  # epochs in one step, so that the pass loop keeps control
CG_EPOCHS = 20  # about what a solve by conjugate gradients costs
TRUNCATIONS = 6  # solves cut short before a projected one, which costs about as much as they did


class CoordinateDescent:
    """Everything here is n times the mean, and arrays have one line for each class.

    `derivatives` holds those of the rows' models at `x`, with the intercept moved by `b`.
    """

    def __init__(
        self,
        design: ColumnDesign,
        penalty: Penalty,
        curvature: Curvature,
        x: Array,
        derivatives: Array,
    ) -> None:
        self.design, self.penalty, self.curvature, self.start = design, penalty, curvature, x
        self.table = penalty.table(design.p, scale=design.n)
        self.x, self.b, self.derivatives = x.T.copy(), np.zeros(x.shape[1]), derivatives.T.copy()
        self.h = np.ascontiguousarray(curvature.diagonal().T)
        self.uniform = len(self.h) == 1 and self.h.min() == self.h.max()
        self.sums, squares = design.stored_moments(self.h)
        self.totals = np.maximum(self.h.sum(axis=1), 1e-300)
        self.means = self.sums * (design.fit_intercept / self.totals[:, None])
        self.diagonal = np.maximum(squares - self.means * self.sums, 1e-12 * squares)
        # In the order given, neighbours are often correlated.
        self.order = np.argsort(golden_fractions(0, design.p)).astype(np.int64)
        # The work so far, and as of the last solve of each kind.
        self.work = self.work_at_cholesky = self.work_at_cg = 0.0
        self.truncations = 0  # since the last projected solve
        self.ill_conditioned = False

    def step(self) -> Array:
        """From where it began, in these columns and the intercept."""
        move, b = self.x.T - self.start, self.b
        if self.design.fit_intercept:
            b = b - self.derivatives.sum(axis=1) / self.totals if len(b) == 1 else b - b.mean()
        return np.vstack([move, b - column_dots(self.design.large_means, move)])

    def finish(self, first: float, forcing: float) -> None:
        """Go on until an epoch gains less than `forcing` times what the `first` one did."""
        last, goal = first, forcing * first
        for left in range(LONGEST // MEMORY, -1, -1):
            if not last > goal:
                return
            free = self.order[self.penalty.free_set(self.x.T)[self.order].any(axis=1)]
            # At the end, what the rest would cost at this rate is the better guide.
            ahead = 1 + (last > 1e4 * goal) if left else _ratio_left(first, last, goal)
            if (self.work - self.work_at_cholesky) * ahead > self._cholesky_work(free):
                self._solve_by_cholesky(np.sort(free))
            elif free.size and self.work - self.work_at_cg > CG_EPOCHS * self._product_work(free):
                self._solve_by_cg(np.sort(free), goal)
            else:
                self._extrapolate(free, goal)
            last = self.epoch()
            goal = max(goal, forcing * last)

    def epoch(self, orders: list[Array] | None = None) -> float:
        """Visit all the columns, or some for each class. Returns about twice the decrease."""
        orders = orders or [self.order] * len(self.x)
        if isinstance(self.curvature, CoupledCurvature):
            return self._descend_coupled(self.curvature, orders[0])
        if self.curvature.P is None:
            return self._descend(0, orders[0])
        # What one class gains the others lose, each in proportion to its probability. A class
        # hears of the earlier ones before its turn, and of the later ones at the end.
        P, others = self._probabilities
        self.work += 10 * P.size
        decrease, gains, earlier = 0.0, np.zeros_like(P), np.zeros(self.design.n)
        for k, derivatives in enumerate(self.derivatives):
            derivatives -= P[k] * earlier
            gains[k] = derivatives
            decrease += self._descend(k, orders[k])
            shift = -derivatives.sum() / self.totals[k] * self.design.fit_intercept
            self.b[k] += shift
            derivatives += shift * self.h[k]
            gains[k] = (derivatives - gains[k]) / others[k]
            earlier += gains[k]
        later = np.zeros(self.design.n)
        for k in reversed(range(len(P))):
            self.derivatives[k] -= P[k] * later
            later += gains[k]
        return decrease

    def _descend_coupled(self, curvature: CoupledCurvature, order: Array) -> float:
        """Descend on the diagonal, which is an upper bound, and then put the coupling back."""
        before, h = self.derivatives[0].copy(), self.h[0]
        decrease = self._descend(0, order)
        shift = -self.derivatives.sum() / self.totals[0] * self.design.fit_intercept
        self.b += shift
        self.derivatives += shift * h
        v = (self.derivatives[0] - before) / np.where(h > 0, h, np.inf)
        self.derivatives -= curvature.removed(v[:, None]).T
        self.work += 20 * len(h)
        return decrease

    @cached_property
    def _probabilities(self) -> tuple[Array, Array]:
        """Each class's, and the sums of the others'. One less them would cancel."""
        assert self.curvature.P is not None
        P = np.ascontiguousarray(self.curvature.P.T)
        others = np.full_like(P, 1e-300)
        others[1:] += P[:-1].cumsum(axis=0)
        others[:-1] += P[:0:-1].cumsum(axis=0)[::-1]
        return P, others

    def _descend(self, k: int, order: Array) -> float:
        design, derivatives = self.design, self.derivatives[k]
        decrease, total = 0.0, float(derivatives.sum())
        work = 2 * float(design.counts[order].sum()) + 20 * len(order)
        self.work += work
        for piece in slices(0, len(order), work / max(len(order), 1) + 1):
            total, more = core.descend_columns(
                *(design.store.lines.kernel, design.slots, order[piece], self.h[k]),
                *(self.sums[k], self.means[k], self.diagonal[k], self.table),
                *(self.x[k], derivatives, total, self.uniform),
            )
            decrease += more
        return decrease

    def _extrapolate(self, free: Array, goal: float) -> None:
        """Anderson's method: the combination of some iterates whose changes cancel best."""
        points = [self.x.copy()]
        orders = [free[own] for own in self.penalty.free_set(self.x.T).T[:, free]]
        for _ in range(MEMORY):
            if self.epoch(orders) <= goal / 2:
                return
            points.append(self.x.copy())
        stack = np.array(points).reshape(MEMORY + 1, -1)
        changes = np.diff(stack, axis=0) * np.sqrt(self.diagonal.ravel())
        gram = np.einsum("ij,kj->ik", changes, changes)
        gram.flat[:: MEMORY + 1] += 1e-12 * gram.trace() + 1e-300
        weights = np.linalg.solve(gram, np.ones(MEMORY))
        move = np.einsum("i,ij->j", weights / weights.sum(), stack[1:] - stack[-1])
        x = self.x.T
        moved = x + move.reshape(self.x.shape).T * self.penalty.free_set(x)
        self._try(self.penalty.project(moved, signs=x).T)

    def _try(self, x: Array, shift: Array | None = None) -> bool:
        """Move to x, and b by `shift`, if the model is lower there."""
        change = np.ascontiguousarray((x - self.x).T)
        if not ((moved := nonzero_lines(change)).size and np.isfinite(x).all()):
            return False
        self.work += self._product_work(moved) / 2
        if shift is None:
            shift = -np.einsum("kj,jk->k", self.means, change)
        if len(x) == 1:
            shift -= self.design.fit_intercept * self.derivatives.sum() / self.totals
        v = self.design.stored_times(change) + shift
        curved = self.curvature.times(v)
        ridge, lasso = self.table[moved, :2].T
        old, new = self.x[:, moved], x[:, moved]
        rise = dot(self.derivatives.T + curved / 2, v)
        rise += (ridge / 2 * (new - old) * (new + old) + lasso * (np.abs(new) - np.abs(old))).sum()
        if not rise < 0:
            return False
        self.x, self.b = x.copy(), self.b + shift
        self.derivatives += curved.T
        return True

    def _product_work(self, columns: Array) -> float:
        return 2 * float(self.design.counts[columns].sum()) * len(self.x)

    def _cholesky_work(self, free: Array) -> float:
        n, K, count = self.design.n, len(self.x), len(free)
        if not (count and costs.fits_hessian(self.design.store.source, count, K)):
            return math.inf
        gram = n * gram_work(count, float(self.design.counts[free].sum()) / n)
        return gram * class_pairs(K) + costs.solve_work(count * K, smooth=False) * 0.6

    def _gradient(self, part: ColumnDesign) -> Array:
        return part.rmatvec(np.ascontiguousarray(self.derivatives.T)) / part.n

    def _solve_by_cholesky(self, free: Array) -> None:
        self.work_at_cholesky, x, K = self.work, self.x.copy(), len(self.x)
        part, penalty = self.design.take(free), self.penalty.take(free)
        w, model = (
            np.vstack([x[:, free].T, self.b]),
            QuadraticModel(part, K, self.curvature.hessian(part)),
        )
        step, self.ill_conditioned = model.minimize(penalty, w, self._gradient(part))
        x[:, free] = penalty.project(w[:-1] + step[:-1]).T
        # Each class's best intercept depends on the others.
        self._try(x, step[-1] - column_dots(part.center_left, step[:-1]) if K > 1 else None)

    def _solve_by_cg(self, free: Array, goal: float) -> None:
        x, n, part = self.x.copy(), self.design.n, self.design.take(free)
        start, means, diagonal = (a[:, free].T.copy() for a in (x, self.means, self.diagonal))
        means -= part.center_left
        hessian = part.hessian_operator(self.curvature).times, means, diagonal / n, n
        system = ProjectedCG(
            *hessian, self.penalty.take(free), start, self._gradient(part), goal / n
        )
        many_may_leave = len(free) > n or self.penalty.bounded or self.truncations >= TRUNCATIONS
        for z in system.projected_points() if many_may_leave else [system.truncated_point()]:
            x[:, free] = z.T
            if self._try(x):
                break
        self.work = self.work_at_cg = self.work + system.products * self._product_work(free)
        self.truncations = 0 if many_may_leave else self.truncations + system.was_truncated


def _ratio_left(first: float, last: float, goal: float) -> float:
    """How many times the work so far it would take for the epochs' gains to fall to the goal."""
    return math.log(last / goal) / math.log(max(first / last, 1.01)) if goal else 0.0
