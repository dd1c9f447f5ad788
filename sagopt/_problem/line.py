"""The objective along a step, for the line search."""

import math

from sagopt._arrays import EPS, Array
from sagopt._cached import cached_property
from sagopt._linalg.line_search import line_minimum
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Point


class Line:
    """The objective at start + t * step. `end` is the point at t = 1, if the caller has one."""

    def __init__(self, problem: Problem, start: Point, step: Array, end: Point | None = None):
        self.problem, self.start, self.end = problem, start, end
        self.segment, self.x, self.move = start.along(step, end), start.x, step[:-1]
        self._slopes: dict[float, float] = {}

    @cached_property
    def first_slope(self) -> float:
        return self.segment.first_slope + self.problem.penalty.slope(self.x, self.move)

    def slope(self, t: float, accuracy: float = 0.0) -> float:
        """On arriving at t, so that a step may end on a kink."""
        if t not in self._slopes:
            x = self.x + self.move if t == 1 else self.x + t * self.move
            back = self.problem.penalty.slope(x, -self.move)
            self._slopes[t] = self.segment.slope(t, accuracy) - back
        return self._slopes[t]

    def minimum(self, limit: float, accuracy: float) -> float:
        return line_minimum(lambda t: self.slope(t, accuracy), limit=limit, accuracy=accuracy)

    def wolfe_step(self) -> float:
        """A length at which the objective has fallen and its slope has mostly gone. 1 goes first.

        These are Wolfe's conditions (Nocedal and Wright 2006, section 3.1), told from slopes.
        """
        problem, first, last = self.problem, self.first_slope, self.slope(1.0)
        risk = problem.risk
        if not first < 0:
            return 1.0 if abs(last) <= 4 * abs(first) else 0.0  # both are rounding
        penalty = problem.penalty
        c2 = 0.9 if risk.is_remote else 0.1 if penalty.is_smooth else 0.5
        if last < c2 * first:  # too short
            room = math.inf if penalty.is_smooth else penalty.distance_to_kink(self.x, self.move)
            if room < 2:
                return 1.0
            t = first / min(first - last, first / 2)  # by the secant, and at most 2
            if abs(self.slope(t, 0.1)) < -0.1 * first:
                return t
            # Far down a tail there is always more to gain, and the curvature is lost there.
            may_run_off = risk.traits.unitless and (penalty.is_smooth or penalty.any_unconstrained)
            return self.minimum(min(room, 4.0 if may_run_off else 1e30), accuracy=0.1)
        if math.isfinite(last) and (last <= -1e-3 * first or self._has_sufficient_decrease()):
            return 1.0
        return self.minimum(1.0, accuracy=0.05 if risk.traits.unitless else 1e-3)

    def _has_sufficient_decrease(self) -> bool:
        """Armijo's condition at t = 1, from values if they come free and else by convexity."""
        problem = self.problem
        if problem.risk.is_remote and self.end is not None:
            before = problem.objective(self.start)
            if -self.first_slope > 1e3 * EPS * abs(before):
                return problem.objective(self.end) <= before + 0.1 * self.first_slope
        return self.slope(0.5, 0.1) + self.slope(1.0) < 0
