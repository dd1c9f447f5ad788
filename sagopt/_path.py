"""Solve for a sequence of penalties."""

from inspect import signature
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sagopt._input.options import check_options
from sagopt._input.problem import check_start
from sagopt._input.scalars import check_name, check_number
from sagopt._run.path import follow_path, l1_grid
from sagopt._run.set_up import open_pool, set_up


def minimize_path(
    X: Any,
    y: ArrayLike,
    loss: Any = "logistic",
    *,
    l2: ArrayLike | None = None,
    l1: ArrayLike | str = 0.0,
    penalty_factor: ArrayLike | None = None,
    bounds: Any = None,
    fit_intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    n_threads: int | None = None,
    **options: Any,
) -> list[OptimizeResult]:
    """Solve `minimize`'s problem for each of several penalties.

    Each fit starts from the solutions and stored gradients of those before it, so a path costs
    much less than separate fits. The strongest penalty is solved first, whatever the order given.

    Args:
        l2: A number, None, or a sequence of L2 penalties.
        l1: A number or a sequence of L1 penalties. If both are sequences, they are paired.
            "auto" gives 100 values, evenly spaced in the logarithm, from the least l1 that leaves
            the null model optimal down to 1e-4 of it, or 1e-2 with fewer rows than columns.
        **options: Any other option of `minimize` except `state`. Each applies to every fit.

    Returns:
        One result for each penalty, in the order given, with its `l2` and `l1` added.
    """
    automatic = isinstance(l1, str) and check_name(l1, "l1", ["auto"], "numbers")
    if automatic and l2 is not None and np.ndim(l2):
        raise ValueError("l1='auto' needs one l2 for the whole path, not a sequence.")
    penalties = _check_penalties(l2, [0.0] if automatic else l1)
    if options.get("state") is not None:
        raise ValueError("minimize_path cannot take a state, which belongs to one penalty. Use x0.")
    if unknown := sorted(options.keys() - signature(check_options).parameters.keys()):
        raise TypeError(f"minimize_path() got an unexpected keyword argument {unknown[0]!r}")
    checked = check_options(**options)
    with open_pool(X, n_threads, checked) as pool, np.errstate(all="ignore"):
        started = perf_counter()
        problem = set_up(
            X,
            y,
            loss,
            l2=penalties[0][0],
            l1=0.0,
            penalty_factor=penalty_factor,
            bounds=bounds,
            fit_intercept=fit_intercept,
            sample_weight=sample_weight,
            offset=offset,
            pool=pool,
        )
        start, default = check_start(x0, problem), 1 / problem.layout.total_weight
        pairs = [(default if l2 is None else l2, l1) for l2, l1 in penalties]
        if automatic:
            pairs = [(pairs[0][0], float(l1)) for l1 in l1_grid(problem)]
        return follow_path(problem, pairs, checked, start, started)


def _check_penalties(l2: Any, l1: Any) -> list[tuple[float | None, float]]:
    lengths = {len(penalty) for penalty in (l2, l1) if np.ndim(penalty) > 0}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "minimize_path needs l2 or l1 to be a non-empty sequence, and if both are, of one "
            "length. For a single penalty use minimize."
        )
    count = lengths.pop()
    l2s, l1s = (list(penalty) if np.ndim(penalty) else [penalty] * count for penalty in (l2, l1))
    return [
        (None if l2 is None else check_number(l2, "l2"), check_number(l1, "l1"))
        for l2, l1 in zip(l2s, l1s, strict=True)
    ]
