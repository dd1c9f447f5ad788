"""Point-SAGA (Defazio 2016), with sampling and a step that adapt to the curvature met so far."""

import math

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._input.options import Options
from sagopt._kernels import core
from sagopt._problem.linear import LinearProblem
from sagopt._solvers.base import Solver
from sagopt._solvers.columns import column_scales, rarities
from sagopt._workers import slices

T = dict(b=0.25, cap=1e3, first=30.0, mu=0.5, step=1.0, log=False)


class PointSaga(Solver):
    name = method = "point-saga"
    saved = (*Solver.saved, "table", "d", "curvatures", "mu", "caution", "recent")
    objective: LinearProblem

    def __init__(self, problem: LinearProblem, options: Options) -> None:
        super().__init__(problem, options)
        rows, terms = problem.rows, problem.terms
        self.table, self.d = np.zeros((problem.n, problem.K)), problem.zeros()
        self.curvatures = self._first_curvatures()
        self.mu = 0.0  # the curvature that the data adds to the penalty's, in slow directions
        self.caution = 1.0
        self.recent = np.full(20, math.inf)  # the best estimate so far, as of each recent pass

        self.scales = column_scales(problem, float(self.curvatures.mean()) or 1.0)
        self.iterate: core.Iterate
        if self.scales is None and not problem.l1:
            self.iterate = core.Lazy(rows.kernel, problem.K, problem.l2)
        else:
            scales = 1.0 if self.scales is None else self.scales
            self.iterate = core.Columnwise(
                rows.kernel, problem.K, problem.l2, problem.l1, scales, rarities(rows)
            )
        norms = rows.norms
        if self.scales is not None:
            norms = rows.times(self.scales[:, None], power=2)[:, 0]
        # The intercept steps as a constant column would, if it were a fair part of a typical row.
        self.b_scale = problem.fit_intercept * (T["b"] * float(terms.weighted(norms).mean()) or 1.0)
        self.sizes = norms + self.b_scale

    def _first_curvatures(self) -> Array:
        problem = self.objective
        if problem.loss.curvature is not None:
            return problem.terms.weighted(np.full(problem.n, problem.loss.curvature))
        return problem.terms.curvatures(problem.predictions(problem.null))[:, 0]

    def start(self, w: Array | None) -> None:
        problem = self.objective
        self.w = problem.null
        if w is not None:
            w = w.copy()
            w[:-1][problem.rows.shares == 0] = 0
            # An empty table would pull x away from a good start.
            self.w = problem.settled(w)
            self.table = problem.terms.derivatives(problem.predictions(self.w))
            self.d = problem.rows.transposed_times(self.table)
            problem.n_passes += 1

    def carry_on(self, earlier: list[Solver]) -> None:
        last = earlier[-1]
        if not isinstance(last, PointSaga):
            return super().carry_on(earlier)
        self.w, self.d, self.table = last.w, last.d.copy(), last.table.copy()
        self.curvatures, self.mu = last.curvatures.copy(), last.mu

    def check_restored(self) -> bool:
        return bool(self.curvatures.min() >= 0 and self.mu >= 0 and self.caution > 0)

    def run_pass(self) -> None:
        problem, before = self.objective, self.w
        n = problem.n
        lipschitz = self.curvatures * self.sizes
        roots = np.sqrt(lipschitz)
        mean = roots.mean()
        q = roots / (2 * mean) + 0.5 if 0 < mean < math.inf else np.ones(n)
        rows = np.empty(n, np.int64)
        core.resample(self.options.seed, self.passes, q, rows)
        step = self._step(float((lipschitz / q).mean()))

        self.iterate.load(self.w, self.d, self.b_scale)
        for piece in slices(0, n, 8 * problem.rows.work(problem.K)):
            core.implicit_steps(
                *(problem.rows.kernel, problem.terms.kernel, self.iterate, rows[piece]),
                *(self.table, self.curvatures),
                step=step,
                norms=problem.rows.norms,
                q=q,
            )
            problem.terms.raise_faults()
        self.w = np.empty_like(before)
        self.iterate.store(self.w, self.d)
        problem.n_passes += 1

        self.estimate = self.estimate_from(self.d / n)
        if not self.estimate <= min(1e6 * self.recent[-1], 1e300):
            self._restart()
            return
        self._measure_mu(self.w - before)
        self.recent = np.append(self.recent[1:], min(self.recent[-1], self.estimate))
        if T["log"]:
            print(
                self.passes,
                f"L={(lipschitz / q).mean():.3g} step={step:.3g} nmu={n * self.mu:.3g} est={self.estimate:.3g}",
            )

    def _step(self, L: float) -> float:
        problem = self.objective
        n_mu = problem.n * (problem.l2 + self.mu)
        # Without a measure of mu, or with a tiny one, the formula's step is too long to be useful.
        n_mu = max(n_mu, L / (T["cap"] if self.mu else T["first"]), 1e-300)
        return T["step"] * self.caution * 2 / (n_mu + math.sqrt(n_mu) * math.sqrt(n_mu + 4 * L))

    def _measure_mu(self, move: Array) -> None:
        """Take mu from the curvature along the last pass's move, which slow directions dominate."""
        problem, rows = self.objective, self.objective.sample
        x = move[:-1]
        length = dot(x, x if self.scales is None else x / self.scales[:, None])
        if self.b_scale:
            length += dot(move[-1], move[-1]) / self.b_scale
        change = problem.rows.times(x, rows) + move[-1]
        bend = dot(self.curvatures[rows, None] * change, change) / len(rows)
        if 0 < length < math.inf and 0 < bend < math.inf:
            measured = T["mu"] * float(bend / length)
            self.mu = math.sqrt(self.mu) * math.sqrt(measured) if self.mu else measured

    def _restart(self) -> None:
        """Forget a run that blew up, and begin again with a shorter step."""
        self.w, self.d = self.objective.null, self.objective.zeros()
        self.table[:], self.curvatures = 0, self._first_curvatures()
        self.mu, self.caution, self.estimate = 0.0, max(self.caution / 4, 1e-300), math.inf
        self.recent[:] = math.inf
        self.struggling = True
