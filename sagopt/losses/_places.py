"""Where to try a loss, and how to name the place."""

import itertools
from typing import Any

import numpy as np

from sagopt._arrays import Array, golden_fractions

_DISTANCES = np.array([0.07, -0.3, 0.9, -1.7, 3.1, -6.1, 17.0, -0.07, 0.3, -0.9, 1.7, -3.1, -17.0])
USUAL_PREDICTIONS = np.union1d(np.arange(-400, 401) / 100, np.arange(-120, 121) / 4)


def place(u: float, y: Array | float) -> str:
    targets = ", ".join(f"{target:g}" for target in np.ravel(y))
    return f"u = {u:g}, y = " + (f"({targets})" if np.size(y) > 1 else targets)


def spread(values: Array) -> float:
    """A measure that ignores outliers, unless they are all that varies."""
    distances = np.abs(values - _middle(values))
    return float(1.5 * _middle(distances) or distances.mean() or abs(values[0]))


def _middle(values: Array) -> float:
    return float(np.sort(values)[len(values) // 2])


def extreme_rows(y: Array) -> Array:
    """The rows with the least and the greatest entry of each column of targets."""
    table = y.reshape(len(y), -1)
    return np.concatenate([table.argmin(axis=0), table.argmax(axis=0)])


def trial_points(y: Array) -> Array:
    """A few dozen rows of (u, *y), with u near zero and near the target, at several scales."""
    rows = np.concatenate([extreme_rows(y), (golden_fractions(1, 37) * len(y)).astype(int)])
    table, k = y[rows].reshape(len(rows), -1), np.arange(len(rows))
    units = np.where(k % 3 == 2, spread(table[:, 0]), 1.0)
    u = units * _DISTANCES[k % len(_DISTANCES)] + (k % 3 > 0) * table[:, 0]
    return np.column_stack([u, table])


def with_steps(points: Array) -> Array:
    """Rows of (u, *y) with a column of t for a prox, from far below |u - y| to far above."""
    distances = np.abs(points[:, 0] - points[:, 1]) + 1e-3
    return np.column_stack([points, distances * 10 ** (4 * golden_fractions(0, len(points)) - 2)])


def usual_targets(source: Any, columns: int) -> Array:
    """A few targets for a loss object whose data is not known, less those that it refuses."""
    if getattr(source, "two_class", False):
        return np.array([1.0, -1.0])
    if getattr(source, "ordinal", False) and hasattr(source, "initial_theta"):
        return np.arange(4.0)
    check = getattr(source, "check_targets", None)
    # An undeclared loss may still be meant for labels, so larger targets could breach its bound.
    usual: list[Any] = [1.0, -1.0, 0.0, 0.5] + [3.0] * (check is not None)
    if columns > 1:
        # The later columns are mostly flags, counts or upper ends.
        later = itertools.islice(itertools.product((1.0, 0.0, 4.0), repeat=columns - 1), 9)
        usual = [(y, *rest) for rest in later if check or 4.0 not in rest for y in usual]
    accepted = []
    for y in usual:
        try:
            if check is not None:
                check(np.array([y]))
        except Exception:  # it may refuse by an assertion, or by a failed look-up
            continue
        accepted.append(y)
    return np.array(accepted)
