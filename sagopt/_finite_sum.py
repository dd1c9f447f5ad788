"""The front door for sums that are not linear models."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sagopt._arrays import Array
from sagopt._hints import with_hints
from sagopt._input.numbers import as_finite
from sagopt._input.options import check_options
from sagopt._input.problem import check_start
from sagopt._input.scalars import check_count, check_name, check_number
from sagopt._penalty.elastic_net import ElasticNet
from sagopt._problem.finite_sum import FiniteSum
from sagopt._problem.problem import Layout, Problem
from sagopt._run.loop import finish
from sagopt._run.policy import begin
from sagopt._run.resume import restore
from sagopt._solvers.sum_sag import SumSag
from sagopt._state import State


@with_hints
def minimize_sum(
    gradient: Callable[[int, Array], ArrayLike],
    x0: ArrayLike,
    n: int,
    *,
    value: Callable[[int, Array], float] | None = None,
    lipschitz: ArrayLike | None = None,
    l2: float = 0.0,
    method: str = "auto",
    step: str | float = "auto",
    sampling: str | ArrayLike = "auto",
    average: str = "seen",
    batch_size: int = 1,
    state: State | None = None,
    tol: float = 1e-8,
    max_passes: int = 1000,
    rng: Any = None,
    callback: Callable[[OptimizeResult], Any] | None = None,
    history: bool = False,
    progress: bool = False,
) -> OptimizeResult:
    """Minimise (1/n) sum_i f_i(x) + (l2/2) |x|^2 with SAG.

    The options not listed here, and the result, are those of `minimize`. `gap` is a true bound
    if l2 > 0 and the mean of the terms is convex. `tol` is measured from x = 0, or from x0 if the
    mean gradient at 0 is zero or not finite.

    Args:
        gradient: `gradient(i, x)` is the gradient of term i, shaped like x. x is read-only.
        x0: Where to start: an array of any shape.
        n: The number of terms.
        value: `value(i, x)` is term i. Needed for `fun` and for step="line-search".
        lipschitz: A Lipschitz constant for the terms' gradients, or one for each term. Without
            it, step="auto" searches for one at the cost of a second gradient per step.
        l2: The L2 penalty, applied exactly at each step.
        method: "auto" and "sag" are the same here.
        batch_size: Terms are grouped into fixed batches of this many consecutive ones, and one
            gradient is stored for each batch. An array as `sampling` then numbers batches.

    Examples:
        >>> points = np.array([1.0, 2.0, 6.0])
        >>> result = sagopt.minimize_sum(lambda i, x: x - points[i], [0.0], 3, rng=0)
        >>> print(result.x.round(3))
        [3.]
    """
    started = perf_counter()
    options = check_options(
        method=check_name(method, "method for minimize_sum", ("auto", "sag")),
        step=step,
        sampling=sampling,
        average=average,
        batch_size=batch_size,
        state=state,
        tol=tol,
        max_passes=max_passes,
        rng=rng,
        callback=callback,
        history=history,
        progress=progress,
    )
    if not callable(gradient) or not (value is None or callable(value)):
        raise TypeError("gradient, and value if it is given, must be functions of (i, x).")
    x, n = as_finite(x0, "x0"), check_count(n, "n")
    if x.size == 0:
        raise ValueError("x0 is empty. Give it one entry for each unknown.")
    constants = None if lipschitz is None else _check_lipschitz(lipschitz, n)
    penalty = ElasticNet(check_number(l2, "l2"))
    risk = FiniteSum(gradient, value, x, n, constants, options.batch_size)
    with np.errstate(all="ignore"):
        SumSag.require_room(risk)
        problem = Problem(risk, penalty, risk.null_model(), Layout(x.shape))
        start = check_start(x, problem)
        run = begin(problem, options, start, SumSag) if state is None else restore(problem, options)
        return finish(run, started)[0]


def _check_lipschitz(lipschitz: ArrayLike, n: int) -> Array:
    constants = as_finite(lipschitz, "lipschitz")
    if constants.shape not in ((), (n,)) or constants.min() < 0 or constants.max() == 0:
        raise ValueError(f"lipschitz must be a positive number, or {n} of them, one for each term.")
    return np.broadcast_to(constants, n)
