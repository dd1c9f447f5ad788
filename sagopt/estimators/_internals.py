"""What cross-validation needs of the solvers, and no public function gives."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._input.options import check_threads
from sagopt._run.path import first_l1
from sagopt._run.set_up import set_up
from sagopt._threads.pool import Pool, side_by_side
from sagopt.losses._registry import resolve


def largest_l1(problems: Iterator[dict[str, Any]], l2: float | None) -> float:
    """Check each problem, one at a time, and find where an l1 grid for them all should begin."""
    with Pool(1) as pool, np.errstate(all="ignore"):
        return first_l1(set_up(**problem, l2=l2, l1=0.0, pool=pool) for problem in problems)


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


def row_losses(source: Any, u: Array, targets: list[Array]) -> Array:
    """Each row's loss, summed over the problems, whose targets are listed."""
    loss = resolve(source)
    if loss.multinomial:
        return loss.source.value(u, targets[0])
    pairs = zip(u.reshape(len(u), -1).T, targets, strict=True)
    return np.sum([loss.evaluate(0, scores, np.asarray(y, float)) for scores, y in pairs], axis=0)
