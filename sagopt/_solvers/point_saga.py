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

T = dict(b=0.01, first=2.0, top=1.2, aim=0.3, g=0.6, low=0.3, log=False, mix=0.4, pw=0.5)


class PointSaga(Solver):
    name = method = "point-saga"
    saved = (*Solver.saved, "table", "d", "curvatures", "boost", "move", "recent")
    objective: LinearProblem

    def __init__(self, problem: LinearProblem, options: Options) -> None:
        super().__init__(problem, options)
        rows, terms = problem.rows, problem.terms
        self.table, self.d = np.zeros((problem.n, problem.K)), problem.zeros()
        self.curvatures = self._first_curvatures()
        self.boost = 1.0  # the step over the one that it starts with
        self.move = problem.zeros()  # of the last pass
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
        self.b_scale = problem.fit_intercept * (
            max(T["b"], min(1, 10 / problem.n)) * float(terms.weighted(norms).mean()) or 1.0
        )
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
        self.curvatures, self.boost = last.curvatures.copy(), last.boost

    def check_restored(self) -> bool:
        return bool(self.curvatures.min() >= 0 and self.boost > 0)

    def run_pass(self) -> None:
        problem, before = self.objective, self.w
        n = problem.n
        lipschitz = self.curvatures * self.sizes
        roots = lipschitz ** T["pw"]
        mean = roots.mean()
        q = roots * ((1 - T["mix"]) / mean) + T["mix"] if 0 < mean < math.inf else np.ones(n)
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
        self._adapt(self.w - before)
        self.recent = np.append(self.recent[1:], min(self.recent[-1], self.estimate))
        if T["log"]:
            print(
                self.passes,
                f"L={(lipschitz / q).mean():.3g} step={step:.3g} boost={self.boost:.3g} est={self.estimate:.3g}",
            )

    def _step(self, L: float) -> float:
        """Theory's step for mu = l2 is an upper limit: the data's own curvature adds to mu."""
        n_mu = self.objective.n * self.objective.l2
        theory = 2 / max(n_mu + math.sqrt(n_mu) * math.sqrt(n_mu + 4 * L), 1e-100)
        base = min(theory, T["first"] / L) if L > 1e-100 else min(theory, 1.0)
        self.boost = min(self.boost, T["top"] * theory / base, 100.0)
        self.boost = max(self.boost, min(1.0, T["low"] / (base * L or 1.0)))
        return self.boost * base

    def _adapt(self, move: Array) -> None:
        """Passes that move the same way call for a longer step, and ones that undo each other for
        a shorter one. Convergence is fastest when successive moves are nearly at right angles."""
        if self.scales is not None:
            move[:-1] /= np.sqrt(self.scales)[:, None]
        move[-1] /= math.sqrt(self.b_scale or 1.0)
        length = math.sqrt(dot(move, move))
        if 0 < length < math.inf:
            move /= length
            if self.move.any():
                self.boost *= math.exp(T["g"] * (dot(move, self.move) - T["aim"]))
            self.move = move

    def _restart(self) -> None:
        """Forget a run that blew up, and begin again with a shorter step."""
        self.w, self.d = self.objective.null, self.objective.zeros()
        self.table[:], self.curvatures = 0, self._first_curvatures()
        self.boost, self.move, self.estimate = self.boost / 4, self.objective.zeros(), math.inf
        self.recent[:] = math.inf
        self.struggling = True
