"""Step sizes and row order for SAG and SAGA, on a linear model or on any finite sum."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from sagopt._arrays import Array
from sagopt._input.options import Options
from sagopt._kernels import core
from sagopt._problem.problem import Problem
from sagopt._solvers.base import Outcome, Solver, SolverState

PATIENCE = 30  # passes without a new best, after which step="auto" shortens its step


@dataclass(kw_only=True, eq=False)
class SagState(SolverState):
    table: Array  # of stored gradients, or for a linear model, of derivatives
    d: Array  # the sum of the stored gradients
    seen: Array
    m: int = 0  # the rows seen
    L: float = 1.0  # the line search's estimate
    step_scale: float = 1.0  # the factor by which step="auto" has shortened its step
    first_estimate: float = math.nan
    least_estimate: float = math.inf
    idle_steps: int = 0  # passes since that was reached


class Explicit(Solver[SagState]):
    members = ("w", "table", "d", "seen", "m")

    def __init__(self, problem: Problem, options: Options, table_shape: tuple[int, int]) -> None:
        super().__init__(problem, options)
        self.table_shape, self.table_rows = table_shape, table_shape[0]
        self.q: Array | None = None
        self.replayed = 0

    @abstractmethod
    def run_rows(self, state: SagState, rows: Array) -> None:
        """Take the steps for these rows of the table."""

    def blank(self) -> SagState:
        risk, seen = self.problem.risk, np.zeros(self.table_rows, np.uint8)
        return SagState(w=risk.zeros(), table=np.zeros(self.table_shape), d=risk.zeros(), seen=seen)

    def use_importance(self, lipschitz: Array) -> Array:
        """Draw half of the rows in proportion to `lipschitz`. Returns the constants as drawn."""
        mean = lipschitz.mean()
        self.q = 0.5 + lipschitz / (2 * mean) if mean > 0 else np.ones(len(lipschitz))
        return lipschitz / self.q

    def fixed_step(self, L: float | None, safe_L: float | None, batch_size: int) -> float | None:
        """The step, or None if a line search must find it.

        `L` is the largest Lipschitz constant of a row's gradient, and 1 / `safe_L` the longest
        step that is safe without a penalty. Both are None if unknown.
        """
        step, n, mu = self.options.step, self.problem.risk.n, self.problem.penalty.l2
        if not isinstance(step, str):
            return step
        if step == "line-search":
            if not self.problem.risk.traits.has_value:
                raise ValueError(
                    "step='line-search' needs the loss's `value`. Provide it, or use step='auto'."
                )
            return None
        if step == "auto":
            steps = math.ceil(self.table_rows / batch_size)
            return None if safe_L is None else 1 / (safe_L + (1 + steps / 2) * mu or 1.0)
        if step == "1/(2*n*mu)":
            if mu == 0:
                raise ValueError(f"step={step!r} needs l2 > 0, which is mu. Choose another step.")
            return 1 / (2 * n * mu)
        if L is None:
            raise ValueError(
                f"step={step!r} needs a bound L: the loss's `curvature`, or `lipschitz` for "
                "minimize_sum. There is none, so use step='auto' or 'line-search'."
            )
        L = L + mu or 1.0
        divisors = {"1/L": L, "2/(L+n*mu)": (L + n * mu) / 2, "1/(16*L)": 16 * L}
        return 1 / divisors.get(step, 2 * n * L)

    def step_factor(self, state: SagState, step: float | None) -> float:
        """The step to take, or with a line search, the step times (L + n l2)."""
        if self.options.step != "auto":
            return 2.0 if step is None else step
        # In cyclic order the errors of stale gradients add up instead of cancelling.
        cyclic = self.steps_per_pass if self.options.sampling == "cyclic" else 1
        return state.step_scale * (0.5 if step is None else step) / cyclic

    @property
    def batch_size(self) -> int:
        """The rows of the table in one step."""
        return 1

    @property
    def steps_per_pass(self) -> int:
        return math.ceil(self.table_rows / self.batch_size)

    @property
    def rows_ended(self) -> bool:
        return self.options.replay is not None and self.replayed >= len(self.options.replay)

    def next_rows(self, state: SagState) -> Array:
        n, options = self.table_rows, self.options
        if options.replay is not None:
            first = self.replayed
            self.replayed += self.steps_per_pass * self.batch_size
            return options.replay[first : self.replayed]
        if options.sampling == "cyclic":
            return np.arange(n, dtype=np.int64)
        rows = np.empty(n, np.int64)
        core.draw(options.seed, state.passes, n, rows)
        if self.q is None:
            return rows
        # The pool alone would be nearly a permutation, and SAG diverges on those.
        pool = np.empty(n, np.int64)
        core.resample(options.seed, state.passes, self.q, pool)
        return pool[rows]

    def divisor(self, state: SagState) -> int:
        return state.m if self.options.average == "seen" else self.problem.risk.n

    def is_valid(self, state: SagState) -> bool:
        return 0 <= state.m <= self.problem.risk.n and state.L > 0 and state.step_scale > 0

    def step(self, state: SagState) -> Outcome:
        before = state.w
        self.run_rows(state, self.next_rows(state))
        estimate = state.estimate = self.estimate_from(state.w, state.d, self.divisor(state) or 1)
        finite = math.isfinite(estimate) and bool(np.abs(state.w).max() < 1e150)
        if not state.first_estimate > 0:
            state.first_estimate = estimate
        state.idle_steps = 0 if estimate < state.least_estimate else state.idle_steps + 1
        state.least_estimate = min(state.least_estimate, estimate)

        if self.options.step != "auto":
            if not finite:
                state.w = before
            exploded = estimate > 1e16 * state.first_estimate and self.options.tol > 0
            return Outcome.DIVERGED if exploded or not finite else Outcome.PROGRESS
        if not finite or estimate > 1e4 * state.first_estimate:
            self._restart(state)
        elif state.idle_steps >= PATIENCE and state.step_scale > 1 / 16:
            state.step_scale, state.least_estimate = state.step_scale / 2, estimate
            state.idle_steps = 0
        return Outcome.PROGRESS

    def has_blown_up(self, state: SagState) -> bool:
        return self.options.step != "auto" and state.estimate > 1e4 * state.first_estimate

    def _restart(self, state: SagState) -> None:
        """Forget a run that blew up, and begin again with a shorter step."""
        fresh = self.blank()
        fresh.w, fresh.passes = self.problem.null.w.copy(), state.passes
        fresh.step_scale = max(state.step_scale / 8, 1e-300)
        vars(state).update(vars(fresh))
