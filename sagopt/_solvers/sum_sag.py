"""SAG on any finite sum, with one stored gradient for each batch of consecutive terms."""

import math

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._input.options import Options, check_replay_range
from sagopt._memory import require_memory
from sagopt._problem.finite_sum import FiniteSum
from sagopt._problem.problem import Problem
from sagopt._solvers.explicit import Explicit, SagState


class SumSag(Explicit):
    name, method = "sum", "sag"

    def __init__(self, problem: Problem, options: Options) -> None:
        risk = problem.risk
        assert isinstance(risk, FiniteSum)
        self.risk = risk
        batches = -(-risk.n // options.batch_size)
        super().__init__(problem, options, (batches, risk.p))
        check_replay_range(options, batches, "row" if options.batch_size == 1 else "batch")
        L = safe_L = None
        if risk.lipschitz is not None:
            firsts = np.arange(0, risk.n, options.batch_size, dtype=np.int64)
            constants = np.maximum.reduceat(risk.lipschitz, firsts)
            if options.sampling == "importance":
                constants = self.use_importance(constants)
            L = float(constants.max())
            safe_L = max(L, 2 * float(constants.mean()))
        elif options.sampling == "importance":
            raise ValueError("sampling='importance' needs `lipschitz`, one number for each term.")
        self.step_size = self.fixed_step(L, safe_L, 1)

    @staticmethod
    def require_room(risk: FiniteSum) -> None:
        batches = -(-risk.n // risk.batch_size)
        require_memory(
            8 * batches * risk.p,
            f"A table of {batches} gradients of length {risk.p}",
            "Raise batch_size, which divides its size, or use minimize for a linear model.",
        )

    def init(self, w: Array | None) -> SagState:
        state = self.blank()
        state.w = state.w if w is None else w
        return state

    def run_rows(self, state: SagState, rows: Array) -> None:
        risk, size = self.risk, self.options.batch_size
        n, l2 = risk.n, self.problem.penalty.l2
        x, d = state.w[:-1, 0], state.d[:-1, 0]
        factor, visited = self.step_factor(state, self.step_size), 0
        for batch in rows.tolist():
            terms = range(batch * size, min(batch * size + size, n))
            gradient = risk.gradient_sum(terms, x)
            visited += len(terms)
            d += gradient - state.table[batch]
            state.table[batch] = gradient
            if not state.seen[batch]:
                state.seen[batch], state.m = True, state.m + len(terms)
            step = factor
            if self.step_size is None:
                self._search(state, terms, x, gradient / len(terms))
                step /= state.L + self.table_rows * l2
                state.L = max(state.L * 2 ** (-1 / self.table_rows), 1e-300)
            x = (1 - step * l2) * x - step / self.divisor(state) * d
            if not dot(x, x) < math.inf:
                break
        state.w = np.append(x, 0.0)[:, None]
        risk.meter.passes += visited / n

    def _search(self, state: SagState, terms: range, x: Array, gradient: Array) -> None:
        """Double L until it passes the test that _kernels/explicit.pxi describes."""
        risk, size = self.risk, dot(gradient, gradient)
        if self.options.step == "line-search":
            if 1e-8 < size < math.inf:
                value = risk.value_sum(terms, x)
                while state.L < 1e300:
                    promised = len(terms) * size / (2 * state.L)
                    trial = risk.value_sum(terms, x - gradient / state.L, probing=True)
                    if trial <= value - promised:
                        break
                    state.L *= 2
        elif 0 < size < math.inf:
            while state.L < 1e300:
                beyond = risk.gradient_sum(terms, x - gradient / state.L, probing=True)
                if 0 <= dot(beyond, gradient) < math.inf:
                    break
                state.L *= 2
