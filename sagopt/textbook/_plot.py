"""Draw iterates on the contours of a problem in the plane."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sagopt._extras import require
from sagopt.textbook._driver import Trace
from sagopt.textbook._problem import Problem, Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIRST = 3  # iterates kept in view, of a run that ends worse than it began


def plot_iterates(
    f: Problem | Callable[[Vector], float],
    paths: Mapping[str, Trace | ArrayLike],
    ax: Axes | None = None,
) -> Axes:
    """Draw each path on the contours of the objective (extra `plot`).

    Args:
        f: A problem with two columns, or any function of a point in the plane.
        paths: Each label's `Trace`, or its iterates as an array of shape (k, 2). Run a stochastic
            method with `every=1` to see each step.
        ax: The Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    if isinstance(f, Problem) and f.p != 2:
        raise ValueError(f"Contours need a problem with two columns, but this one has {f.p}.")
    if not isinstance(paths, Mapping) or not paths:
        raise TypeError('paths must look like {"SAG": trace}, with at least one entry.')
    g = f.value if isinstance(f, Problem) else f
    points = {k: np.asarray(v.x if isinstance(v, Trace) else v, float) for k, v in paths.items()}
    for label, path in points.items():
        if path.ndim != 2 or path.shape[1] != 2 or not np.isfinite(path[:1]).any():
            raise ValueError(f"The path {label!r} must have shape (k, 2), not {path.shape}.")

    low, high = _view(g, list(points.values()))
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 50).T), axis=-1)
    heights = np.apply_along_axis(g, -1, grid)
    # On a quadratic, these levels are evenly spaced ellipses.
    levels = np.unique(heights.min() + np.ptp(heights) * np.linspace(0.04, 1, 14) ** 2)
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.contour(grid[..., 0], grid[..., 1], heights, levels, colors="0.82", linewidths=0.8)
    for label, path in points.items():
        far = 1e3 * (high - low)  # Matplotlib overflows on a diverged run
        ax.plot(*np.clip(path, low - far, high + far).T, ".-", ms=4, lw=0.9, label=label)
        ax.plot(*path[0], "ko", ms=4)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.legend()
    return ax


def _view(g: Callable[[Vector], float], paths: list[Vector]) -> tuple[Vector, Vector]:
    """The corners of a box round the paths, which a diverging path does not blow up."""
    kept = []
    with np.errstate(all="ignore"):
        for path in paths:
            kept.append(path if g(path[-1]) <= g(path[0]) else path[:_FIRST])
    every = np.vstack(kept)
    every = every[np.isfinite(every).all(axis=1)]
    centre, half = (every.max(axis=0) + every.min(axis=0)) / 2, np.ptp(every, axis=0) / 2
    half = 1.25 * np.maximum(half, 0.6 * half.max()) if half.any() else np.ones(2)
    return centre - half, centre + half
