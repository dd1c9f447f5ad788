"""What the pass loop needs of a method."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from sagopt._arrays import Array
from sagopt._input.options import Options
from sagopt._problem.objective import Objective, Sweep
from sagopt._problem.tangent import estimated_gap


class Solver(ABC):
    """A method, part of the way through a run.

    Building one only allocates. Then either `start` is called or a state is restored.
    """

    name: ClassVar[str]  # in state files
    # The attributes that a state holds. Names, types and shapes are part of the file format.
    saved: ClassVar[tuple[str, ...]] = ("w", "estimate", "struggling")
    added_later: ClassVar[tuple[str, ...]] = ()  # those that an older state lacks
    method: str  # in results
    jitters: ClassVar[bool] = False  # x carries noise that `estimate` does not see
    overwrites: ClassVar[bool] = True  # its saved arrays, so that a state needs copies
    check_every: ClassVar[int] = 40  # passes at most, should the estimate be far too high

    def __init__(self, objective: Objective, options: Options) -> None:
        self.objective, self.options = objective, options
        self.w = objective.zeros()  # a pass leaves the array that it began with as it was
        self.passes = 0
        self.estimate = math.inf  # of the gap, at no cost in passes
        self.struggling = False  # a safer method should take over
        self.idle = 0  # passes since the last sign of progress, for a method that can tell
        self.stalled = False  # no further pass can help
        self.diverged = False
        self.sweep: Sweep | None = None  # at w, if the method has one anyway

    @abstractmethod
    def start(self, w: Array | None) -> None:
        """Begin at w, whose intercept is only a guess, or from scratch."""

    @abstractmethod
    def run_pass(self) -> None:
        """Run one pass of updates, and set `w` and `estimate`."""

    def carry_on(self, earlier: list["Solver"]) -> None:
        """Begin from the solvers that finished nearby penalties, the nearest last."""
        self.start(earlier[-1].w)

    def successor(self) -> "Solver":
        """The solver for the next pass: this one, unless another should finish the run."""
        return self

    def hand_over(self, kind: type["Solver"], method: str | None = None) -> "Solver":
        """A solver of another kind that begins here, and reports as `method` if one is given."""
        following = kind(self.objective, self.options)
        following.method, following.passes = method or following.method, self.passes
        following.start(self.w)
        return following

    def check_restored(self) -> bool:
        """Whether restored values are safe for the kernels, given their shapes and types are."""
        return True

    def has_blown_up(self) -> bool:
        """Whether a run that ran out of passes was on its way to diverging."""
        return False

    @property
    def rows_ended(self) -> bool:
        return False

    def estimate_from(self, gradient: Array) -> float:
        """The gap, if the mean loss had this gradient."""
        objective = self.objective
        loss = objective.null_loss if objective.l1 else math.nan
        return float(estimated_gap(objective, self.w[:-1], objective.centered(gradient), loss))

    def estimate_at(self, sweep: Sweep) -> float:
        objective, x = self.objective, sweep.w[:-1]
        if not objective.l1:
            return float(estimated_gap(objective, x, sweep.pull, math.nan))
        return float(estimated_gap(objective, x, sweep.pull, sweep.value, objective.pearson(sweep)))
