"""Point-SAGA (Defazio 2016), with sampling and a step that adapt as the run goes.

It is SAGA with the drawn row's derivative taken where the step ends, so that no row can overshoot
and the step can be far longer than 1/L.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from sagopt._arrays import Array, dot, golden_fractions
from sagopt._cached import cached_property
from sagopt._input.options import Options
from sagopt._kernels import core
from sagopt._methods.base import Solver
from sagopt._methods.columns import column_scales, rarities
from sagopt._methods.costs import HARD
from sagopt._methods.guess import next_solution
from sagopt._methods.newton.steps import best_step, step_costs
from sagopt._methods.sharing import Sharing, share_columns
from sagopt._problem.linear import LinearProblem
from sagopt._workers import slices

FIRST_WINDOW, WINDOW = 3, 10  # passes over which progress is judged, since single ones are erratic
# A row on a flat part of its loss may not stay there, so it counts as having this share of the mean
# curvature. With much less, long rows of raw counts were drawn too rarely, and runs blew up.
FLATTEST = 0.05
# The step is steered so that one pass's move has this cosine with the next. The cosine answers some
# passes late, so without the term for its trend the step swings tenfold, and x with it.
BEST_COSINE, GAIN, DAMPING = 0.55, 0.3, 0.4
# Along the mean row x can stand in for the intercept, and only the penalty tells them apart. So the
# intercept's scale has this share of that row's squared norm.
MEAN_ROW = 0.3
SLOW = 40  # passes for a whole run. Beyond that conjugate gradients were as quick, on sparse data


class PointSaga(Solver):
    name = method = "point-saga"
    saved = (
        *Solver.saved,
        *("table", "d", "curvatures", "owed", "boost", "move", "recent", "ceiling", "first"),
        "cosine",
    )
    added_later = ("ceiling", "first", "cosine")
    jitters = True
    objective: LinearProblem

    def __init__(self, problem: LinearProblem, options: Options) -> None:
        super().__init__(problem, options)
        centered, self.center = problem.recentered
        view = problem if centered is None else centered.with_penalty(problem.penalty)
        rows = self.rows = view.rows
        self.table, self.d = np.zeros((problem.n, problem.K)), problem.zeros()
        self.curvatures = self._first_curvatures()
        self.owed = golden_fractions(1, problem.n + 1)  # visits due to each row
        self.boost = 1.0  # the step, over the one that a run starts with
        # On the boost. It falls each time that a run blows up. Under L1 a step that is too long
        # makes x crawl, which would be taken for a call for a longer one.
        self.ceiling = 4.0 if problem.l1 else 100.0
        self.move = problem.zeros()  # of the last pass, in units that even out the steps
        self.cosine = 0.0  # between that move and the one before, if known
        self.first = 0.0  # the estimate after the first pass
        self.recent = np.full(20, math.inf)  # the best estimate so far, as of each recent pass

        mean = float(self.curvatures.mean()) or 1.0
        self.scales = column_scales(view, mean)
        self.units = np.ones(problem.p) if self.scales is None else self.scales**-0.5
        norms = rows.norms
        if self.scales is not None:
            norms = rows.times(self.scales[:, None], power=2)[:, 0]
        self.b_scale = self._intercept_scale(norms, mean) if problem.fit_intercept else 0.0
        self.sizes = norms + self.b_scale
        self.held: Array | None = None  # the w that the iterates hold
        self.spare: Array | None = None  # the one before, which the next pass may overwrite

    @property
    def lazy(self) -> bool:
        return self.scales is None and not self.objective.l1

    @cached_property
    def sharing(self) -> Sharing:
        return share_columns(self.objective, self.rows, self.scales)

    @cached_property
    def iterates(self) -> list[core.Iterate]:
        """One for each thread that shares the steps."""
        problem, parts = self.objective, self.sharing.parts
        if self.lazy:
            return [core.Lazy(X, problem.K, problem.l2, own) for X, own in parts]
        penalty = problem.l2, problem.l1
        columns = 1.0 if self.scales is None else self.scales, rarities(self.rows)
        return [core.Columnwise(X, problem.K, *penalty, *columns, own) for X, own in parts]

    def _release(self) -> None:
        """Free what only further passes would need. That can include a copy of X."""
        self.held = self.spare = None
        for name in ("sharing", "iterates"):
            vars(self).pop(name, None)

    def _intercept_scale(self, norms: Array, curvature: float) -> float:
        """The intercept steps as a constant column would, whose square is this."""
        problem = self.objective
        share = min(max(1 / (self.rows.per_row or 1.0), 10 / problem.n, 0.01), 1)
        entry = share * float(problem.terms.weighted(norms).mean())
        mean_row = (problem.center[:, 0] - self.center) / self.units
        entry += MEAN_ROW * float(dot(mean_row, mean_row))
        # A strong penalty shortens the step, and the intercept must make up for that.
        return entry + 10 * problem.l2 / curvature or 1.0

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
            self.table, self.d = problem.stored_gradients(self.w)

    def carry_on(self, earlier: list[Solver]) -> None:
        last, guess = earlier[-1], next_solution(earlier, self.objective)
        if isinstance(last, PointSaga) and guess is last.w:
            self.w, self.table, self.d = last.w, last.table, last.d
        else:
            self.start(guess)
        if isinstance(last, PointSaga):
            self.curvatures, self.boost = last.curvatures, last.boost
            if last.lazy and self.lazy:
                self.sharing = last.sharing
            last._release()

    def successor(self) -> Solver:
        if self.options.method != "auto" or not (self.struggling or self._is_too_slow()):
            return self
        if self.objective.l1:  # it runs here only because Newton's working set did not fit
            return self
        self._release()
        return self.hand_over(best_step(self.objective, HARD))

    def _is_too_slow(self) -> bool:
        """Whether, at the recent rate, ten more digits would cost more than starting on another."""
        problem, recent = self.objective, self.recent[-1 - WINDOW :]
        recent = recent[recent < math.inf]
        if len(recent) <= FIRST_WINDOW or not recent[-1] > 0:
            return False
        cost = step_costs(problem, SLOW)[best_step(problem, HARD)]
        return math.log10(recent[0] / recent[-1]) * cost < 10 * (len(recent) - 1)

    def check_restored(self) -> bool:
        in_range = self.curvatures.min() >= 0 and np.isfinite(self.move).all()
        in_range = in_range and self.boost > 0 and self.ceiling > 0 and abs(self.cosine) < 2
        return bool(in_range and 0 < self.owed.mean() < 1)

    def run_pass(self) -> None:
        problem, before = self.objective, self.w
        least = problem.terms.weighted(np.full(problem.n, FLATTEST * self.curvatures.mean()))
        lipschitz = np.maximum(self.curvatures, least) * self.sizes
        roots = np.sqrt(lipschitz)
        mean = roots.mean()
        q = 0.4 + roots * (0.6 / mean) if 1e-100 < mean < math.inf else np.ones(problem.n)
        rows = self._draw(q)
        L = min(1e150, float((lipschitz / q).mean()))
        step = self._step(L)

        w, d = self._shifted(self.w, self.d, 1)
        workers, (_, block, lag) = self.rows.workers, self.sharing
        for part, iterate in enumerate(self.iterates if w is not self.held else ()):
            iterate.load(w, d, None if part else self.b_scale, workers.run)
        with workers.team(len(self.iterates), block * (1 + problem.K)) as team:
            for piece, cooling in self._pieces(step * L):
                core.implicit_steps(
                    *(team, problem.terms.kernel, self.iterates, rows[piece]),
                    *(self.table, self.curvatures),
                    step=step * cooling,
                    norms=self.rows.norms,
                    q=q,
                    block=block,
                    lag=lag,
                )
                problem.terms.raise_faults()
        w = np.empty_like(before) if self.spare is None else self.spare  # new pages are slow
        self.spare, self.held = self.held, w
        for iterate in self.iterates:
            iterate.store(w, d, workers.run)
        self.w, self.d = self._shifted(w, d, -1)
        problem.n_passes += 1

        self.estimate, cosine = self._review(before)
        # Once the estimate is down to rounding, it jumps about by any factor.
        if not self.estimate <= min(max(1e4 * self.recent[-1], 1e-6 * self.first), 1e300):
            self._restart(before)
            return
        self.first = self.first or self.estimate
        if cosine:
            trend = cosine - (self.cosine or cosine)
            self.boost *= math.exp(GAIN * (cosine - BEST_COSINE) + DAMPING * trend)
        self.cosine = cosine
        self.recent = np.append(self.recent[1:], min(self.recent[-1], self.estimate))

    def _draw(self, q: Array) -> Array:
        """A pass's rows, in random order. Row i is due q[i] visits, and fractions carry over.

        Rounded afresh, they would leave a few rows out for many passes, and the stale gradients of
        those rows would become most of the error.
        """
        rows = np.empty(len(q), np.int64)
        self.owed += q
        whole = np.maximum(np.floor(self.owed), 0)
        core.resample(self.options.seed, self.passes, whole * (1 / whole.mean()), rows)
        self.owed -= np.bincount(rows, minlength=len(q))
        return rows

    def _shifted(self, w: Array, d: Array, sign: int) -> tuple[Array, Array]:
        """w and d for the centred rows that the kernel reads, or with sign -1, back from them."""
        if self.rows is self.objective.rows:
            return w, d
        w, d, center = w.copy(), d.copy(), sign * self.center[:, None]
        w[-1] += (center * w[:-1]).sum(axis=0)
        d[:-1] -= center * d[-1]
        return w, d

    def _pieces(self, boldness: float) -> Iterator[tuple[slice, float]]:
        """A pass's rows in parts, each with a factor for its step.

        A long step keeps x jittering in the directions of high curvature, where the gradient, and
        so the gap, is most sensitive. Shortening it over the last few rows lets x come to rest.
        That costs some progress, so a step that is short for its L gets fewer such rows.
        """
        problem = self.objective
        unit = int(problem.n * min(boldness, 1.0) / 256)
        ends = [0, *(problem.n - unit * left for left in (15, 14, 12, 8, 0))]
        for stage, (start, stop) in enumerate(pairwise(ends)):
            for piece in slices(start, stop, 100 + problem.rows.work(problem.K)):
                yield piece, 4.0**-stage

    def _step(self, L: float) -> float:
        """Theory's step for mu = l2 only sets an upper limit: the data's curvature adds to mu."""
        n_mu = self.objective.n * self.objective.l2
        theory = 2 / max(n_mu + math.sqrt(n_mu) * math.sqrt(n_mu + 4 * L), 1e-100)
        limit = 1.35 * theory  # regular visits allow more than the independent draws of the theory
        base = min(limit, 2 / L if L > 1e-100 else 1.0) or 1e-300  # L can overflow
        self.boost = min(self.boost, 1.2 * limit / base)
        self.boost = min(max(self.boost, min(1.0, 0.3 / (base * L or 1.0))), self.ceiling)
        return self.boost * base

    def _review(self, before: Array) -> tuple[float, float]:
        """The estimate, and the cosine between the last two passes' moves, or 0 if there is none.

        The step should be longer if they went the same way, and shorter if they did not.
        """
        problem, move = self.objective, self.move
        arrays = self.w, before, self.d, problem.center, self.units, move
        parts = self.rows.workers.parts(problem.p, 4 * problem.K)
        sums = np.zeros((parts, 4))

        def task(part: int, start: int, stop: int) -> None:
            sums[part] += core.review_pass(start, stop, *arrays, problem.l2, problem.n)

        self.rows.workers.run(task, problem.p, 4 * problem.K, parts)
        b_move = self.w[-1] - before[-1]
        if self.rows is not problem.rows:
            b_move += (self.center[:, None] * (self.w - before)[:-1]).sum(axis=0)
        b_move /= math.sqrt(self.b_scale or 1.0)
        b_sums = dot(b_move, b_move), dot(b_move, move[-1]), dot(move[-1], move[-1]), 0.0
        (new, both, old, gap), move[-1] = sums.sum(axis=0) + b_sums, b_move
        if problem.l1 or not problem.l2:
            gap = self.estimate_from(self.d * (1 / problem.n))
        cosine = both / np.sqrt(old) / np.sqrt(new)
        return float(gap), float(cosine) if abs(cosine) < 2 else 0.0

    def _restart(self, before: Array) -> None:
        """Begin again with a shorter step. One long row can spoil a run that was nearly done."""
        problem, self.d = self.objective, self.objective.zeros()
        self.table[:], self.curvatures = 0, self._first_curvatures()
        good = problem.total(before, problem.mean_loss(before)) < problem.null_value
        self.start(before if good else None)
        self.ceiling = max(min(self.boost, 2.0) / 2, 1e-3)
        self.boost, self.move, self.estimate = self.boost / 4, self.objective.zeros(), math.inf
        self.recent[:] = math.inf
        self.struggling = True
