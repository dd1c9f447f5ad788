"""Many rows and many columns: conjugate gradients on the rows that have curvature."""

import math
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._input.options import Options
from sagopt._kernels import core
from sagopt._methods.base import Solver
from sagopt._methods.costs import hessian_passes, row_space_passes
from sagopt._methods.newton.base import Newton
from sagopt._methods.newton.careful import CarefulNewton
from sagopt._methods.newton.hessian import HessianNewton
from sagopt._problem.bends import Bends
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import Sweep
from sagopt._problem.rows import Rows
from sagopt._workers import slices

# Dividing by the whole diagonal would spread out the many directions that only the penalty sees.
DIAGONAL_SHARE = 0.01
# For the same reason only the largest columns are evened out: this many for each row.
EVENED = 0.1
FEWEST_EVENED = 20  # a handful may be in wild units, and each costs about one iteration
# They stop when as many iterations again would add only a share to the model's fall. That share is
# the last model's misfit, kept between these.
FINE, ROUGH = 0.02, 0.3
FAINT = 0.1  # a row is left out if its curvature along itself is under this share of the penalty's
LONGEST = 500  # iterations in one step, so that the pass loop keeps control
# Least squares has no misfit, and a restart only loses what the iterations have learnt. So it goes
# on until tol is in sight, or to this share, near which a float32 copy has no more to tell.
EXACT, LONGEST_EXACT = 1e-9, 5000


def preconditioning_diagonal(squares: Array, ridge: Any, rows: int) -> Array:
    """For a Hessian of so many rows, whose loss has the diagonal `squares`."""
    diagonal, evened = ridge + DIAGONAL_SHARE * squares, max(int(EVENED * rows), FEWEST_EVENED)
    if evened >= len(squares):
        return diagonal
    ratios = (diagonal / np.where(ridge > 0, ridge, np.inf)).max(axis=1)
    return np.maximum(diagonal, ridge * min(np.partition(ratios, -evened)[-evened], 1e100))


class ConjugateNewton(Newton):
    name = "newton-cg"
    saved = (*Newton.saved, "spent")
    patience = 5

    def __init__(self, problem: LinearProblem, options: Options) -> None:
        super().__init__(problem, options)
        self.spent = 0.0  # passes over X

    def successor(self) -> Solver:
        """Once it has cost what a factorisation would, changing to one at most doubles the time."""
        from sagopt._methods.newton.row_space import RowSpaceNewton  # it hands over to this

        narrow = hessian_passes(self.objective) < math.inf
        if self._passes_left() < 0 or (self.struggling and narrow):
            return self.hand_over(HessianNewton if narrow else RowSpaceNewton, self.method)
        return self.hand_over(CarefulNewton, self.method) if self.struggling else self

    def _passes_left(self) -> float:
        """Until they have cost what the Hessian would or, if it is too large, the Gram matrix."""
        cost = hessian_passes(self.objective)
        return (cost if cost < math.inf else row_space_passes(self.objective)) - self.spent

    def direction(self, here: Sweep, bends: Bends) -> Array:
        problem, n = self.objective, self.objective.n
        # Where no penalty holds x, the directions that float32 would lose can matter.
        exact = problem.penalty.any_loose
        rows, places = (problem.near, np.arange(problem.p + 1)) if exact else problem.compact
        ridge = problem.penalty.at(places[:-1]).ridge + np.zeros((rows.p, 1))
        diagonal = bends.diagonal()
        curved = self._curved_rows(diagonal)
        preconditioner = self._preconditioner(rows, curved, diagonal[curved] / n, ridge)

        descent = np.empty_like(here.w)
        unfar = problem.center - problem.far[:, None]
        descent[:-1] = -(
            here.pull + unfar * here.gradient[-1] + problem.penalty.ridge * here.w[:-1]
        )
        descent[-1] = -here.gradient[-1]
        work, size = 2 * rows.work(problem.K), rows.p * problem.K
        # A spinning thread costs next to nothing, but each adds a table of sums.
        parts = min(
            rows.workers.parts(len(curved), 8 * work), max(1, int(len(curved) * work / size))
        )
        with rows.workers.team(parts, 3 + problem.K) as team:
            whole_hessian = rows.kernel, curved, bends.h[:, 0] / n, bends.P
            hessians = [core.RowHessian(*whole_hessian, part, parts) for part in range(parts)]
            system = core.Conjugate(team, hessians, ridge[:, 0], *preconditioner, descent[places])
            pieces = list(slices(0, len(curved), work / (2 * parts)))
            step, count = self._solve(system, pieces, here)
        passes = (count + 1) * len(curved) / n
        problem.n_passes += passes
        self.spent += passes + 2
        # A column with no entries has only its penalty.
        whole = np.zeros_like(descent)
        whole[:-1] = -here.w[:-1] * (problem.penalty.ridge > 0)
        whole[places] = step
        whole[-1] -= problem.far @ whole[:-1] if problem.has_far else 0.0
        return whole

    def _solve(self, system: core.Conjugate, pieces: list[slice], here: Sweep) -> tuple[Array, int]:
        """The step, and how many iterations it took."""
        problem = self.objective
        enough, longest = min(max(self.misfit, FINE), ROUGH), LONGEST
        first = energy = system.advance(0.0)
        last, fall, count = math.inf, 0.0, 0
        drop = needed = 0.0  # tol asks for this share of the energy, times the fall from the null
        if problem.quadratic:
            enough, longest = EXACT, int(np.clip(self._passes_left(), LONGEST, LONGEST_EXACT))
            drop = problem.null_value - problem.total(here.w, here.value)
            needed = self.options.tol / (2 * self.estimate_at(here) or 1.0)
        while count < longest and energy > first * max(0, min(FINE, needed * (drop + fall / 2))):
            count += 1
            system.turn(energy / last)
            for piece in pieces:
                system.multiply(piece.start, piece.stop)
            if not (bend := system.bend()) > 0:
                return system.step if count > 1 else system.way, count
            length = energy / bend
            energy, last = system.advance(length), energy
            fall += length * last
            if count * length * last < enough * fall:
                break
        return system.step, count

    def _preconditioner(
        self, rows: Rows, curved: Array, diagonal: Array, ridge: Array
    ) -> tuple[Array, Array]:
        """The columns' curvature-weighted means, at which b drops out, and an inverse diagonal."""
        curvatures = rows.transposed_times(diagonal, curved, power=2)
        curvatures[-1] = np.maximum(curvatures[-1], 1e-300) * self.objective.fit_intercept
        squares, means = curvatures[:-1], np.zeros_like(curvatures[:-1])
        if self.objective.fit_intercept:
            means = rows.transposed_times(diagonal, curved)[:-1] / curvatures[-1]
            np.maximum(squares - means**2 * curvatures[-1], 1e-12 * squares, out=squares)
        squares[:] = preconditioning_diagonal(squares, ridge, len(curved))
        curvatures[-1] *= DIAGONAL_SHARE
        return means, np.where(curvatures > 0, 1 / curvatures, 0.0)

    def _curved_rows(self, diagonal: Array) -> Array:
        """Those whose curvature is not far below the penalty's, even along the row itself."""
        problem = self.objective
        least = problem.n * np.min(problem.penalty.ridge) * FAINT
        sizes = diagonal.sum(axis=1) * (problem.rows.norms + problem.fit_intercept)
        curved = np.flatnonzero(sizes > least)
        # The unpenalised intercept feels every row, so they must not all be left out.
        kept = diagonal[curved].sum() > 0.9 * diagonal.sum()
        return curved if kept else np.arange(problem.n)
