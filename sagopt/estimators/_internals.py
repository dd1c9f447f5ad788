"""What cross-validation needs of the solvers, and no public function gives."""

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._inference import leave_one_out
from sagopt._input.names import Named
from sagopt._input.options import check_options, check_threads
from sagopt._memory import require_memory
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Point
from sagopt._run.path import first_l1, follow_path
from sagopt._run.set_up import open_pool, set_up
from sagopt._threads.pool import Pool, side_by_side
from sagopt.losses._registry import resolve
from sagopt.losses._theta import call


def largest_l1(problems: Iterator[dict[str, Any]], l2: float | None) -> float:
    """Check each problem, one at a time, and find where an l1 grid for them all should begin."""
    with Pool(1) as pool, np.errstate(all="ignore"):
        return first_l1(set_up(**problem, l2=l2, l1=0.0, pool=pool) for problem in problems)


def solve_paths(
    problems: list[dict[str, Any]], l2: Any, l1: Any, options: dict[str, Any], leave_out: bool
) -> tuple[list[list[Any]], list[Array]]:
    """The path of each problem. They all have one X.

    With `leave_out`, also the approximate leave-one-out scores for each penalty, row and output.
    """
    l2s, l1s = np.broadcast_arrays(l2, l1)
    pairs, (X, names) = list(zip(l2s.tolist(), l1s.tolist(), strict=True)), problems[0]["X"]
    checked = check_options(**{name: v for name, v in options.items() if name != "n_threads"})
    scores: list[list[Array]] = [[] for _ in pairs]
    paths = []

    def observe(index: int, problem: Problem, solution: Point) -> None:
        scores[index].append(leave_one_out.left_out(problem, solution, l2s))

    with open_pool(X, options["n_threads"], checked) as pool, np.errstate(all="ignore"):
        for arguments in problems:
            problem = set_up(**arguments | {"X": Named(X, names)}, l2=0.0, l1=0.0, pool=pool)
            risk = problem.risk
            X = X if risk.place else risk.columns  # the design, so that X is checked only once
            if leave_out:
                size = 8 * len(pairs) * risk.n * risk.K * (len(problems) + risk.K)
                require_memory(size, "cv='alo'", "Use fewer penalties, or a number of folds.")
                if problem.penalty.scaled(l2s[0], l1s.min()).is_smooth:
                    leave_one_out.require_room(min(risk.n, risk.p), risk.K)
            watch = observe if leave_out else None
            paths.append(follow_path(problem, pairs, checked, None, perf_counter(), watch))
    return paths, [np.hstack(own) for own in scores if own]


def on_threads(
    fit: Callable[[Any, Any], Any], tasks: list[Any], X: Any, source: Any, n_threads: Any
) -> list[Any]:
    """fit(task, its own n_threads) for each task, which may copy X. Some may run side by side."""
    threads = check_threads(n_threads)
    count = (
        1 if resolve(source).holds_gil else side_by_side(threads, len(tasks), X.size, 24 * X.size)
    )
    with Pool(count) as pool:
        return pool.map(lambda task: fit(task, threads // count), tasks)


def row_losses(source: Any, u: Array, targets: list[Array], thetas: list[Any]) -> Array:
    """Each row's loss, summed over the problems, whose targets are listed."""
    loss = resolve(source)
    if loss.multinomial:
        return loss.source.value(u, targets[0])
    total = np.zeros(len(u))
    for scores, y, theta in zip(u.reshape(len(u), -1).T, targets, thetas, strict=True):
        y = np.asarray(y, float)
        total += (
            loss.evaluate(0, scores, y) if theta is None else call(loss, "value", scores, y, theta)
        )
    return total
