"""The one loop that runs any textbook method and counts its effective passes."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sagopt.textbook._problem import Blocks, Iterates, Problem, Vector

_MOST_FREE_ITERATES = 1000  # in a row, after which a method is taken to be uncountable


@dataclass(frozen=True)
class Trace:
    """The start of a run, then each iterate that the method yielded.

    Attributes:
        passes: Derivatives of single terms computed so far, over n.
        x: The iterates, one a row.
        objective: g at each iterate. A run that overflows ends there, with `inf`.
    """

    passes: Vector
    x: Vector = field(repr=False)
    objective: Vector


def run(
    method: Callable[..., Iterates],
    f: Problem,
    passes: float | None = None,
    *,
    x0: ArrayLike | None = None,
    rows: ArrayLike | None = None,
    every: int | None = None,
    rng: Any = None,
    **parameters: Any,
) -> Trace:
    """Run `method` on `f`, and record the iterates that it reaches within the budget.

    Args:
        method: A generator function of `(f, x, ...)`. If it has a parameter named `blocks`,
            `passes` or `rng`, the driver fills that in.
        f: The problem.
        passes: The budget of effective passes. 30 unless `rows` is given.
        x0: The start. Zero by default.
        rows: Row numbers to follow, in place of `passes` of uniform draws.
        every: Rows between two records of a stochastic method. n by default.
        rng: A seed or a `numpy.random.Generator`.
        **parameters: The method's own, such as `alpha`.

    Raises:
        ValueError: If the method follows no rows and asks `f` for no derivatives, so that its
            passes cannot be counted. One that follows `blocks` is charged for their rows.

    Examples:
        >>> f = sagopt.textbook.Problem([[1], [2]], [1, 2], "squared", lam=0)
        >>> trace = sagopt.textbook.run(sagopt.textbook.fg, f, passes=2, alpha=0.2)
        >>> print(trace.x.ravel())
        [0.   0.5  0.75]
    """
    wanted = inspect.signature(method).parameters
    if "blocks" not in wanted and (rows is not None or every is not None):
        raise ValueError(f"{_name(method)} follows no list of rows: drop `rows` and `every`.")
    if rows is not None and passes is not None:
        raise ValueError("Give `passes` or `rows`, not both: the run ends with its rows.")
    if passes is None:
        passes = 30 if rows is None else np.size(rows) / f.n
    if not 0 < passes < math.inf:
        raise ValueError(f"The budget must be a positive number of passes, not {passes}.")
    if every is not None and every < 1:
        raise ValueError(f"every must be at least 1, not {every}.")
    x = np.zeros(f.p) if x0 is None else np.array(x0, dtype=np.float64)
    if x.shape != (f.p,):
        raise ValueError(f"x0 must have shape ({f.p},), but has shape {x.shape}.")

    rng = np.random.default_rng(rng)
    budget = round(passes * f.n)
    blocks = []
    if "blocks" in wanted:
        order = rng.integers(f.n, size=budget) if rows is None else _checked(rows, f.n)
        size = every or f.n
        blocks = [order[k : k + size] for k in range(0, budget, size)]
    supplied = {"passes": passes, "rng": rng, "blocks": blocks}
    f = copy.copy(f)  # each run has its own count
    f.evaluations = 0
    iterates = method(f, x, **{k: v for k, v in supplied.items() if k in wanted}, **parameters)

    counts, points, values = [0], [x.copy()], [f.value(x)]
    # Given rows are followed to their end, however many derivatives each one costs.
    owed = 0 if rows is None else len(blocks)
    free, most_free = 0, _MOST_FREE_ITERATES + (budget if blocks else 0)
    with np.errstate(over="ignore", invalid="ignore"):  # divergence is a result, not an error
        for k, x in enumerate(iterates, start=1):
            if f.evaluations > budget and k > owed:
                break
            free = free + 1 if f.evaluations == counts[-1] else 0
            if free > most_free:
                raise _uncountable(method)
            value = f.value(x)
            counts.append(f.evaluations)
            points.append(x.copy())
            values.append(value if math.isfinite(value) else math.inf)
            if (f.evaluations >= budget and k >= owed) or values[-1] == math.inf:
                break
    if len(counts) > 1 and f.evaluations == 0:
        counts = _rows_followed(method, blocks, len(counts) - 1)
    return Trace(np.array(counts) / f.n, np.array(points), np.array(values))


def _rows_followed(method: Any, blocks: Blocks, yields: int) -> list[int]:
    """The counts of a method that has its own gradients, and yields after each block or row."""
    ends = np.cumsum([0, *map(len, blocks)]).tolist()
    if yields <= len(blocks):
        return ends[: yields + 1]
    if yields == ends[-1]:
        return list(range(yields + 1))
    raise _uncountable(method)


def _uncountable(method: Any) -> ValueError:
    return ValueError(
        f"run cannot count the passes of {_name(method)}, which yields iterates without asking "
        "its argument f for a derivative. Use f.full(x), f.gradient(i, x) or f.slope(i, u). Or "
        "count your own: add 1 to f.evaluations for a row's gradient, and f.n for a full one."
    )


def _name(method: Any) -> str:
    return getattr(method, "__name__", "the method")


def _checked(rows: ArrayLike, n: int) -> NDArray[np.intp]:
    order = np.asarray(rows)
    if order.ndim != 1 or order.dtype.kind not in "iu" or order.min() < 0 or order.max() >= n:
        raise ValueError(f"rows must be a flat array of integers from 0 to {n - 1}.")
    return np.ascontiguousarray(order, dtype=np.intp)
