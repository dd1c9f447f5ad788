"""A path is a loop of warm starts, each from a prediction of its solution."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._input.options import Options
from sagopt._memory import require_memory
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Point
from sagopt._progress import progress_bar
from sagopt._result import Result, Status
from sagopt._run.loop import finish
from sagopt._run.policy import Run, build, first_choice
from sagopt._solvers.base import Neighbour, Solver

MEMORY = 3  # solutions that predict the next


def follow_path(
    problem: Problem,
    penalties: list[tuple[float, float]],
    options: Options,
    start: Array | None,
    started: float,
    observe: Callable[[int, Problem, Point], Any] | None = None,
) -> list[Result]:
    """A result for each pair of l2 and l1. `observe` gets each one's index, problem and point."""
    results = {}
    with progress_bar(options.progress, len(penalties)) as bar:
        options = replace(options, fits=len(penalties), progress=False)
        for index, own, result, point in _solutions(problem, penalties, options, start, started):
            results[index] = result
            if observe is not None:
                observe(index, own, point)
            bar.update()
    return [results[index] for index in range(len(penalties))]


def _solutions(
    problem: Problem,
    penalties: list[tuple[float, float]],
    options: Options,
    start: Array | None,
    started: float,
) -> Iterator[tuple[int, Problem, Result, Point]]:
    """The strongest penalty is solved first."""
    run = None
    solutions: list[Point] = []
    for index in sorted(range(len(penalties)), key=lambda index: -sum(penalties[index])):
        l2, l1 = penalties[index]
        problem = problem.at(l2, l1)
        solver = build(first_choice(problem, options), problem, options)
        if run is None:
            _require_room_for_results(solver, len(penalties))
        if run is None or not solutions:
            run = Run(solver, solver.init(start))
        else:
            last = Neighbour(
                run.solver, run.state, solutions[-1], partial(predict, problem, solutions)
            )
            run = Run(solver, solver.follow(last))
            run.state.passes = last.state.passes  # so that each fit draws fresh rows
            del last
        result, solution = finish(run, started)
        result.update(l2=l2, l1=l1)
        diverged = result.status == Status.DIVERGED
        yield index, problem, result, solution
        solutions = [] if diverged else [*solutions[1 - MEMORY :], solution]
        problem.risk.restart_counts()
        started = perf_counter()


def _require_room_for_results(solver: Solver[Any], count: int) -> None:
    """Each has x and a state. That of a row method has a few numbers for every row."""
    risk = solver.problem.risk
    numbers = 2 * risk.p + (3 * risk.n + 2 * risk.p) * ("table" in solver.members)
    remedy = "Pass fewer penalties at a time." + " Or use method='newton'." * (numbers > 2 * risk.p)
    require_memory(8 * count * numbers * risk.K, f"A path of {count} results", remedy)


def predict(problem: Problem, solutions: list[Point]) -> Point | None:
    """The combination of the last solutions that is best for this penalty, by their gradients.

    Those gradients are secants of the risk, so this needs no pass over X. It is Anderson's method,
    in the coefficients that are now free. For least squares it is exact on their span.
    """
    *earlier, last = solutions
    if not (earlier and problem.risk.traits.smooth):
        return None
    penalty = problem.penalty
    free: Array | slice = slice(None)
    if not penalty.is_smooth:
        free = np.flatnonzero(penalty.free_set(last.x).any(axis=1))
        penalty = penalty.take(free)
    x, r = last.x[free], last.reduced_gradient[free]
    S = np.array([point.x[free] - x for point in earlier]) * penalty.free_set(x)
    Y = np.array([point.reduced_gradient[free] - r for point in earlier])
    Y += list(map(penalty.hessian_times(x), S))
    A = np.einsum("ajk,bjk->ab", S, Y)
    b = np.einsum("ajk,jk->a", S, r + penalty.gradient(x, np.sign(x)))
    if not (np.isfinite(A.sum() + b.sum()) and (A.diagonal() > 0).all()):
        return None
    A.flat[:: len(A) + 1] *= 1 + 1e-9
    return last.extrapolate(earlier, np.linalg.solve(A, -b))


def l1_grid(problem: Problem) -> Array:
    """As glmnet lays it."""
    is_tall = problem.risk.n >= problem.layout.x_shape[0]
    return first_l1([problem]) * np.logspace(0, -4 if is_tall else -2, 100)


def first_l1(problems: Iterable[Problem]) -> float:
    """The least l1 at which every problem's null model is optimal."""
    top = max(one.penalty.largest_l1(one.null.x, one.null.reduced_gradient) for one in problems)
    # Rounding must not let a coefficient in at the top. With nothing to let in, any grid will do.
    return top * (1 + 1e-9) if top > 0 else 1.0
