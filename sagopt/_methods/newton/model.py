"""The quadratic model of the mean loss on a working set, minimised by coordinate descent."""

import math

import numpy as np

from sagopt._arrays import Array, dot, golden_fractions
from sagopt._cached import cached_property
from sagopt._kernels import core
from sagopt._methods.newton.exact import exact_step, exact_work
from sagopt._methods.newton.free import SWEEPS, WARY, FreeModel
from sagopt._methods.quadratic import penalty_table
from sagopt._problem.bands import Bands
from sagopt._problem.bends import Bends
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import Sweep

MEMORY = 5  # sweeps between extrapolations, as in Bertrand and Massias (2021)
LONGEST = 300  # sweeps in one step, so that the pass loop keeps control


class WorkingModel:
    """Everything here is n times the mean, and arrays have one line for each class.

    `slopes` holds the derivatives of the rows' models at `x`, with the intercept at `b`.
    """

    def __init__(self, problem: LinearProblem, here: Sweep, bends: Bends, columns: Array) -> None:
        assert here.slopes is not None
        self.problem, self.bends, self.columns = problem, bends, columns
        self.bands = Bands(problem.store, columns, problem.K)
        self.penalty = problem.penalty.at(columns)
        self.table = penalty_table(self.penalty, len(columns), scale=problem.n)
        self.x, self.b = here.w[columns].T.copy(), np.zeros(problem.K)
        self.slopes = here.slopes.T.copy()
        self.h = np.ascontiguousarray(bends.diagonal().T)
        self.uniform = problem.quadratic and problem.terms.weights is None
        self.sums, squares = self.bands.moments(self.h)
        self.totals = np.maximum(self.h.sum(axis=1), 1e-300)
        self.means = self.sums * (problem.fit_intercept / self.totals[:, None])
        self.curvatures = np.maximum(squares - self.means * self.sums, 1e-12 * squares)
        # In the order given, neighbours are often correlated, and then descent crawls.
        self.order = np.argsort(golden_fractions(0, len(columns)))
        self.work = self.solved = 0.0  # so far, and as of the last exact solve
        self.iterated = 0.0  # and as of the last solve by conjugate gradients
        self.cut_short = 0  # of those solves, since the last bold one
        self.fall = self.last = 0.0  # from the guess, and in the first sweep
        self.weak = False

    @property
    def passes(self) -> float:
        return self.work / (self.problem.n * self.problem.rows.work(self.problem.K))

    def intercept_step(self) -> Array:
        if not self.problem.fit_intercept:
            return self.b
        step = self.b - self.slopes.sum(axis=1) / self.totals * (self.problem.K == 1)
        return step - step.mean() * (self.problem.K > 1)

    def begin(self, guess: Array | None) -> float:
        """Go to the guess if it is better, and sweep once. Returns twice the fall."""
        with self.bands.team():
            self.fall = 0.0 if guess is None else self._jump(guess.T)
            self.last = self._sweep([self.order] * len(self.x))
        return self.fall + self.last

    def finish(self, share: float) -> None:
        """Go on until a sweep gains less than this share of the first fall."""
        first, last = self.fall + self.last, self.last
        goal = share * first
        for left in range(LONGEST // MEMORY, -1, -1):
            if not last > goal:
                return
            active = self.order[self.penalty.smooth(self.x.T)[self.order].any(axis=1)]
            # At the end, what the rest would cost at this rate is the better guide.
            ahead = 1 + (last > 1e4 * goal) if left else _ratio_left(first, last, goal)
            if exact := (self.work - self.solved) * ahead > self._exact_work(active):
                self._solve_exactly(np.sort(active))
            with self.bands.team():
                if not exact:
                    self._accelerate(active, goal)
                last = self._sweep([self.order] * len(self.x))
            goal = max(goal, share * last)

    def _accelerate(self, active: Array, goal: float) -> None:
        if active.size and self.work - self.iterated > SWEEPS * self._product_work(active):
            self._solve_iteratively(self.bands.short_last(active), goal)
        else:
            self._extrapolate(active, goal)

    def _sweep(self, orders: list[Array]) -> float:
        """Visit some columns for each class. Returns about twice the fall in the model."""
        if self.bends.P is None:
            return self._descend(0, orders[0])
        # What one class gains the others lose, each in proportion to its probability. A class
        # hears of the earlier ones before its turn, and of the later ones at the end.
        P, others = self.chances
        self.work += 10 * P.size
        fall, gains, earlier = 0.0, np.zeros_like(P), np.zeros(self.problem.n)
        for k, slopes in enumerate(self.slopes):
            slopes -= P[k] * earlier
            gains[k] = slopes
            fall += self._descend(k, orders[k])
            shift = -slopes.sum() / self.totals[k] * self.problem.fit_intercept
            self.b[k] += shift
            slopes += shift * self.h[k]
            gains[k] = (slopes - gains[k]) / others[k]
            earlier += gains[k]
        later = np.zeros(self.problem.n)
        for k in reversed(range(len(P))):
            self.slopes[k] -= P[k] * later
            later += gains[k]
        return fall

    @cached_property
    def chances(self) -> tuple[Array, Array]:
        """Each class's probabilities, and the sums of the others'. One less them would cancel."""
        assert self.bends.P is not None
        P = np.ascontiguousarray(self.bends.P.T)
        others = np.full_like(P, 1e-300)
        others[1:] += P[:-1].cumsum(axis=0)
        others[:-1] += P[:0:-1].cumsum(axis=0)[::-1]
        return P, others

    def _descend(self, k: int, order: Array) -> float:
        bands, x, slopes = self.bands, self.x[k], self.slopes[k]
        fall, total = 0.0, float(slopes.sum())
        self.work += 2 * float(bands.lengths[order].sum()) + 20 * len(order)
        with bands.team() as team:
            for piece in bands.pieces(order, 2):
                total, more = core.descend_columns(
                    *(team, bands.lines.kernel, bands.cuts, order[piece], self.h[k]),
                    *(self.sums[k], self.means[k], self.curvatures[k], self.table, x, slopes),
                    *(total, self.uniform, bands.block_entries),
                )
                fall += more
        return fall

    def _extrapolate(self, active: Array, goal: float) -> None:
        """Anderson's method: the combination of some iterates whose changes cancel best."""
        points, keeps = [self.x.copy()], self.penalty.smooth(self.x.T).T
        orders = [active[own] for own in keeps[:, active]]
        for _ in range(MEMORY):
            if self._sweep(orders) <= goal / 2:
                return
            points.append(self.x.copy())
        stack = np.array(points).reshape(MEMORY + 1, -1)
        changes = np.diff(stack, axis=0) * np.sqrt(self.curvatures.ravel())
        gram = changes @ changes.T
        gram.flat[:: MEMORY + 1] += 1e-12 * gram.trace() + 1e-300
        shares = np.linalg.solve(gram, np.ones(MEMORY))
        x = self.x + ((shares / shares.sum()) @ (stack[1:] - stack[-1])).reshape(self.x.shape)
        keeps = self.penalty.smooth(self.x.T).T
        x = np.where(keeps, x * ((x * self.x > 0) | (self.table[:, 1] == 0)), self.x)
        self._jump(self.penalty.project(x.T).T)

    def _jump(self, x: Array, shift: Array | None = None) -> float:
        """Move to x, and b by `shift`, if the model is lower there. Returns twice the fall."""
        moved = np.flatnonzero((x != self.x).any(axis=0))
        if not (moved.size and np.isfinite(x).all()):
            return 0.0
        self.work += float(self.bands.lengths[moved].sum()) * len(x)
        change = (x - self.x).T[moved]
        v = self.bands.times(moved, change)
        if shift is None:
            shift = -(self.means[:, moved] * change.T).sum(axis=1)
        if len(x) == 1:
            shift -= self.problem.fit_intercept * self.slopes.sum() / self.totals
        v += shift
        bent = self.bends.times(v)
        ridge, lasso = self.table[moved, :2].T
        old, new = self.x[:, moved], x[:, moved]
        rise = dot(self.slopes.T + bent / 2, v)
        rise += (ridge / 2 * (new - old) * (new + old) + lasso * (np.abs(new) - np.abs(old))).sum()
        if not rise < 0:
            return 0.0
        self.x, self.b = x.copy(), self.b + shift
        self.slopes += bent.T
        return -2 * float(rise)

    def _exact_work(self, active: Array) -> float:
        return exact_work(self.problem, self.columns[active]) if active.size else math.inf

    def _solve_exactly(self, active: Array) -> None:
        """Coordinate descent crawls on correlated columns, and on more columns than rows."""
        self.solved, x = self.work, self.x.copy()
        slopes, start = np.ascontiguousarray(self.slopes.T), x[:, active].T
        step, self.weak = exact_step(self.problem, self.columns[active], self.bends, slopes, start)
        x[:, active] = self.penalty.at(active).project(start + step[:-1]).T
        self._jump(x, step[-1] if len(x) > 1 else None)  # each class's best b depends on the rest

    def _product_work(self, active: Array) -> float:
        return 2 * float(self.bands.lengths[active].sum()) * len(self.x)

    def _solve_iteratively(self, active: Array, goal: float) -> None:
        x, n, penalty = self.x.copy(), self.problem.n, self.penalty.at(active)
        start, means, curvatures = (a[:, active].T.copy() for a in (x, self.means, self.curvatures))
        pulls = self.bands.transposed_times(active, self.slopes.T) - means * self.slopes.sum(axis=1)
        hessian = self.bands, active, self.bends, means, curvatures
        scaled = penalty.under(n * penalty.l2, n * penalty.l1)
        model = FreeModel(*hessian, start, pulls, scaled, goal)
        many_may_leave = len(active) > n or penalty.bounded or self.cut_short >= WARY
        for z in model.bold_points() if many_may_leave else [model.wary_point()]:
            x[:, active] = z.T
            if self._jump(x):
                break
        self.work += model.products * self._product_work(active)
        self.iterated = self.work
        self.cut_short = 0 if many_may_leave else self.cut_short + model.cut_short


def _ratio_left(first: float, last: float, goal: float) -> float:
    """How many times the work so far it would take for the sweeps' gains to fall to the goal."""
    return math.log(last / goal) / math.log(max(first / last, 1.01)) if goal else 0.0
