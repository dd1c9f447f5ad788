"""Incremental Newton (Rodomanov and Kropotov 2016): SAG with a quadratic model in each row's slot.

Refresh the models of one block of rows at the current x, then jump to the minimiser of all the
models. _kernels/models.pxi describes them. Nothing guarantees that this converges from afar, so
when the jumps stop shrinking it reports that it is unstable.
"""

import math
from dataclasses import dataclass

import numpy as np

from sagopt._arrays import Array, column_dots, dot, largest
from sagopt._certify.gap import estimate_gap
from sagopt._datafit.curvature import class_pairs, from_pairs, hessian_bytes
from sagopt._input.options import Options
from sagopt._kernels import core
from sagopt._memory import require_memory
from sagopt._problem.intercept import profile_intercept
from sagopt._problem.local import LocalRisk
from sagopt._problem.problem import Problem
from sagopt._solvers import costs
from sagopt._solvers.base import Neighbour, Outcome, Solver, SolverState
from sagopt._solvers.quadratic_model import QuadraticModel

MOST_BLOCKS = 8  # more save hardly any passes, and threads must meet after each one
BLOCK_COST = 16  # jumps that a block should outweigh. Threads share the rows, but not the jump
CURVATURE_TOLERANCE = 0.1  # a row's curvature is updated once it is wrong by this fraction
REDONE = 0.5  # the part of them updated in a typical pass: all in the first, few in the last


@dataclass(kw_only=True, eq=False)
class Models(SolverState):
    """Row i's model has the derivative c[i] + h[i] u. H and `gradient` are sums over the models."""

    c: Array
    h: Array
    H: Array  # for each pair of classes
    gradient: Array  # at w
    b: Array  # the intercept for rows less their large means, which w's would round
    filled: bool = False  # every row has a model
    travel: float = math.inf  # the last pass's jumps, squared in the Hessian's norm
    slow_passes: int = 0  # whose jumps did not shrink enough


