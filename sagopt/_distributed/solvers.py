"""The descent methods, made thrifty with rounds."""

import numpy as np

from sagopt._arrays import Array
from sagopt._distributed.objective import ChunkedProblem
from sagopt._input.options import Options
from sagopt._solvers.base import Solver
from sagopt._solvers.descent import Descent
from sagopt._solvers.lbfgs import Lbfgs
from sagopt._solvers.newton import Newton

LARGEST_HESSIAN = 1024  # coefficients; a chunk's answer is then 8 MB
GRID = 12  # steps tried in one round of a line search


class _InRounds(Descent):
    objective: ChunkedProblem

    def start(self, w: Array | None) -> None:
        super().start(w)
        self.sweep = self.measure(self.w)  # now, since it also answers questions about the null

    def _search(self, w: Array, step: Array) -> float:
        """A fraction of the step that is short of the minimum along it, but by under a third."""
        objective = self.objective
        low, high = 0.0, 1.0
        steps = np.geomspace(1, 0.02, GRID)
        while True:
            slopes = objective.slopes(w, step, steps)
            slopes += [-objective.penalty_slope(w + t * step, -step) for t in steps]
            falling = np.isfinite(slopes) & (slopes <= 0)
            low = steps[falling].max(initial=low)
            high = steps[steps > low].min(initial=high)
            if high <= 1.5 * low or high < 1e-100:
                return float(low)
            steps = np.geomspace(high, low or min(high, 1e-2) ** 4, GRID + 2)[1:-1]


class ChunkedNewton(_InRounds, Newton):
    pass


class ChunkedLbfgs(_InRounds, Lbfgs):
    pass


SOLVERS: dict[str, type[Solver]] = {kind.name: kind for kind in (ChunkedNewton, ChunkedLbfgs)}


def first_choice(problem: ChunkedProblem, options: Options) -> type[Solver]:
    return ChunkedNewton if (problem.p + 1) * problem.K <= LARGEST_HESSIAN else ChunkedLbfgs
