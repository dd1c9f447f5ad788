"""The proximal Newton method (Lee, Sun and Saunders 2014). This is the only Newton loop.

A step minimises the penalty plus a quadratic model of the risk, and then searches along the way
there. A `Subproblem` does the minimising. With a smooth penalty this is line-search Newton, as in
Nocedal and Wright (2006), chapters 3 and 7.

Where a loss is flat its curvature says nothing, so the model is damped, in the manner of Levenberg
and Marquardt but row by row: see `Damping`.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sagopt._arrays import EPS, Array, dot, largest
from sagopt._certify.gap import estimate_at
from sagopt._certify.rounding import rounding_floor
from sagopt._problem.intercept import profile_intercept
from sagopt._problem.line import Line
from sagopt._problem.risk import Damping, Point
from sagopt._solvers.base import Neighbour, Outcome, Solver
from sagopt._solvers.subproblems.base import Direction, NewtonState, Subproblem

GROWTH = 8  # of the trust radius, after a whole step
LARGEST_RADIUS = 1e300


class ProxNewton(Solver[NewtonState]):
    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem.problem, subproblem.options)
        self.subproblem, self.risk = subproblem, subproblem.risk
        self.name, self.method = subproblem.name, subproblem.method
        self.check_every = subproblem.check_every

    def step(self, state: NewtonState) -> Outcome:
        problem, damping, risk = self.problem, state.damping, self.subproblem.risk_for(state)
        here = state.point = state.point or risk.evaluate(state.w, damping.radius)

        # Minimise the model. On a path the first one is taken about the predicted solution.
        direction = self.subproblem.solve(state)
        step, prediction, state.prediction = direction.step, state.prediction, None
        if prediction is not None:
            step = problem.move(prediction.w, step) - here.w
        if not largest(step) < math.inf:
            return Outcome.STUCK if prediction is None else self.step(state)

        # Search along the step, which needs no further pass over X.
        t, there = 1.0, direction.end
        if there is None:
            there = risk.evaluate(problem.move(here.w, step), _grown(damping.radius, 1.0))
            line = Line(problem, here, step, there)
            if prediction is not None and not line.first_slope < 0:
                return self.step(state)
            t = self.subproblem.step_length(line, direction)
            self._update_damping(state, line, t)
            if t:  # by the trapezoidal rule
                state.decrease += max(-t * (line.first_slope + line.slope(t, 1.0)) / 2, 0.0)

        # Move there. Where it costs no round trips, give the intercept its best value too.
        if t != 1:
            there = risk.evaluate(problem.move(here.w, t * step), damping.radius)
        if not risk.is_remote:
            there = profile_intercept(there)
        state.w, state.point, state.estimate = there.w, there, estimate_at(problem, there)
        outcome = self._judge(state, here, there, direction, t)
        self.subproblem.observe(
            state, [here, prediction, there] if prediction else [here, there], t
        )
        return outcome

    def _update_damping(self, state: NewtonState, line: Line, t: float) -> None:
        """Loosen the floors after a step that was accepted, and tighten them after a short one."""
        if self.risk.traits.least_squares:
            return
        damping, first, last = state.damping, line.first_slope, line.slope(1.0)
        state.forcing = abs(last / first) if first < -abs(last) else 1.0
        if damping.secants is not None:
            damping.secants = 0.1 * damping.secants
        if t >= 0.5:
            damping.radius = _grown(damping.radius, t)
            damping.band /= 4 if t >= 1 else 2
            return
        scale = abs(line.start.value) if self.risk.traits.has_value else line.start.size
        if not (t > 0 and -first > 1e3 * EPS * scale):
            return  # rounding is to blame
        if not self.risk.traits.unitless:  # a loss of the residual bends most at the target
            damping.band = damping.band * (1 if t > 0.2 else 3) or self.risk.unit
            return
        damping.radius = min(damping.radius, 4 * t * line.segment.largest_change())
        if (secants := line.segment.secants(min(1.0, 4 * t))) is not None:
            earlier = 0.0 if damping.secants is None else damping.secants
            damping.secants = np.maximum(secants, earlier)

    def _judge(
        self, state: NewtonState, here: Point, there: Point, direction: Direction, t: float
    ) -> Outcome:
        """A step made progress if it halved the estimate, or clearly lowered the objective."""
        estimate = state.estimate if direction.decrement is None else direction.decrement
        state.ill_conditioned = bool(direction.ill_conditioned)
        progress = estimate < state.least_estimate / 2
        if progress and not direction.ill_conditioned:
            state.least_decrease = math.inf
        else:
            may_be_slow = direction.ill_conditioned and t >= 1
            progress |= self._has_decreased(state, here, there, may_be_slow)
        if progress:
            state.idle_steps, state.least_estimate = 0, min(state.least_estimate, estimate)
        elif not (state.idle_steps and self._free_count(there) < self._free_count(here)):
            state.idle_steps += 1
        if state.idle_steps >= self.subproblem.patience:
            return Outcome.STUCK
        return Outcome.NO_PROGRESS if state.idle_steps else Outcome.PROGRESS

    def _has_decreased(
        self, state: NewtonState, here: Point, there: Point, may_be_slow: bool
    ) -> bool:
        """Whole steps on an ill-conditioned Hessian count only while their gains shrink quickly."""
        problem = self.problem
        if not self.risk.traits.has_value:
            return not may_be_slow and bool(largest(there.w - here.w) > 1e-10 * largest(here.w))
        before, after = min(state.least_value, problem.objective(here)), problem.objective(there)
        is_slow = may_be_slow and not before - after < 0.7 * state.least_decrease
        state.least_value = before
        least = state.least_decrease if may_be_slow else math.inf
        state.least_decrease = min(before - after, least)
        rounding = EPS * abs(before)
        rounding += rounding_floor(problem, there.w, rounding)
        return before - after > 10 * rounding and not is_slow

    def _free_count(self, point: Point) -> int:
        return int(np.count_nonzero(self.problem.penalty.free_set(point.x)))

    def converge(self, state: NewtonState, goal: Callable[[float], float]) -> None:
        """Step until the estimate is at the `goal` for the decrease so far, or progress ends."""
        for _ in range(60):
            if self.step(state) != Outcome.PROGRESS or state.estimate <= goal(state.decrease):
                return

    # Ways to begin.

    def blank(self) -> NewtonState:
        return self.state_at(self.problem.null, restored=True)

    def state_at(self, point: Point, restored: bool = False) -> NewtonState:
        problem = self.problem
        state = NewtonState(
            w=point.w,
            point=None if restored else point,
            damping=Damping(self.risk.first_radius),
            memory=self.subproblem.blank_memory(),
            forcing=0.0 if self.risk.traits.least_squares else 1.0,
        )
        if self.risk.traits.has_value and point is not problem.null:
            state.decrease = max(0.0, problem.null_value - problem.objective(point))
        return state

    def init(self, w: Array | None) -> NewtonState:
        point = self.problem.null
        if w is not None and np.isfinite(w).all():
            point = self._no_worse_than_null(self.problem.project(w))
        return self.state_at(self.subproblem.prepare(point))

    def _no_worse_than_null(self, w: Array) -> Point:
        """A wild x0, or a method that failed, may give a point far worse than the null model."""
        problem, radius = self.problem, self.risk.first_radius
        null = problem.null
        if self.risk.is_remote:  # a search for the intercept from afar would take many rounds
            w[-1] = null.w[-1] - [dot(self.risk.columns.means, x) for x in (w - null.w)[:-1].T]
        point = problem.risk.evaluate(w, radius)
        if not self.risk.is_remote or problem.objective(point) <= problem.null_value:
            point = profile_intercept(point)
        return point if problem.objective(point) <= problem.null_value else null

    def follow(self, last: Neighbour) -> NewtonState:
        state = self.state_at(last.solution)
        if isinstance(last.solver, ProxNewton):
            radius = max(state.damping.radius, last.state.damping.radius)
            state.damping = replace(last.state.damping, radius=radius)
            if last.solver.name == self.name:
                self.subproblem.inherit(state, last.solver.subproblem, last.state.memory)
        if not self.subproblem.is_exact:
            state.prediction = last.predict()
        return state

    def is_valid(self, state: NewtonState) -> bool:
        radius, secants = state.damping.radius, state.damping.secants
        fits = secants is None or (secants.shape == (self.risk.n, 1) and secants.min() >= 0)
        return bool(
            radius > 0
            and state.damping.band >= 0
            and fits
            and self.subproblem.is_valid(state.memory)
        )


def _grown(radius: float, t: float) -> float:
    return radius if radius > LARGEST_RADIUS else radius * GROWTH * t
