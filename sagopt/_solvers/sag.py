"""SAG (Le Roux, Schmidt and Bach 2012) and SAGA (Defazio, Bach and Lacoste-Julien 2014).

SAG:   x <- (1 - step l2) x - (step / m) d,                 d already holding the new gradient
SAGA:  x <- (1 - step l2) x - step (d / m + new - stored),  d still holding the stored one
"""

import math

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._input.options import Options, check_replay_range
from sagopt._kernels import core
from sagopt._problem.intercept import profile_intercept
from sagopt._problem.local import LocalRisk
from sagopt._problem.problem import Problem
from sagopt._solvers.base import Neighbour
from sagopt._solvers.column_steps import rarities
from sagopt._solvers.explicit import Explicit, SagState
from sagopt._threads.pool import THREAD_WORK, slices


class Sag(Explicit):
    name = method = "sag"
    unbiased = False

    def __init__(self, problem: Problem, options: Options) -> None:
        risk = problem.risk
        assert isinstance(risk, LocalRisk)
        super().__init__(problem, options, (risk.n, risk.K))
        check_replay_range(options, risk.n)
        X, l2, l1 = risk.rows.matrix, problem.penalty.l2, problem.penalty.l1
        self.risk, self.X, self.l2, self.l1 = risk, X, l2, l1
        self.fit_intercept = risk.design.fit_intercept
        self.iterate: core.Iterate
        if l1 == 0:
            self.iterate = core.Lazy(X.kernel, risk.K, l2)
        elif self.unbiased:
            self.iterate = core.Columnwise(X.kernel, risk.K, l2, l1, 1.0, rarities(X))
        else:
            raise ValueError("method='sag' cannot handle l1 > 0. Use method='saga' or 'auto'.")

        sizes = risk.datafit.weighted(X.norms + self.fit_intercept)
        if options.sampling == "importance":
            sizes = self.use_importance(sizes)
        curvature = risk.traits.curvature_bound
        L = None if curvature is None else curvature * float(sizes.max())
        safe_L = None if curvature is None else curvature * self._safe_size(sizes)
        self.step_size = self.fixed_step(L, safe_L, self.batch_size)

    @property
    def batch_size(self) -> int:
        replay = self.options.replay
        return min(self.options.batch_size, self.risk.n if replay is None else len(replay))

    def _safe_size(self, sizes: Array) -> float:
        # A step of 1/L can stall when most rows are as large as the largest.
        single = float(max(sizes.max(), 2 * sizes.mean()))
        if self.batch_size == 1 or self.options.step != "auto":
            return single
        return min(single, single / self.batch_size + 2 * self._top_eigenvalue())

    def _top_eigenvalue(self) -> float:
        """Of X^T X / n, by the power method on a sample, which tends to overstate it."""
        X, rows = self.X, self.risk.rows.sample
        weights = self.risk.datafit.weighted(np.ones((X.n, 1)))[rows]
        v, value = np.cos(np.arange(X.p + 1.0))[:, None], 0.0
        for _ in range(12):
            v /= math.sqrt(dot(v, v)) or 1.0
            u = X.times(v[:-1], rows) + v[-1] * self.fit_intercept
            v = X.transposed_times(u * weights, rows) / weights.sum()
            v[-1] *= self.fit_intercept
            value = math.sqrt(dot(v, v))
        return value

    def init(self, w: Array | None) -> SagState:
        state = self.blank()
        if self.options.step == "auto" and self.options.replay is None:
            w = (self.problem.null if w is None else profile_intercept(self.risk.evaluate(w))).w
        if w is not None:
            state.w = w.copy()
            if self.l1:  # the kernel never visits a column that no row stores
                state.w[:-1][self.X.counts == 0] = 0
        return state

    def follow(self, last: Neighbour) -> SagState:
        state, old, guess = self.blank(), last.state, self.better_start(last)
        state.L, state.step_scale = old.L, old.step_scale
        if guess is None:
            state.w, state.table, state.d = last.solution.w, old.table, old.d
            state.seen, state.m = old.seen, old.m
        else:  # the stored gradients move with x, or they would pull it back
            state.table, state.d = self.risk.stored_gradients(self.risk.evaluate(guess))
            state.w, state.seen[:], state.m = guess, True, self.risk.n
        return state

    def run_rows(self, state: SagState, rows: Array) -> None:
        self.risk.count(len(rows) / self.risk.n)
        is_large = self.batch_size * self.X.work(self.risk.K) > THREAD_WORK + 8 * state.w.size
        if is_large and self.step_size is not None and not self.l1:
            for first in range(0, len(rows), self.batch_size):
                self._step_by_products(state, rows[first : first + self.batch_size])
        else:
            self._step_by_kernel(state, rows)

    def _step_by_kernel(self, state: SagState, rows: Array) -> None:
        X, K, datafit, search = self.X, self.risk.K, self.risk.terms, None
        if self.step_size is None:
            bound = datafit.traits.curvature_bound or math.inf
            by_value = self.options.step == "line-search"
            search = core.LineSearch(state.L, X.norms, self.fit_intercept, bound, by_value, K)
        self.iterate.load(state.w, state.d, self.fit_intercept, X.pool.run)
        for piece in slices(0, len(rows), 4 * X.work(K), self.batch_size):
            counting = self.divisor(state) < X.n
            m = core.explicit_steps(
                *(X.kernel, datafit.kernel, self.iterate, rows[piece]),
                *(state.table, state.seen if counting else None, self.divisor(state)),
                step=self.step_factor(state, self.step_size),
                search=search,
                batch_size=self.batch_size,
                unbiased=self.unbiased,
                q=self.q,
            )
            state.m = m if counting else state.m
            datafit.raise_faults()
        state.w = np.empty_like(state.w)
        self.iterate.store(state.w, state.d, X.pool.run)
        if search is not None:
            state.L = search.L

    def _step_by_products(self, state: SagState, batch: Array) -> None:
        """One step on a batch so large that threads can share it, and O(p) work is negligible."""
        X, w = self.X, state.w
        rows, counts = np.unique(batch, return_counts=True)
        fresh = self.risk.terms.take(rows).derivatives(X.times(w[:-1], rows) + w[-1])
        change = fresh - state.table[rows]
        state.table[rows] = fresh
        if self.divisor(state) < X.n:
            state.m += len(rows) - int(np.count_nonzero(state.seen[rows]))
            state.seen[rows] = True
        before, state.d = state.d, state.d + X.transposed_times(change, rows)
        if self.unbiased:
            weights = counts / len(batch) / (1 if self.q is None else self.q[rows])
            direction = X.transposed_times(change * weights[:, None], rows)
            direction += before / self.divisor(state)
        else:
            direction = state.d / self.divisor(state)
        direction[:-1] += self.l2 * w[:-1]
        direction[-1] *= self.fit_intercept
        state.w = w - self.step_factor(state, self.step_size) * direction


class Saga(Sag):
    name = method = "saga"
    unbiased = True

    def _safe_size(self, sizes: Array) -> float:
        # The drawn row takes the whole step here, where SAG gives it one part in n.
        return 1.5 * super()._safe_size(sizes)