class IncrementalNewton(Solver[Models]):
    name = method = "incremental-newton"

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        risk = problem.risk
        assert isinstance(risk, LocalRisk)
        self.risk, self.design, size = risk, risk.rows, (risk.p + 1) * risk.K
        require_memory(
            hessian_bytes(risk.p, risk.K, risk.n),
            f"method='incremental-newton', with its Hessian of {size} x {size},",
            "It suits narrow data. Use method='auto' or 'point-saga'.",
        )
        # Rows are taken in short runs: long enough to read fast, short enough to mix. A loss in
        # Python is called once for each run.
        lengths = (
            (512, 4096) if risk.loss.holds_gil else (1, min(256, 2**14 / self.design.row_work))
        )
        self.run_length = max(int(np.clip(risk.n / 256, *lengths)), 1)
        self.runs = np.arange(0, risk.n, self.run_length, dtype=np.int64)
        self.grams: list[core.Gram] = []  # one for each thread

        solve = costs.solve_work(size, problem.penalty.is_smooth)
        worth = risk.n * self._row_work(REDONE) / (BLOCK_COST * solve)
        count = 1 if risk.traits.least_squares else int(np.clip(worth, 1, MOST_BLOCKS))
        # Each block takes runs from all over the data, in case the rows arrive sorted.
        self.blocks = [
            self.runs[first::count].copy() for first in range(min(count, len(self.runs)))
        ]

    def _row_work(self, redone: float) -> float:
        """The cost of refreshing a row, if this part of the curvatures is updated."""
        K = self.risk.K
        return 2 * self.design.matrix.work(K) + redone * class_pairs(K) * self.design.gram_work

    def blank(self) -> Models:
        risk, pairs = self.risk, class_pairs(self.risk.K)
        return Models(
            w=risk.zeros(),
            c=np.zeros((risk.n, risk.K)),
            h=np.zeros((risk.n, pairs)),
            H=np.zeros((pairs, risk.p + 1, risk.p + 1)),
            gradient=risk.zeros(),
            b=np.zeros(risk.K),
        )

    def init(self, w: Array | None) -> Models:
        problem, state = self.problem, self.blank()
        start = (
            problem.null if w is None else profile_intercept(self.risk.evaluate(problem.project(w)))
        )
        state.w, state.b = start.w, start.w[-1] + column_dots(self.design.large_means, start.x)
        if w is not None:  # the first blocks alone would pull x away from a good start
            self._refresh(state, self.runs, tolerance=0.0, radius=math.inf)
            state.filled = True
            self._jump(state)
        return state

    def follow(self, last: Neighbour) -> Models:
        if not isinstance(state := last.state, Models):
            return super().follow(last)
        state.travel, state.slow_passes = math.inf, 0
        self._jump(state)
        return state

    def step(self, state: Models) -> Outcome:
        risk, travel, corrections = self.risk, 0.0, self.risk.zeros()
        for runs in self._schedule(state):
            corrections += self._refresh(state, runs, CURVATURE_TOLERANCE, risk.first_radius)
            travel += self._jump(state)
            if math.isnan(travel):
                break

        # The models' present error is about this pass's corrections, shrunk as the jumps shrank.
        ratio = travel / state.travel if 0 < state.travel < math.inf else 1.0
        left = 0.0 if risk.traits.least_squares else min(1.0, math.sqrt(abs(ratio)))
        r = self.design.reduced((state.gradient + left * corrections) / risk.n)
        state.estimate = estimate_gap(self.problem, state.w[:-1], r)
        state.slow_passes += not ratio < 0.5 and state.travel < math.inf
        state.filled, state.travel = True, travel
        if risk.traits.least_squares:  # the certificate need not sum it again
            self.design.gram = state.H[0] / risk.n
        is_stable = math.isfinite(travel) and not ratio > 4 and state.slow_passes < 3
        return Outcome.PROGRESS if is_stable else Outcome.UNSTABLE

    def _schedule(self, state: Models) -> list[Array]:
        """This pass's blocks. The first pass begins with ever larger samples of the first block.

        Each holds the one before, whose models were made too far off to keep: on a flat tail they
        would have most of the curvature, and hold x back for passes to come.
        """
        if state.filled or self.risk.traits.least_squares:
            return self.blocks
        samples = self.blocks[:1]
        # A sample needs several rows for each coefficient, and from several places.
        too_few = max(4, 10 * state.w.size / self.run_length)
        while len(samples) < 5 and len(samples[0]) > too_few:
            samples.insert(0, samples[0][::2].copy())
        return samples + self.blocks[1:]

    def _refresh(self, state: Models, runs: Array, tolerance: float, radius: float) -> Array:
        """Make the models of some runs exact at w. Returns the change in their summed gradient."""
        design, datafit, X = self.design, self.risk.terms, self.design.shifted
        work = self.run_length * self._row_work(1.0)
        parts = X.pool.parts(len(runs), work, overhead=state.H.size)
        center = design.center_left[:, 0]
        self.grams += [core.Gram(center, len(state.H)) for _ in range(len(self.grams), parts)]
        x = np.asarray(state.w[:-1], order=X.order)
        x_sums = [np.zeros(x.shape, order=X.order) for _ in range(parts)]
        b_sums = np.zeros((parts, self.risk.K))

        def task(part: int, start: int, stop: int) -> None:
            core.refresh_models(
                *(start, stop, X.kernel, datafit.kernel, runs, self.run_length, x, state.b),
                *(state.c, state.h, tolerance, radius, datafit.traits.unitless),
                *(self.grams[part], x_sums[part], b_sums[part]),
            )
            datafit.raise_faults()

        X.pool.run(task, len(runs), work, parts)
        for gram in self.grams[:parts]:
            gram.move_to(state.H)
        self.risk.count(len(runs) / len(self.runs))
        change = design.center_sums(np.vstack([sum(x_sums[1:], x_sums[0]), b_sums.sum(axis=0)]))
        state.gradient = state.gradient + change
        return change

    def _jump(self, state: Models) -> float:
        """Go to the minimiser of the models. Returns the step's square in the Hessian's norm."""
        problem, design, n, K = self.problem, self.design, self.risk.n, self.risk.K
        H = from_pairs(state.H, K)
        model = QuadraticModel(design, K, H * (1 / n))
        step = model.minimize(problem.penalty, state.w, state.gradient / n)[0]
        if not largest(step) < 1e100:
            return math.nan
        change = np.einsum("ij,j->i", H, step.T.ravel()).reshape(K, -1).T
        state.gradient, state.w = state.gradient + change, problem.move(state.w, step)
        state.b = state.b + step[-1] - column_dots(design.center_left, step[:-1])
        state.w[-1] = state.b - column_dots(design.large_means, state.w[:-1])
        return float(dot(step, change) / n + dot(problem.penalty.ridge * step[:-1], step[:-1]))
