"""What the row methods need to know of the columns."""

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._design.by_rows import RowDesign
from sagopt._design.matrix import Matrix


def recentered(design: RowDesign, fully: bool = False) -> tuple[RowDesign, Array]:
    """The design less the means that would ill-condition it, or less all, and those means."""
    if not design.is_centered:
        return design, design.center
    center = design.center * (fully or 2 * design.center**2 > design.sample_squares)
    if not center.any():
        return design, center
    if not isinstance(view := design.memo.get(key := f"recentered {fully}"), RowDesign):
        view = design.memo[key] = RowDesign(design.matrix.minus(center[:, 0]), design.weights, True)
    return view, center


def rarities(matrix: Matrix) -> Array:
    """For each column, the mean wait between rows that store it."""
    return 1 / np.maximum(matrix.densities, 1 / matrix.n)


def column_scales(design: RowDesign, level: float) -> Array | None:
    """A factor for each column's step that evens out their sizes, or None if that gains little.

    A column's size is the mean square of its stored entries times how often it is stored. Rare
    columns count as typically frequent, or they would add to every row's curvature and little to
    the fit. Below a `level` that the penalty sets, the penalty evens things out by itself.
    """
    if design.row_size <= 4 * design.n * level:
        return None
    squares, densities = design.mean_squares[:, 0], design.matrix.densities
    used = squares > 0
    if not used.any():
        return None
    typical = np.exp(dot(densities[used], np.log(densities[used])) / densities[used].sum())
    sizes = squares * np.maximum(1, typical * rarities(design.matrix)) + 30 * level
    middle = np.median(sizes[used])
    scales = middle / np.where(used, sizes, middle)
    total = dot(squares, scales)
    if squares.sum() <= 8 * total and scales.max() <= 1e3:
        return None
    # A large column that nearly lies in the span of the others converges slowly if it is evened
    # out fully. So large columns stay somewhat larger, as far as that at most doubles the total.
    slack = 0.05 * total / middle
    while slack > 1:
        relaxed = np.maximum(scales, np.minimum(1, slack * scales))
        if dot(squares, relaxed) <= 2 * total:
            return relaxed
        slack /= 4
    return scales
