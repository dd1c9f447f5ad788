"""Point-SAGA (Defazio 2016), with sampling and a step that adapt as the run goes.

It is SAGA with the drawn row's derivative taken where the step ends, so that no row can overshoot
and the step can be far longer than 1/L.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sagopt._arrays import Array, column_dots, dot, golden_fractions
from sagopt._input.options import Options
from sagopt._kernels import core
from sagopt._problem.intercept import profile_intercept
from sagopt._problem.local import LocalPoint, LocalRisk, PrimalDualPoint
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Point
from sagopt._solvers.base import Neighbour, Outcome, Solver, SolverState
from sagopt._solvers.column_steps import column_scales, recentered
from sagopt._solvers.implicit_steps import ByBlocks, RowByRow, Stages

# A row on a flat part of its loss may not stay there, so it counts as having this part of the mean
# curvature. With much less, long rows of raw counts were drawn too rarely, and runs blew up.
FLATTEST = 0.05
# The step is steered so that one pass's move has this cosine with the next. The cosine answers some
# passes late, so without the term for its trend the step swings tenfold, and x with it.
BEST_COSINE, GAIN, DAMPING = 0.55, 0.3, 0.4
# Along the mean row x can stand in for the intercept, and only the penalty tells them apart. So the
# intercept's scale has this part of that row's squared norm.
MEAN_ROW = 0.3
# So it can along a class's own mean row, which centring leaves. This part of a row's is for that.
CLASS_MEAN = 0.1


@dataclass(kw_only=True, eq=False)
class PointSagaState(SolverState):
    table: Array  # each row's stored derivative
    d: Array  # the sum of the stored gradients
    curvatures: Array  # that each row last met
    visits_due: Array  # to each row
    move: Array  # of the last pass, in units that even out the steps
    least_estimates: Array  # as of each recent pass
    largest_scale: float  # it falls each time that a run blows up
    step_scale: float = 1.0  # the step, over the one that a run starts with
    cosine: float = 0.0  # between the last move and the one before, if known
    first_estimate: float = 0.0
    in_float32: bool = True  # the products of blocks of rows still may be


class PointSaga(Solver[PointSagaState]):
    name = method = "point-saga"
    members = ("w", "table", "d")
    is_noisy = True

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        risk = problem.risk
        assert isinstance(risk, LocalRisk)
        self.risk, self.l2, self.l1 = risk, problem.penalty.l2, problem.penalty.l1
        by_blocks = risk.rows.matrix.suits_blas(risk.K) and not self.l1
        design, self.center = recentered(risk.rows, fully=by_blocks)  # a block is a copy anyway
        X = self.matrix = design.matrix
        curvature = float(self._first_curvatures().mean()) or 1.0
        scales = column_scales(design, self.l2 / curvature)
        self.units = np.ones(risk.p) if scales is None else scales**-0.5
        norms = X.norms if scales is None else X.times(scales[:, None], power=2)[:, 0]
        least = CLASS_MEAN if by_blocks else 0.01
        self.b_scale = self._b_scale(norms, curvature, least) if design.fit_intercept else 0.0
        self.sizes = norms + self.b_scale
        kind = ByBlocks if by_blocks else RowByRow
        self.steps = kind(X, risk.terms, problem.penalty, scales, self.b_scale)

    def _b_scale(self, norms: Array, curvature: float, least: float) -> float:
        """The intercept steps as a constant column would, whose square is this."""
        risk = self.risk
        fraction = min(max(1 / (self.matrix.per_row or 1.0), 10 / risk.n, least), 1)
        entry = fraction * float(risk.datafit.weighted(norms).mean())
        mean_row = (risk.design.means - self.center)[:, 0] / self.units
        entry += MEAN_ROW * float(dot(mean_row, mean_row))
        # A strong penalty shortens the step, and the intercept must make up for that.
        return entry + 10 * self.l2 / curvature or 1.0

    def _first_curvatures(self) -> Array:
        risk, null = self.risk, self.problem.null
        if (bound := risk.traits.curvature_bound) is not None:
            return risk.datafit.weighted(np.full(risk.n, bound))
        assert isinstance(null, LocalPoint)
        return null.curvature.h[:, 0].copy()

    def blank(self) -> PointSagaState:
        risk = self.risk
        return PointSagaState(
            w=self.problem.null.w,
            table=np.zeros((risk.n, risk.K)),
            d=risk.zeros(),
            curvatures=self._first_curvatures(),
            visits_due=golden_fractions(1, risk.n + 1),
            move=risk.zeros(),
            least_estimates=np.full(20, math.inf),
            # Under L1 a step that is too long slows x, which would be taken for a call for more.
            largest_scale=4.0 if self.l1 else 100.0,
        )

    def init(self, w: Array | None) -> PointSagaState:
        state = self.blank()
        if w is not None:  # an empty table would pull x away from a good start
            w = w.copy()
            w[:-1][self.risk.rows.matrix.counts == 0] = 0
            point = profile_intercept(self.risk.evaluate(w))
            state.w, (state.table, state.d) = point.w, self.risk.stored_gradients(point)
        return state

    def follow(self, last: Neighbour) -> PointSagaState:
        guess, old = self.better_start(last), last.state
        if not isinstance(old, PointSagaState):
            return self.init(last.solution.w if guess is None else guess)
        state = self.init(guess)
        if guess is None:
            state.w, state.table, state.d = last.solution.w, old.table, old.d
        state.curvatures, state.step_scale = old.curvatures, old.step_scale
        return state

    def point(self, state: PointSagaState) -> Point:
        """On a kink the derivative is not determined, so the table is the dual point."""
        if self.risk.traits.smooth:
            return super().point(state)
        return PrimalDualPoint.of(self.risk, state.w, state.table)

    def is_valid(self, state: PointSagaState) -> bool:
        in_range = state.curvatures.min() >= 0 and np.isfinite(state.move).all()
        in_range = in_range and state.step_scale > 0 and state.largest_scale > 0
        return bool(in_range and abs(state.cosine) < 2 and 0 < state.visits_due.mean() < 1)

    def step(self, state: PointSagaState) -> Outcome:
        risk, before = self.risk, state.w
        least = risk.datafit.weighted(np.full(risk.n, FLATTEST * state.curvatures.mean()))
        lipschitz = np.maximum(state.curvatures, least) * self.sizes
        roots = np.sqrt(lipschitz)
        mean = roots.mean()
        q = 0.4 + roots * (0.6 / mean) if 1e-100 < mean < math.inf else np.ones(risk.n)
        rows = self._draw(state, q)
        L = min(1e150, float((lipschitz / q).mean()))
        step = self._step_size(state, L)

        w, d = self._shifted(state.w, state.d, 1)
        # On a kink, a shorter step would only let each row's derivative jump further.
        stages = _stages(rows, step, L) if risk.traits.smooth else [(rows, step)]
        w, d = self.steps.run(state, w, d, stages, q)
        state.w, state.d = self._shifted(w, d, -1)
        risk.count(1)

        state.estimate, cosine = self._review(state, before)
        # Once the estimate is down to rounding, it jumps about by any factor.
        least = state.least_estimates[-1]
        if not state.estimate <= min(max(1e4 * least, 1e-6 * state.first_estimate), 1e300):
            self._restart(state, before)
            return Outcome.UNSTABLE
        state.first_estimate = state.first_estimate or state.estimate
        if cosine:
            trend = cosine - (state.cosine or cosine)
            state.step_scale *= math.exp(GAIN * (cosine - BEST_COSINE) + DAMPING * trend)
        state.cosine = cosine
        state.least_estimates = np.append(state.least_estimates[1:], min(least, state.estimate))
        return Outcome.PROGRESS

    def _draw(self, state: PointSagaState, q: Array) -> Array:
        """A pass's rows, in random order. Row i is due q[i] visits, and fractions carry over.

        Rounded afresh, they would leave a few rows out for many passes, and the stale gradients of
        those rows would become most of the error.
        """
        rows = np.empty(len(q), np.int64)
        state.visits_due += q
        whole = np.maximum(np.floor(state.visits_due), 0)
        core.resample(self.options.seed, state.passes, whole * (1 / whole.mean()), rows)
        state.visits_due -= np.bincount(rows, minlength=len(q))
        return rows

    def _shifted(self, w: Array, d: Array, sign: int) -> tuple[Array, Array]:
        """w and d for the centred rows that the kernel reads, or with sign -1, back from them."""
        if self.matrix.center is None:
            return w, d
        w, d, center = w.copy(), d.copy(), sign * self.center
        w[-1] += column_dots(center, w[:-1])
        d[:-1] -= center * d[-1]
        return w, d

    def _step_size(self, state: PointSagaState, L: float) -> float:
        """Theory's step for mu = l2 only sets an upper limit: the data's curvature adds to mu."""
        n_mu = self.risk.n * self.l2
        theory = 2 / max(n_mu + math.sqrt(n_mu) * math.sqrt(n_mu + 4 * L), 1e-100)
        limit = 1.35 * theory  # regular visits allow more than the independent draws of the theory
        base = min(limit, 2 / L if L > 1e-100 else 1.0) or 1e-300  # L can overflow
        scale = max(min(state.step_scale, 1.2 * limit / base), min(1.0, 0.3 / (base * L or 1.0)))
        state.step_scale = min(scale, state.largest_scale)
        return state.step_scale * base

    def _review(self, state: PointSagaState, before: Array) -> tuple[float, float]:
        """The estimate, and the cosine between the last two passes' moves, or 0 if there is none.

        The step should be longer if they went the same way, and shorter if they did not.
        """
        risk, move, pool = self.risk, state.move, self.matrix.pool
        arrays = state.w, before, state.d, risk.design.means, self.units, move
        parts = pool.parts(risk.p, 4 * risk.K)
        sums = np.zeros((parts, 4))

        def task(part: int, start: int, stop: int) -> None:
            sums[part] += core.review_pass(start, stop, *arrays, self.l2, risk.n)

        pool.run(task, risk.p, 4 * risk.K, parts)
        b_move = state.w[-1] - before[-1]
        if self.matrix.center is not None:
            b_move += column_dots(self.center, (state.w - before)[:-1])
        b_move /= math.sqrt(self.b_scale or 1.0)
        b_sums = dot(b_move, b_move), dot(b_move, move[-1]), dot(move[-1], move[-1]), 0.0
        (new, both, old, gap), move[-1] = sums.sum(axis=0) + b_sums, b_move
        if self.l1 or not self.l2:
            gap = self.estimate_from(state.w, state.d, risk.n)
        cosine = both / np.sqrt(old) / np.sqrt(new)
        return float(gap), float(cosine) if abs(cosine) < 2 else 0.0

    def _restart(self, state: PointSagaState, before: Array) -> None:
        """Begin again with a shorter step. One long row can spoil a run that was nearly done."""
        problem = self.problem
        good = problem.objective(self.risk.evaluate(before)) < problem.null_value
        fresh = self.init(before if good else None)
        fresh.largest_scale = max(min(state.step_scale, 2.0) / 2, 1e-3)
        fresh.step_scale, fresh.first_estimate = state.step_scale / 4, state.first_estimate
        fresh.passes, fresh.visits_due = state.passes, state.visits_due
        vars(state).update(vars(fresh))


def _stages(rows: Array, step: float, L: float) -> Stages:
    """A pass's rows in parts, each with its step.

    A long step keeps noise in x along the directions of high curvature, where the gradient, and so
    the gap, is most sensitive. Shortening it over the last few rows lets x come to rest. That costs
    some progress, so a step that is short for its L gets fewer such rows.
    """
    unit = int(len(rows) * min(step * L, 1.0) / 256)
    ends = [0, *(len(rows) - unit * left for left in (15, 14, 12, 8, 0))]
    for stage, (start, stop) in enumerate(pairwise(ends)):
        if start < stop:
            yield rows[start:stop], step * 4.0**-stage
