"""An L1 penalty or bounds: coordinate descent on a working set of columns, with no Hessian."""

import math
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._input.options import Options
from sagopt._memory import TooLargeError
from sagopt._methods.base import Solver
from sagopt._methods.costs import descent_work
from sagopt._methods.newton.base import Newton, first_reach
from sagopt._methods.newton.careful import CarefulNewton
from sagopt._methods.newton.exact import exact_step, exact_work
from sagopt._methods.newton.model import WorkingModel
from sagopt._methods.paths.opening import opening
from sagopt._problem.bends import Bends
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import Sweep

FEWEST_NEW = 100  # columns that may join, however few are in use; more may if more are
NEARLY = 0.9  # a column whose pull is this share of its penalty may join before the step is over
# The sweeps stop when one gains a share of the first one's fall that lies between these.
ROUGH, FINE = 1e-2, 1e-4
SPARE = 8  # each fetch reads all of X, so it brings this many times the columns that are wanted


def room_for_new(n: int, used: int) -> int:
    """How many columns may join a working set at once."""
    return max(min(FEWEST_NEW, n // 2 + 1), used)


class CoordinateNewton(Newton):
    name = "newton-cd"
    saved = (*Newton.saved, "first")
    patience = 4

    def __init__(self, problem: LinearProblem, options: Options) -> None:
        super().__init__(problem, options)
        self.first = math.nan  # the fall that the first step promised
        self.trend: tuple[Array, Array] | None = None  # the last two solutions of a path
        self.crowded = False  # the columns do not fit in memory

    def carry_on(self, earlier: list[Solver]) -> None:
        super().carry_on(earlier)
        if self.stride:
            first, last = earlier[-2:]
            self.trend = first.w, last.w

    def successor(self) -> Solver:
        if self.crowded or self.struggling:
            self.objective.forget()
        if self.crowded:
            from sagopt._methods.point_saga import PointSaga  # it imports Newton, to hand over to

            return self.hand_over(PointSaga)
        return self.hand_over(CarefulNewton, self.method) if self.struggling else self

    def run_pass(self) -> None:
        problem, options = self.objective, self.options
        fresh = options.method == "auto" and self.w is problem.null and not self.passes
        if self.sweep is not None and self.sweep.slopes is None:  # as the opening leaves it
            problem.forget()
        try:
            if fresh and (sweep := opening(problem, options.tol)) is not None:
                self.w, self.sweep, self.estimate = sweep.w, sweep, self.estimate_at(sweep)
            else:
                super().run_pass()
        except TooLargeError:
            if options.method != "auto" or problem.penalty.options:
                raise
            self.crowded = True

    def times(self, x: Array) -> Array:
        return self.objective.store.times(x)

    def direction(self, here: Sweep, bends: Bends) -> Array:
        problem, x = self.objective, here.w[:-1]
        columns, growing = self._working_set(here)
        step = problem.zeros()
        if growing:  # new columns can reach rows on which the models have not been tried
            self.reach = min(self.reach, first_reach(problem))
        if not columns.size:
            return problem.settled(here.w) - here.w
        assert here.slopes is not None
        trend, self.trend, start = self.trend, None, x[columns]
        entries = float(problem.store.lengths[columns].sum()) * problem.K
        if exact_work(problem, columns) < descent_work(entries):
            move, self.weak = exact_step(problem, columns, bends, here.slopes, start)
            step[columns], step[-1] = move[:-1], move[-1]
            problem.n_passes += entries / (problem.n * problem.rows.work(problem.K))
            return step
        model, guess = WorkingModel(problem, here, bends, columns), None
        if trend is not None:  # go on along the line through them. An entry stops at zero
            guess = start + self.stride * (trend[1][columns] - trend[0][columns])
            guess = model.penalty.project(guess * (guess * start > 0))
        fall = model.begin(guess)
        self.first = self.first if self.first > 0 else fall
        model.finish(ROUGH if growing else self._share(here, fall, guess is not None))
        self.weak = model.weak
        step[columns], step[-1] = model.x.T - start, model.intercept_step()
        problem.n_passes += model.passes
        return step

    def _share(self, here: Sweep, fall: float, guessed: bool) -> float:
        """The share of the model's fall below which a sweep is not worthwhile."""
        problem = self.objective
        drop = problem.null_value - problem.total(here.w, here.value)
        scale = max(problem.n * drop, fall) if drop == drop else self.first
        if not fall > 1e-30 * scale:
            return 1.0  # it is rounding
        # The next Newton step will square this one's error, unless this one can be the last.
        share = 0.0 if problem.quadratic or guessed else fall / scale
        # Nor need it go far beyond tol. With an L1 penalty the gap goes as the root of the error.
        left = self.options.tol * scale / (problem.n * self.estimate_at(here) or 1.0)
        enough = (left / 10) ** (2 if problem.l1 else 1) if left < 1 else 0.0
        return min(max(share, enough, FINE), ROUGH)

    def _working_set(self, here: Sweep) -> tuple[Array, bool]:
        """The columns for this step, and whether more want to join than there is room for."""
        problem, x = self.objective, here.w[:-1]
        penalty, pull = problem.penalty, here.pull
        used: Any
        close: Any
        if penalty.bounded:
            used = penalty.smooth(x)
            slope = pull + penalty.ridge * x + penalty.lasso * np.sign(x)
            blocked = np.where(slope > 0, x == penalty.lower, x == penalty.upper)
            excess = np.where(blocked, -math.inf, np.abs(slope) - penalty.lasso * (x == 0))
        else:
            used, excess = x != 0, np.abs(pull)
            excess -= penalty.lasso
            if penalty.options:
                used |= penalty.lasso == 0
        close = excess > (NEARLY - 1) * penalty.lasso
        if problem.K > 1:
            used, close, excess = used.any(axis=1), close.any(axis=1), excess.max(axis=1)
        used, excess = used.ravel(), excess.ravel()
        near = (close.ravel() > used).nonzero()[0]
        room = room_for_new(problem.n, int(np.count_nonzero(used)))
        growing = bool(np.count_nonzero(excess[near] > 0) > room)
        if len(near) > room:
            gains = excess[near] / np.sqrt(problem.spreads[near, 0])
            near = near[np.argpartition(-gains, room)]
        used[near[:room]] = True
        columns = used.nonzero()[0]
        store = problem.store
        if (store.slots[columns] < 0).any():
            spare = min(problem.p - 1, SPARE * len(columns))
            used[np.argpartition(-excess, spare)[:spare]] = True
            store.fetch(np.flatnonzero(used))
        return columns, growing
