"""SAG (Le Roux, Schmidt and Bach 2012) and SAGA (Defazio, Bach and Lacoste-Julien 2014).

SAG:   x <- (1 - step l2) x - (step / m) d,                 d already holding the new gradient
SAGA:  x <- (1 - step l2) x - step (d / m + new - stored),  d still holding the stored one
"""

import math

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._input.options import Options, check_replay_range
from sagopt._kernels import core
from sagopt._methods.base import Solver
from sagopt._methods.columns import rarities
from sagopt._methods.explicit import Explicit
from sagopt._methods.guess import next_solution
from sagopt._problem.linear import LinearProblem
from sagopt._workers import THREAD_WORK, slices


class Sag(Explicit):
    name = method = "sag"
    unbiased = False
    objective: LinearProblem

    def __init__(self, problem: LinearProblem, options: Options) -> None:
        super().__init__(problem, options, (problem.n, problem.K))
        check_replay_range(options, problem.n)
        X = problem.rows.kernel
        self.iterate: core.Iterate
        if problem.l1 == 0:
            self.iterate = core.Lazy(X, problem.K, problem.l2)
        elif self.unbiased:
            self.iterate = core.Columnwise(
                X, problem.K, problem.l2, problem.l1, 1.0, rarities(problem.rows)
            )
        else:
            raise ValueError("method='sag' cannot handle l1 > 0. Use method='saga' or 'auto'.")

        sizes = problem.terms.weighted(problem.rows.norms + problem.fit_intercept)
        if options.sampling == "importance":
            sizes = self.use_importance(sizes)
        curvature = problem.loss.curvature
        L = None if curvature is None else curvature * float(sizes.max())
        safe_L = None if curvature is None else curvature * self._safe_size(sizes)
        self.step = self.fixed_step(L, safe_L, self.batch_size)

    @property
    def batch_size(self) -> int:
        replay = self.options.replay
        return min(self.options.batch_size, self.objective.n if replay is None else len(replay))

    def _safe_size(self, sizes: Array) -> float:
        # A step of 1/L can stall when most rows are as large as the largest.
        single = float(max(sizes.max(), 2 * sizes.mean()))
        if self.batch_size == 1 or self.options.step != "auto":
            return single
        return min(single, single / self.batch_size + 2 * self._top_eigenvalue())

    def _top_eigenvalue(self) -> float:
        """Of X^T X / n, by the power method on a sample, which tends to overstate it."""
        problem, rows = self.objective, self.objective.sample
        weights = problem.terms.weighted(np.ones((problem.n, 1)))[rows]
        v, value = np.cos(np.arange(problem.p + 1.0))[:, None], 0.0
        for _ in range(12):
            v /= math.sqrt(dot(v, v)) or 1.0
            u = problem.rows.times(v[:-1], rows) + v[-1] * problem.fit_intercept
            v = problem.rows.transposed_times(u * weights, rows) / weights.sum()
            v[-1] *= problem.fit_intercept
            value = math.sqrt(dot(v, v))
        return value

    def start(self, w: Array | None) -> None:
        problem = self.objective
        if self.options.step == "auto" and self.options.replay is None:
            w = problem.null if w is None else problem.settled(w)
        if w is not None:
            self.w = w.copy()
            if problem.l1:  # the kernel never visits a column that no row stores
                self.w[:-1][problem.rows.shares == 0] = 0

    def carry_on(self, earlier: list[Solver]) -> None:
        last = earlier[-1]
        assert isinstance(last, Sag)
        self.w, self.L, self.caution = next_solution(earlier, self.objective), last.L, last.caution
        if self.w is last.w:
            self.table, self.d, self.seen, self.m = last.table, last.d, last.seen, last.m
        else:  # the stored gradients move with x, or they would pull it back
            self.table, self.d = self.objective.stored_gradients(self.w)
            self.seen[:], self.m = True, len(self.seen)

    def run_rows(self, rows: Array) -> None:
        problem = self.objective
        problem.n_passes += len(rows) / problem.n
        work = self.batch_size * problem.rows.work(problem.K)
        if self.step is not None and not problem.l1 and work > THREAD_WORK + 8 * self.w.size:
            for first in range(0, len(rows), self.batch_size):
                self._step_by_sweeps(rows[first : first + self.batch_size])
        else:
            self._step_by_kernel(rows)

    def _step_by_kernel(self, rows: Array) -> None:
        problem, search = self.objective, None
        if self.step is None:
            bound = problem.loss.curvature or math.inf
            by_value = self.options.step == "line-search"
            norms = problem.rows.norms
            search = core.LineSearch(
                self.L, norms, problem.fit_intercept, bound, by_value, problem.K
            )
        self.iterate.load(self.w, self.d, problem.fit_intercept, problem.rows.workers.run)
        for piece in slices(0, len(rows), 4 * problem.rows.work(problem.K), self.batch_size):
            counting = self.divisor < problem.n
            m = core.explicit_steps(
                *(problem.rows.kernel, problem.terms.kernel, self.iterate, rows[piece]),
                *(self.table, self.seen if counting else None, self.divisor),
                step=self.step_factor(self.step),
                search=search,
                batch_size=self.batch_size,
                unbiased=self.unbiased,
                q=self.q,
            )
            self.m = m if counting else self.m
            problem.terms.raise_faults()
        self.w = np.empty_like(self.w)
        self.iterate.store(self.w, self.d, problem.rows.workers.run)
        if search is not None:
            self.L = search.L

    def _step_by_sweeps(self, batch: Array) -> None:
        """One step on a batch so large that threads can share it, and O(p) work is negligible."""
        problem, w, step = self.objective, self.w, self.step_factor(self.step)
        rows, counts = np.unique(batch, return_counts=True)
        fresh = problem.terms.derivatives(problem.rows.times(w[:-1], rows) + w[-1], rows)
        change = fresh - self.table[rows]
        self.table[rows] = fresh
        if self.divisor < problem.n:
            self.m += len(rows) - int(np.count_nonzero(self.seen[rows]))
            self.seen[rows] = True
        before, self.d = self.d, self.d + problem.rows.transposed_times(change, rows)
        if self.unbiased:
            shares = counts / len(batch) / (1 if self.q is None else self.q[rows])
            direction = problem.rows.transposed_times(change * shares[:, None], rows)
            direction += before / self.divisor
        else:
            direction = self.d / self.divisor
        direction[:-1] += problem.l2 * w[:-1]
        direction[-1] *= problem.fit_intercept
        self.w = w - step * direction


class Saga(Sag):
    name = method = "saga"
    unbiased = True

    def _safe_size(self, sizes: Array) -> float:
        # The drawn row takes the whole step here, where SAG gives it one part in n.
        return 1.5 * super()._safe_size(sizes)
