"""The two things that cross-validation needs of the solvers, and no public function gives."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._run.path import l1_grid
from sagopt._run.set_up import set_up
from sagopt._threads.pool import Pool
from sagopt.losses._registry import resolve


def auto_l1(problems: Iterator[dict[str, Any]], l2: float | None) -> Array:
    """Check each problem, and lay one l1 grid for all: a short one, as it is run for each l2."""
    with Pool(1) as pool, np.errstate(all="ignore"):
        each = (
            set_up(**problem, l2=l2, l1=0.0, pool=pool) for problem in problems
        )  # one at a time
        return l1_grid(next(each), each, count=16, decades=3)


def row_losses(source: Any, u: Array, targets: list[Array]) -> Array:
    """Each row's loss, summed over the problems, whose targets are listed."""
    loss = resolve(source)
    if loss.multinomial:
        return loss.source.value(u, targets[0])
    pairs = zip(u.reshape(len(u), -1).T, targets, strict=True)
    return np.sum([loss.evaluate(0, scores, np.asarray(y, float)) for scores, y in pairs], axis=0)
