"""Which method runs, and which takes over if it does poorly. docs/methods.md states the rules."""

import math

from sagopt._input.options import Options
from sagopt._problem.linear import LinearProblem
from sagopt._problem.models import hessian_work
from sagopt._solvers.base import Solver
from sagopt._solvers.incremental_newton import IncrementalNewton, solve_work
from sagopt._solvers.lbfgs import Lbfgs
from sagopt._solvers.newton import Newton
from sagopt._solvers.point_saga import PointSaga
from sagopt._solvers.quadratic import hessian_bytes
from sagopt._solvers.sag import Sag, Saga

SOLVERS: dict[str, type[Solver]] = {
    kind.name: kind for kind in (Sag, Saga, PointSaga, IncrementalNewton, Newton, Lbfgs)
}
LARGEST_HESSIAN = 3000  # coefficients; one factorisation then takes a few tenths of a second


def newton_passes(problem: LinearProblem) -> float:
    """The cost of a whole run of Newton's method, in passes of Point-SAGA."""
    too_large = (problem.p + 1) * problem.K > LARGEST_HESSIAN
    allowed = max(2**30, 2 * problem.rows.values.nbytes)
    if too_large or hessian_bytes(problem, problem.n) > allowed:
        return math.inf
    rows = problem.rows
    hessians, jumps = (1, 1) if problem.loss.quadratic else (3, 12)
    total = hessians * problem.n * hessian_work(rows, problem.terms.kernel.pairs)
    total += jumps * solve_work(problem)
    per_entry = 1.5 if rows.sparse else 0.8
    return 2 + total / (3e5 + problem.n * (70 + per_entry * rows.per_row * problem.K))


def point_saga_passes(problem: LinearProblem) -> float:
    """A guess from the condition number of an average row, which is pessimistic when large."""
    L = (problem.loss.curvature or 1.0) * problem.terms.weighted(problem.rows.norms).mean()
    return min(8 + 4 * math.sqrt(L / (problem.n * problem.l2)), 100) if problem.l2 else 100


def first_choice(problem: LinearProblem, options: Options) -> type[Solver]:
    if options.method != "auto":
        return SOLVERS[options.method]
    if options.row_options:
        return Saga if problem.l1 else Sag
    return IncrementalNewton if newton_passes(problem) <= point_saga_passes(problem) else PointSaga


def successor(solver: Solver) -> Solver:
    """The solver for the next pass: the same one, unless another should finish the run."""
    problem, options = solver.objective, solver.options
    following: Solver
    if isinstance(solver, IncrementalNewton) and solver.struggling:
        following = Newton(problem, options)
        following.method = solver.method
    elif isinstance(solver, PointSaga) and options.method == "auto" and _too_slow(solver):
        if newton_passes(solver.objective) < math.inf:
            following = Newton(problem, options)
            following.method = IncrementalNewton.method
        else:
            following = Lbfgs(problem, options)
    else:
        return solver
    following.passes = solver.passes
    following.start(solver.w)
    return following


def _too_slow(solver: PointSaga) -> bool:
    """Whether, at its recent rate, ten more digits would cost more than starting on another."""
    if solver.struggling or not 0 < solver.recent[-1] <= solver.recent[0] < math.inf:
        return solver.struggling
    digits = math.log10(solver.recent[0] / solver.recent[-1])
    digits *= 1 if solver.objective.l2 else 2  # L1's gap falls as the root of the error
    allowed = min(3 * newton_passes(solver.objective) + 30, 500)
    return digits * allowed < 10 * len(solver.recent)
