"""Incremental Newton (Rodomanov and Kropotov 2016): SAG with a quadratic model in each row's slot.

Refresh the models of one block of rows at the current x, then jump to the minimiser of all the
models. Nothing guarantees that this converges from afar, so when the jumps stop shrinking the
solver reports that it is struggling, and Newton's method with a line search takes over.
"""

import math

import numpy as np

from sagopt._arrays import Array, dot, largest
from sagopt._input.options import Options
from sagopt._methods.base import Solver
from sagopt._methods.costs import solve_work
from sagopt._methods.newton.base import first_reach
from sagopt._methods.newton.hessian import HessianNewton
from sagopt._methods.quadratic import newton_step, require_hessian_memory
from sagopt._problem.linear import LinearProblem
from sagopt._problem.models import Models

MOST_BLOCKS = 8  # more save hardly any passes, and threads must meet after each one
BLOCK_COST = 16  # jumps that a block should outweigh. Threads share the rows, but not the jump
CURVATURE_TOLERANCE = 0.1  # a row's curvature is updated once it is wrong by this fraction
REDONE = 0.5  # the share of them updated in a typical pass: all in the first, few in the last


class IncrementalNewton(Solver):
    name = method = "incremental-newton"
    saved = (
        *Solver.saved,
        *("models.c", "models.h", "models.H", "gradient", "filled", "travel", "slow"),
    )
    objective: LinearProblem

    def __init__(self, problem: LinearProblem, options: Options) -> None:
        super().__init__(problem, options)
        require_hessian_memory(problem, problem.n)
        self.models = Models(problem.rows, problem.terms, problem.gram_center)
        self.gradient = problem.zeros()  # of the summed models, at w
        self.filled = False  # every row has a model
        self.travel = math.inf  # the last pass's jumps, squared in the Hessian's norm
        self.slow = 0  # passes whose jumps did not shrink enough
        self.reach = first_reach(problem)  # see `damp` in _kernels/models.pxi

        runs = self.models.runs
        worth = problem.n * self.models.row_work(REDONE) / (BLOCK_COST * solve_work(problem))
        count = 1 if problem.loss.quadratic else int(np.clip(worth, 1, min(MOST_BLOCKS, len(runs))))
        # Each block takes runs from all over the data, in case the rows arrive sorted.
        self.blocks = [runs[first::count].copy() for first in range(count)]

    def start(self, w: Array | None) -> None:
        problem = self.objective
        self.w = problem.null if w is None else problem.settled(problem.feasible(w))
        self.struggling = problem.near is not problem.rows  # its sums would cancel
        if (
            w is not None and not self.struggling
        ):  # the first blocks alone would pull x away from a good start
            self.gradient = self.models.refresh(self.models.runs, self.w)
            self.filled = True
            problem.n_passes += 1
            self._jump()

    def carry_on(self, earlier: list[Solver]) -> None:
        last = earlier[-1]
        if not isinstance(last, IncrementalNewton):
            return super().carry_on(earlier)
        self.models, self.w, self.gradient, self.filled = last.models, last.w, last.gradient, True
        self._jump()

    def successor(self) -> Solver:
        return self.hand_over(HessianNewton) if self.struggling else self

    def _jump(self) -> float:
        problem = self.objective
        gradient = problem.centered(self.gradient), self.gradient[-1]
        step, change, _ = newton_step(problem, self.w, *gradient, self.models.H, problem.n)
        if not largest(step) < 1e100:
            return math.nan
        self.w, self.gradient = problem.penalty_landing(self.w, step), self.gradient + change
        return float(
            dot(step, change) / problem.n + dot(problem.penalty.ridge * step[:-1], step[:-1])
        )

    def _schedule(self) -> list[Array]:
        """This pass's blocks. The first pass begins with ever larger samples of the first block.

        Each holds the one before, whose models were made too far off to keep: on a flat tail they
        would have most of the curvature, and hold x back for passes to come.
        """
        if self.filled or self.objective.loss.quadratic:
            return self.blocks
        samples = self.blocks[:1]
        # A sample needs several rows for each coefficient, and from several places.
        too_few = max(4, 10 * self.w.size / self.models.run_length)
        while len(samples) < 5 and len(samples[0]) > too_few:
            samples.insert(0, samples[0][::2].copy())
        return samples + self.blocks[1:]

    def run_pass(self) -> None:
        problem = self.objective
        travel, corrections, schedule = 0.0, problem.zeros(), self._schedule()
        for runs in schedule:
            correction = self.models.refresh(
                runs, self.w, tolerance=CURVATURE_TOLERANCE, reach=self.reach
            )
            self.gradient = self.gradient + correction
            corrections += correction
            travel += self._jump()
            if math.isnan(travel):
                break
        problem.n_passes += sum(map(len, schedule)) / len(self.models.runs)

        # The models' present error is about this pass's corrections, shrunk as the jumps shrank.
        shrinkage = travel / self.travel if 0 < self.travel < math.inf else 1.0
        left = 0.0 if problem.loss.quadratic else min(1.0, math.sqrt(abs(shrinkage)))
        self.estimate = self.estimate_from((self.gradient + left * corrections) / problem.n)
        self.slow += not shrinkage < 0.5 and self.travel < math.inf
        self.struggling = not math.isfinite(travel) or shrinkage > 4 or self.slow >= 3
        self.filled, self.travel = True, travel
        if problem.quadratic:
            problem.keep_hessian(self.models.H / problem.n)
