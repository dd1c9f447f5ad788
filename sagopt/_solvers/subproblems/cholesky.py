"""Few columns: factorise the Hessian, or under L1 and bounds, run an active-set method on it.

Summing the Hessian can cost many steps. So it is kept and corrected by BFGS updates for as long as
those gain digits more cheaply than Newton's steps would, as in Shamanskii's method.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from sagopt._arrays import Array, dot
from sagopt._input.options import Options
from sagopt._kernels import core
from sagopt._problem.gram import GramRisk
from sagopt._problem.local import LocalRisk
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Point
from sagopt._solvers import costs
from sagopt._solvers.quadratic_model import QuadraticModel
from sagopt._solvers.subproblems.base import Direction, NewtonState, Subproblem

NEWTON_DIGITS = 3  # that a step on a fresh Hessian takes off the Newton decrement, roughly


@dataclass(eq=False)
class Memory:
    hessian: Array | None = None
    decrement: float = math.inf  # of the last step


class Cholesky(Subproblem):
    name = "newton-cholesky"

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        risk, self.is_exact = self.risk, self.risk.traits.least_squares
        self.model: QuadraticModel | None = None  # of least squares, which never changes
        self.hessian_cost = 0.0  # in steps
        if isinstance(risk, LocalRisk):
            solve = costs.solve_work((risk.p + 1) * risk.K, problem.penalty.is_smooth)
            self.hessian_cost = costs.hessian_work(risk) / (costs.pass_work(risk) + solve)
            if self.is_exact and options.fits > 1:
                self.risk = GramRisk(risk, problem.null)

    def solve(self, state: NewtonState) -> Direction:
        memory = state.memory
        if self.is_exact:
            # An active set that is kept rounds by its history, which a state does not hold.
            if self.model is None or not (self.options.fits > 1 or self.problem.penalty.is_smooth):
                self.model = self._model(self.risk.hessian(state.center, state.damping))
            return self._step(self.model, state.center)[0]
        if memory.hessian is not None:
            direction, decrement = self._step(self._model(memory.hessian.copy()), state.center)
            enough = 10 ** (-NEWTON_DIGITS / (1 + self.hessian_cost))
            if decrement < enough * memory.decrement and not direction.ill_conditioned:
                memory.decrement = decrement
                return direction
        H = self.risk.hessian(state.center, state.damping)
        memory.hessian = H.copy() if self.hessian_cost > 0.5 or self.options.fits > 1 else None
        direction, memory.decrement = self._step(self._model(H), state.center)
        return direction

    def _model(self, H: Array) -> QuadraticModel:
        return QuadraticModel(self.risk.columns, self.risk.K, H)

    def _step(self, model: QuadraticModel, point: Point) -> tuple[Direction, float]:
        """With the proximal Newton decrement: the decrease that the linear model promises."""
        penalty = self.problem.penalty
        step, ill_conditioned = model.minimize(penalty, point.w, point.gradient)
        decrement = -dot(point.gradient, step) - penalty.slope(point.x + step[:-1] / 2, step[:-1])
        return Direction(self.risk.columns.to_raw(step), ill_conditioned), abs(float(decrement))

    def observe(self, state: NewtonState, points: list[Point], t: float) -> None:
        memory = state.memory
        if t < 0.5 or state.idle_steps:
            memory.hessian = None
        elif memory.hessian is not None:
            for one, other in pairwise(points):
                s, y = self.risk.columns.to_centered(other.w - one.w), other.gradient - one.gradient
                core.bfgs_update(memory.hessian, s.T.ravel(), y.T.ravel())

    def blank_memory(self) -> Memory:
        return Memory()

    def is_valid(self, memory: Memory) -> bool:
        size = (self.risk.p + 1) * self.risk.K
        return memory.hessian is None or memory.hessian.shape == (size, size)

    def prepare(self, point: Point) -> Point:
        return self.risk.evaluate(point.w) if isinstance(self.risk, GramRisk) else point

    def inherit(self, state: NewtonState, last: Any, memory: Memory) -> None:
        self.model, state.memory.hessian = last.model, memory.hessian
