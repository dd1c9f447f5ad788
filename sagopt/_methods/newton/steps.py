"""Which step Newton's method takes."""

from sagopt._methods.costs import hessian_passes, point_saga_passes, row_space_passes
from sagopt._methods.newton.base import Newton
from sagopt._methods.newton.conjugate import ConjugateNewton
from sagopt._methods.newton.coordinate import CoordinateNewton
from sagopt._methods.newton.hessian import HessianNewton
from sagopt._methods.newton.row_space import RowSpaceNewton
from sagopt._problem.linear import LinearProblem

COORDINATE_PASSES = 20  # about what a run on a working set costs
PATH_PASSES = 5  # and each further fit of a path
DRAW = 20  # the work of reaching a row at random, in entries


def step_costs(problem: LinearProblem, passes: float = 0) -> dict[type[Newton], float]:
    """`passes` is what Point-SAGA takes, if that is known."""
    if problem.penalty.kinked:
        descent = PATH_PASSES + (COORDINATE_PASSES - PATH_PASSES) / problem.fits
        return {HessianNewton: hessian_passes(problem), CoordinateNewton: descent}
    return {
        HessianNewton: hessian_passes(problem),
        RowSpaceNewton: row_space_passes(problem),
        ConjugateNewton: _conjugate_ratio(problem) * (passes or point_saga_passes(problem)),
    }


def _conjugate_ratio(problem: LinearProblem) -> float:
    """The time of conjugate gradients over that of Point-SAGA, measured where both do well."""
    if problem.K > 1:
        return 3.0  # only for one prediction are their passes much the cheaper
    if not problem.quadratic:
        return 1.5
    # Least squares needs no restarts, so they win where rows are too short to pay for a draw.
    return 1.5 * problem.rows.work() / (problem.rows.work() + DRAW)


def best_step(problem: LinearProblem, passes: float = 0) -> type[Newton]:
    costs = step_costs(problem, passes)
    return min(costs, key=costs.__getitem__)
