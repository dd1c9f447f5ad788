"""What the Newton loop and a way to minimise its model ask of one another."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from sagopt._arrays import Array
from sagopt._input.options import Options
from sagopt._problem.line import Line
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Damping, LinearRisk, Point
from sagopt._solvers.base import SolverState


@dataclass(kw_only=True, eq=False)
class NewtonState(SolverState):
    damping: Damping
    memory: Any = None  # a dataclass of what the subproblem carries from step to step
    prediction: Point | None = None  # on a path, where the next model is to be taken
    forcing: float = 1.0  # the last model's relative error in the slope
    decrease: float = 0.0  # of the objective from the null model, roughly
    # To tell progress: the least estimate and objective so far, the least decrease in a stretch of
    # ill-conditioned steps, and the steps since there was any progress.
    least_estimate: float = math.inf
    least_value: float = math.inf
    least_decrease: float = math.inf
    idle_steps: int = 0
    ill_conditioned: bool = False  # the last step was

    @property
    def center(self) -> Point:
        """The point about which the model is taken."""
        point = self.prediction or self.point
        assert point is not None
        return point


class Direction(NamedTuple):
    step: Array  # from the model's centre. NaN if there is none
    ill_conditioned: bool = False  # so that such steps may converge very slowly
    decrement: float | None = None  # a better sign of progress than the gradient, if there is one
    end: Point | None = None  # where the step leads, if the subproblem has itself descended to it


class Subproblem:
    """Minimises the penalty plus the quadratic model of the risk, or nearly."""

    name: str  # in state files
    method = "newton"
    patience = 3  # steps without progress after which it is stuck
    check_every = 10
    is_exact = False  # one step solves the whole problem, so that it needs no prediction

    def __init__(self, problem: Problem, options: Options) -> None:
        assert isinstance(problem.risk, LinearRisk)
        self.problem, self.options = problem, options
        self.risk: LinearRisk = problem.risk  # or a form of it that suits this subproblem's steps

    @abstractmethod
    def solve(self, state: NewtonState) -> Direction: ...

    def risk_for(self, state: NewtonState) -> LinearRisk:
        """The form of the risk in which to take the next step."""
        return self.risk

    def step_length(self, line: Line, direction: Direction) -> float:
        return line.wolfe_step()

    def blank_memory(self) -> Any:
        return None

    def is_valid(self, memory: Any) -> bool:
        return True

    def prepare(self, point: Point) -> Point:
        """The point to begin from."""
        return point

    def observe(self, state: NewtonState, points: list[Point], t: float) -> None:
        """Learn from a step of length t, given its start, any prediction, and its end."""

    def inherit(self, state: NewtonState, last: Any, memory: Any) -> None:
        """Take over what still holds from a path's last subproblem, which is of this kind."""
