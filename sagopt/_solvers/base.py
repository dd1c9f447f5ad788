"""The `Solver`: all that the pass loop asks of a method."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Generic, TypeVar

from sagopt._arrays import Array
from sagopt._certify.gap import estimate_gap
from sagopt._input.options import Options
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Point


class Outcome(IntEnum):
    """How a step went. _run/policy.py decides what follows from it."""

    PROGRESS = 0  # or the method cannot tell
    NO_PROGRESS = 1
    STUCK = 2  # no further step of this method can help
    UNSTABLE = 3  # it can go on, but a safer method would do better
    OUT_OF_MEMORY = 4
    DIVERGED = 5


@dataclass(kw_only=True, eq=False)
class SolverState:
    """All that the next step depends on. Its numbers and arrays go into a `State`."""

    w: Array  # a step leaves the array that it began with as it was
    passes: int = 0
    estimate: float = math.inf  # of the gap, at no cost in passes
    point: Point | None = None  # at w, if the method has it anyway


S = TypeVar("S", bound=SolverState)


@dataclass(frozen=True)
class Neighbour:
    """The fit before this one on a path."""

    solver: "Solver[Any]"
    state: Any
    solution: Point
    predict: Callable[[], Point | None]  # a guess at this fit's solution


class Solver(Generic[S]):
    """A method, applied to one problem. Its own attributes are constants and workspace."""

    name: str  # in state files
    method: str  # in results
    members: tuple[str, ...] = ("w",)  # the arrays of its state that are part of the file format
    is_noisy = False  # x carries noise that `estimate` does not see
    check_every = 40  # passes at most, should the estimate be far too high

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options

    @abstractmethod
    def blank(self) -> S:
        """A state with arrays of the right shapes, to be filled in."""

    @abstractmethod
    def init(self, w: Array | None) -> S:
        """Begin at w, whose intercept is only a guess, or from scratch."""

    @abstractmethod
    def step(self, state: S) -> Outcome:
        """Update the state by one pass, or one Newton step."""

    def take_over(self, point: Point) -> S:
        """Begin where another solver stopped, or failed."""
        return self.init(point.w)

    def follow(self, last: Neighbour) -> S:
        """Begin from the last fit of a path, whose state may be taken apart."""
        return self.init(last.solution.w)

    def point(self, state: S) -> Point:
        """The one to certify."""
        return state.point or self.problem.risk.evaluate(state.w)

    def is_valid(self, state: S) -> bool:
        """Whether restored values are safe for the kernels, given that their shapes are."""
        return True

    def has_blown_up(self, state: S) -> bool:
        """Whether a run that ran out of passes was on its way to diverging."""
        return False

    @property
    def rows_ended(self) -> bool:
        return False

    def estimate_from(self, w: Array, sums: Array, count: float) -> float:
        """The gap, if so many rows had these gradients in all. They are not centred."""
        columns, r = self.problem.risk.columns, sums[:-1] * (1 / count)
        if columns.fit_intercept:
            r -= columns.means * (sums[-1] / count)
        return estimate_gap(self.problem, w[:-1], r)

    def better_start(self, last: Neighbour) -> Array | None:
        """The predicted solution, unless the last one is as good."""
        problem, guess = self.problem, last.predict()
        if guess is None or not problem.objective(guess) < problem.objective(last.solution):
            return None
        return guess.w
