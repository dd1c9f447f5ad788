"""The outer loop: the rows' curvatures, a step, and a search along it that needs no pass over X."""

import math
from abc import abstractmethod

import numpy as np

from sagopt._arrays import EPS, Array, dot, largest, nonzero_lines
from sagopt._input.options import Options
from sagopt._kernels import core
from sagopt._methods.base import Solver
from sagopt._problem.bends import Bends
from sagopt._problem.line import line_minimum
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import Sweep
from sagopt._problem.terms import Point


def first_reach(problem: LinearProblem) -> float:
    """How far a row on a steep and straight part of its loss may ask to move.

    Six is most of the way down a logistic curve. Other losses count in the units of their targets.
    """
    if problem.loss.quadratic:
        return math.inf
    return 6 * (1.0 if problem.loss.unitless else problem.terms.y[problem.sample].std() or 1.0)


class Newton(Solver):
    """Where a loss is flat its curvature says nothing, so two floors keep the step in range."""

    method = "newton"
    saved = (*Solver.saved, "idle", "best", "fall", "reach", "secants", "misfit")
    objective: LinearProblem
    overwrites = False
    check_every = 10
    settles = True  # the intercept before each sweep, so that a check needs no second one
    patience = 3  # idle passes after which this step has done what it can

    def __init__(self, problem: LinearProblem, options: Options) -> None:
        super().__init__(problem, options)
        self.best = math.inf  # the estimate at the last sign of progress
        self.fall = math.inf  # of the objective, in the last pass
        self.reach = first_reach(problem)
        self.secants = np.zeros((problem.n, 1))  # mean curvatures over a step that was too long
        self.misfit = 0.0 if problem.quadratic else 1.0  # the last model's error in the slope
        self.weak = False  # the last step was found in a way that can leave a slow crawl
        self.stride = 0.0  # along a path, this step over the last one
        self.previous: Solver | None = None  # and the solver that the last one began from

    @abstractmethod
    def direction(self, here: Sweep, bends: Bends) -> Array:
        """The step to the minimiser of the quadratic model, or near enough."""

    def times(self, x: Array) -> Array:
        return self.objective.rows.times(x)

    def check_restored(self) -> bool:
        return bool(self.reach > 0 and self.secants.min() >= 0)

    def start(self, w: Array | None) -> None:
        problem = self.objective
        self.w = problem.null
        if w is None or not np.isfinite(w).all():
            return
        w = problem.settled(problem.feasible(w))
        if problem.total(w, problem.mean_loss(w)) <= problem.null_value:
            self.w = w
            return
        way = w - self.w  # a method that failed may hand over a point far worse than the null
        slope = problem.along(self.w, way)
        t = line_minimum(
            lambda t: slope(t) + problem.slope(self.w + t * way, way), limit=1.0, accuracy=1e-3
        )
        self.w = problem.feasible(self.w + t * way)

    def carry_on(self, earlier: list[Solver]) -> None:
        last = earlier[-1]
        self.w, self.settles, self.stride = last.w, True, _stride(earlier, self.objective)
        if last.sweep is not None and last.sweep.w is last.w:
            self.sweep = last.sweep
        if isinstance(last, Newton):
            self.reach, self.secants = max(self.reach, last.reach), last.secants
        if self.stride and not self.objective.quadratic:
            self.previous = earlier[-2]

    def predictions(self, w: Array) -> Array:
        self.objective.multiply(w[:-1], self.times)
        return self.objective.predictions(w)

    def measure(self, w: Array) -> Sweep:
        problem = self.objective
        problem.multiply(w[:-1], self.times)
        return problem.null_sweep if w is problem.null else problem.sweep(w)

    def run_pass(self) -> None:
        problem, here = self.objective, self.sweep
        if here is None or here.slopes is None:
            here = self.measure(self.w)
        assert here.slopes is not None
        u = self.predictions(here.w)
        bends = self._bends(self._midway(problem.point(here.w)), here.slopes)
        step = self.direction(here, bends)
        if not math.isfinite(dot(step, step)) and not np.isfinite(step).all():
            self.sweep, self.struggling = here, True
            return
        t, w = self._search(here, u, step)
        if self.settles:
            problem.multiply(w[:-1], self.times)
            w = problem.settled(w)
        self.w = w
        there = self.sweep = self.measure(w)
        self.estimate = self.estimate_at(there)
        if self.estimate < self.best / 2 and not self.weak:
            self.idle, self.best, self.fall = 0, self.estimate, math.inf
            return

        before, after = (problem.total(s.w, s.value) for s in (here, there))
        if problem.has_value:
            fell = before - after > 10 * EPS * abs(before)
        else:
            fell = bool(t * largest(step) > 1e-10 * largest(here.w))
        crawls = self.weak and t >= 1 and not before - after < 0.7 * self.fall
        self.fall = before - after
        if self.estimate < self.best / 2 or (fell and not crawls):
            self.idle, self.best = 0, min(self.best, self.estimate)
        else:
            self.idle += 1
        self.struggling |= self.idle >= self.patience

    def _midway(self, point: Point) -> Point:
        """Where to take the curvatures. Half way along a path's step they are right on average."""
        previous, self.previous = self.previous, None
        if previous is None:
            return point
        assert isinstance(previous.objective, LinearProblem)
        midway = point.u - previous.objective.predictions(previous.w)
        midway *= self.stride / 2
        return Point(point.terms, np.add(midway, point.u, out=midway))

    def _bends(self, point: Point, slopes: Array) -> Bends:
        problem = self.objective
        if problem.quadratic:
            return problem.fixed_bends
        if problem.K == 1:
            h = point.curvatures.ravel()
            return Bends(core.floored(h, slopes.ravel(), self.reach, self.secants.ravel())[:, None])
        # A class that the row belongs to and does not expect gets the same floor.
        bends = Bends.at(problem.terms, point.u)
        assert bends.P is not None
        P = np.maximum(bends.P, -slopes / (self.reach * bends.h + 1e-300))
        return Bends(bends.h, P / P.sum(axis=1, keepdims=True))

    def _search(self, here: Sweep, u: Array, step: Array) -> tuple[float, Array]:
        """The length to take, and the point there. It also sets the floors for the next step."""
        problem, w = self.objective, here.w
        assert here.slopes is not None
        whole = problem.penalty_landing(w, step)
        v = self.predictions(whole) - u  # which the next sweep can use, if the whole step is taken
        if not (differenced := 1e-20 * dot(u, u) < dot(v, v) < math.inf):
            v = self.times(step[:-1]) + step[-1]
        # A difference of predictions is too rough for the slope itself, but not for its change.
        b_step = step[-1] + problem.at_center(step[:-1])
        first = dot(here.pull, step[:-1]) + here.gradient[-1] @ b_step
        error = first - dot(here.slopes, v) / problem.n
        penalty, x, move = problem.penalty, w[:-1], step[:-1]
        if penalty.kinked:  # few columns move
            moved = nonzero_lines(move)
            penalty, x, move = penalty.at(moved), x[moved], move[moved]
        first += penalty.slope(x, move)
        known: dict[float, float] = {}

        def derivatives(t: float) -> Array:
            if t == 1 and differenced:
                return problem.point(whole).slopes
            return problem.terms.derivatives(u + t * v)

        def slope(t: float) -> float:
            """On arriving at t, so that a step may end on a kink."""
            if t not in known:
                back = penalty.slope(x + move if t == 1 else x + t * move, -move)
                known[t] = float(dot(derivatives(t), v) / problem.n + error - back)
            return known[t]

        if not first < 0:
            t = 1.0 if abs(slope(1.0)) <= 4 * abs(first) else 0.0  # both are rounding
        elif slope(1.0) < 0.1 * first and not problem.penalty.kinked:
            t = first / min(first - slope(1.0), first / 2)  # by the secant, and at most 2
            if not abs(slope(t)) < -0.1 * first:
                # Far down a tail there is always more to gain, and the curvature is lost there.
                t = line_minimum(slope, limit=4.0 if problem.loss.unitless else 1e30, accuracy=0.1)
        elif slope(1.0) <= -1e-3 * first or slope(0.5) + slope(1.0) < 0:
            t = 1.0 if math.isfinite(slope(1.0)) else line_minimum(slope, limit=1, accuracy=0.1)
        else:
            t = line_minimum(slope, limit=1.0, accuracy=0.05 if problem.loss.unitless else 1e-3)
        landing = t, whole if t == 1 else problem.penalty_landing(w, t * step)
        if problem.quadratic:
            return landing
        self.misfit = abs(slope(1.0) / first) if first < -abs(slope(1.0)) else 1.0
        self.secants = 0.1 * self.secants if largest(self.secants) else self.secants
        if t >= 0.5:
            self.reach = min(self.reach * 8 * t, 1e300)
        elif t > 0 and -first > 1e3 * EPS * (abs(here.value) if problem.has_value else here.size):
            self.reach = min(self.reach, 4 * t * float(largest(v)))
            if problem.K == 1:
                secants = (derivatives(min(1.0, 4 * t)) - here.slopes) / (min(1.0, 4 * t) * v)
                self.secants = np.maximum(self.secants, np.where(np.isfinite(secants), secants, 0))
        return landing


def _stride(earlier: list[Solver], problem: LinearProblem) -> float:
    """This step of a path over the last one, or 0 if that says little about this."""
    if len(earlier) < 2:
        return 0.0
    first, last, now = (
        one.l1 or one.l2 for one in (earlier[-2].objective, earlier[-1].objective, problem)
    )
    ratio = (last - now) / (first - last) if first > last > now > last / 2 else 0.0
    return ratio if ratio < 3 else 0.0
