"""The method of multipliers (Hestenes 1969; Rockafellar 1976), for a loss with a kink.

A step minimises the smooth augmented Lagrangian by Newton's method, as in Li, Sun and Toh (2018),
and takes the derivatives there as the next multipliers. For a piecewise linear loss that ends on
the exact solution, once the rows on a kink are known. A narrower rounding finds those sooner.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sagopt._arrays import EPS, Array
from sagopt._certify.gap import estimate_at
from sagopt._datafit.kinked import KinkedFit
from sagopt._input.options import Options
from sagopt._problem.local import LocalPoint, LocalRisk, PrimalDualPoint
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Point
from sagopt._solvers.base import Neighbour, Outcome, Solver, SolverState

# The first width, from scratch and on a path, as a part of that which spans the data.
FIRST, FOLLOWING = 0.5, 0.03
# Unless a step leaves less than QUICK of the gap, the width is divided by NARROWER.
QUICK, NARROWER = 0.01, 4
INEXACT = 0.01  # the gap that Newton's method may leave, over that from the multipliers
PATIENCE = 8  # steps without progress

# It minimises a smooth problem from its null point, until a test of the point is passed.
Minimizer = Callable[[Problem, Options, Callable[[Point], bool]], Point]


@dataclass(kw_only=True, eq=False)
class MultiplierState(SolverState):
    table: Array  # each row's multiplier, times its weight
    width: float  # the t of the prox
    least_estimate: float = math.inf
    idle_steps: int = 0


class Multipliers(Solver[MultiplierState]):
    name = method = "multipliers"
    members = ("w", "table")
    check_every = 3

    def __init__(self, problem: Problem, options: Options, minimize: Minimizer) -> None:
        super().__init__(problem, options)
        assert isinstance(problem.risk, LocalRisk) and isinstance(problem.risk.datafit, KinkedFit)
        self.risk, self.fit, self.minimize = problem.risk, problem.risk.datafit, minimize

    def blank(self) -> MultiplierState:
        table = np.zeros((self.risk.n, 1))
        return MultiplierState(w=self.problem.null.w, table=table, width=FIRST * self.fit.wide)

    def init(self, w: Array | None) -> MultiplierState:
        problem = self.problem
        return self.take_over(problem.null if w is None else self.risk.evaluate(problem.project(w)))

    def take_over(self, point: Point) -> MultiplierState:
        problem, state = self.problem, self.blank()
        start = point if problem.objective(point) < problem.null_value else problem.null
        assert isinstance(start, LocalPoint)
        state.w, state.table = start.w, start.derivatives
        return state

    def follow(self, last: Neighbour) -> MultiplierState:
        state = self.take_over(last.solution)
        state.width = FOLLOWING * self.fit.wide
        return state

    def is_valid(self, state: MultiplierState) -> bool:
        return bool(0 < state.width < math.inf and np.isfinite(state.table).all())

    def step(self, state: MultiplierState) -> Outcome:
        problem, risk = self.problem, self.risk.augmented(state.table, state.width)
        relaxed = Problem(risk, problem.penalty, risk.evaluate(state.w), constant=problem.constant)

        target = self.options.tol * max(problem.null_value - relaxed.null_value, 0.0)

        def errors(point: Point) -> tuple[float, float]:
            """The gap's two parts: from the multipliers, and from minimising inexactly."""
            assert isinstance(point, LocalPoint)
            return max(self.fit.value(point.u) - point.value, 0.0), estimate_at(relaxed, point)

        def is_enough(point: Point) -> bool:
            outer, inner = errors(point)
            allowed = INEXACT * max(outer, INEXACT * target)
            return inner <= allowed and not state.idle_steps  # or the estimate may be to blame

        point = self.minimize(relaxed, replace(self.options, fits=1), is_enough)
        assert isinstance(point, LocalPoint)
        if not math.isfinite(point.size):
            return Outcome.STUCK
        outer, inner = errors(point)
        is_narrowing = self._adapt_width(
            state, outer, max(inner, target / 4, 8 * EPS * abs(point.value))
        )
        state.w, state.table, state.estimate = point.w, point.derivatives, outer + inner
        state.point = PrimalDualPoint(self.risk, point)
        state.idle_steps += not is_narrowing
        if EPS * abs(point.value) < state.estimate < 0.9 * state.least_estimate:
            state.idle_steps, state.least_estimate = 0, state.estimate
        if state.idle_steps >= PATIENCE:
            return Outcome.STUCK
        return Outcome.NO_PROGRESS if state.idle_steps else Outcome.PROGRESS

    def _adapt_width(self, state: MultiplierState, outer: float, rest: float) -> bool:
        """Whether it is narrowed. An `outer` gap under `rest` is not worth lowering."""
        before = state.width
        if outer <= rest and state.idle_steps:  # the derivatives' rounding falls as the width grows
            state.width = min(before * NARROWER**2, self.fit.wide)
        elif outer > rest and not outer < QUICK * state.estimate < math.inf:
            factor = NARROWER**2 if outer > state.estimate / 2 else NARROWER
            state.width = max(before / factor, self.fit.narrowest)
        return state.width < before
