"""Draw a regularisation path."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from sagopt._arrays import Array
from sagopt._extras import require
from sagopt._summary import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LINES = 100  # Matplotlib takes seconds over thousands of separate lines


def plot_path(results: Iterable[OptimizeResult], ax: "Axes | None" = None) -> "Axes":
    """Plot each coefficient against the penalty, which weakens from left to right.

    The penalty shown is l1, unless only l2 varies. Coefficients that are zero throughout are left
    out. The hundred largest are lines labelled by name, or like "x[3]", and any others are drawn
    in grey. Up to twenty named lines get a legend.

    Args:
        results: What `minimize_path` returned.
        ax: The Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Examples:
        >>> path = sagopt.minimize_path([[1, 0], [0, 1]], [4, 1], "squared", l1="auto")
        >>> [line.get_label() for line in sagopt.plot_path(path).lines]
        ['x[0]', 'x[1]']
    """
    path = list(results)
    if not path or not all(hasattr(result, "l2") and hasattr(result, "l1") for result in path):
        raise ValueError("plot_path needs the list of results that minimize_path returns.")
    varies = {name: len({result[name] for result in path}) > 1 for name in ("l1", "l2")}
    name = "l1" if varies["l1"] or (path[0].l1 and not varies["l2"]) else "l2"
    path.sort(key=lambda result: result[name])
    penalties = np.array([result[name] for result in path])
    coefficients = np.array([result.x.ravel() for result in path])
    sizes = np.abs(coefficients).max(axis=0)
    ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]

    ax = penalty_axes(ax, penalties, name)
    if len(ranked) > MOST_LINES:
        rest = coefficients[:, ranked[MOST_LINES:]].T
        curves = np.stack([np.broadcast_to(penalties, rest.shape), rest], axis=-1)
        collections = require("matplotlib.collections", "plot")
        ax.add_collection(
            collections.LineCollection(curves, colors="0.8", linewidths=0.5, zorder=1)
        )
    for count, j in enumerate(np.sort(ranked[:MOST_LINES])):
        label = _label(path[0], np.unravel_index(j, path[0].x.shape))
        style = ".--" if count // 10 % 2 else ".-"  # the colours repeat after ten
        ax.plot(penalties, coefficients[:, j], style, markersize=3, label=label)
    if path[0].get("names") is not None and 0 < len(ranked) <= 20:
        ax.legend(fontsize="small", ncols=1 + len(ranked) // 11)
    ax.set_ylabel("coefficient")
    return ax


def penalty_axes(ax: "Axes | None", penalties: Array, name: str) -> "Axes":
    """Axes for these sorted penalties, which weaken from left to right."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    if penalties[0] > 0:
        ax.set_xscale("log")
    elif penalties[-1] > 0:
        ax.set_xscale("symlog", linthresh=penalties[penalties > 0][0])
    ax.xaxis.set_inverted(True)
    ax.set_xlabel(name)
    return ax


def _label(result: OptimizeResult, index: tuple[Any, ...]) -> str:
    if result.get("names") is None:
        return f"x[{', '.join(map(str, index))}]"
    name = printable(
        ", ".join(map(str, [result.names[index[0]], *(result.classes[k] for k in index[1:])]))
    )
    # Matplotlib would read dollar signs as mathematics, and hide a label that begins with "_".
    return "\N{ZERO WIDTH SPACE}" * name.startswith("_") + name.replace("$", r"\$")
