"""The penalties to try, and the best of them. Automatic grids run from strong to weak."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import Array
from sagopt._input.numbers import LARGEST
from sagopt._input.scalars import check_number
from sagopt.estimators._chunks import in_float64, summarize

MOST_L2 = 45  # in a grid as first laid
MOST_DECADES = 15  # of an l1 grid as first laid
MOST_EXTENSIONS = 4
EXTENSION = 6  # penalties
FLAT = 1e-4  # a step that gains less than this part of the scores' range gains nothing


def is_auto(penalty: Any) -> bool:
    return isinstance(penalty, str) and penalty == "auto"


def check_grid(penalty: Any, name: str) -> Array:
    values = [penalty] if np.ndim(penalty) == 0 else list(penalty)
    if not values or isinstance(penalty, str):
        raise ValueError(f"{name} must be 'auto', a number or some numbers, not {penalty!r}.")
    return np.array([check_number(value, name) for value in values])


class Spreads(NamedTuple):
    """Of the columns as the penalty sees them."""

    squares: Array  # of their means
    variances: Array
    rare: Array  # words and levels, which count together, as their part of a row's squared norm
    factors: Array  # the penalty's, but infinite for a column that it leaves out


def measure_spreads(X: Any, weights: Array | None, factors: Any, standardize: bool) -> Spreads:
    columns = reduce(_merge, summarize(_measure, X, weights))
    squares = columns.mean**2
    # A constant column's variance is rounding error.
    variances = np.where(columns.variance > 1e-26 * squares, columns.variance, 0)
    units = np.where(variances > 0, variances, 1.0) if standardize else 1.0
    factors = 1.0 if factors is None else factors
    factors = np.where(factors > 0, np.clip(factors, 1e-100, None), np.inf)
    return Spreads(squares / units, variances / units, columns.filled < 0.25, factors)


def auto_l2(spreads: Spreads, fit_intercept: bool) -> Array:
    """Values of 1/C, from too strong for the largest column to too weak for the smallest."""
    squares, variances, rare, factors = spreads
    # To an L2 term, a factor of 4 is a column half as large.
    sizes, variances = (variances + squares * (not fit_intercept)) / factors, variances / factors
    large, small = (np.append(v[~rare], v[rare].sum()) for v in (sizes, variances))
    if rare.mean() > 0.5 and small[-1]:  # the few common words must not stretch the grid
        small = small[-1:]
    largest = large.max() or 1.0
    powers = np.log10([largest, small[small > 0].min(initial=largest)]).round().clip(-120, 120)
    top, bottom = powers[0] + 4, powers[1] - 3
    return np.logspace(top, bottom, min(int(2 * (top - bottom)) + 1, MOST_L2))


def auto_l1(spreads: Spreads) -> Array:
    """Multiples of the first l1, down to a thousandth of what the smallest column would need.

    A column's gradient goes as its standard deviation, and is held to its factor times l1.
    """
    _, variances, rare, factors = spreads
    sizes = np.sqrt(np.where(rare & (variances > 0), variances[rare].sum(), variances))
    if rare.mean() > 0.5:  # the few common words must not stretch the grid
        sizes = np.maximum(sizes, sizes[rare].max()) * (sizes > 0)
    sizes = sizes / factors
    powers = np.log10(sizes[sizes > 0])
    decades = min(3 + (round(np.ptp(powers)) if powers.size else 0), MOST_DECADES)
    return np.logspace(0, -decades, 5 * decades + 1)


def best(means: Array, grids: list[Array]) -> tuple[int, int]:
    """The place of the best mean score. A tie goes to the strongest penalties."""
    tied = np.argwhere(means == np.nanmax(means)).tolist()
    i, j = max(tied, key=lambda at: grids[0][at[0]] + grids[1][at[1]])
    return i, j


def within_one_error(means: Array, errors: Array, grids: list[Array]) -> tuple[int, int]:
    """The strongest penalties whose score is that near the best (Breiman and others 1984).

    Neither may be weaker than at the best. The largest l1 goes first, since it is the sparsest.
    """
    i, j = best(means, grids)
    is_stronger = (grids[0] >= grids[0][i])[:, None] & (grids[1] >= grids[1][j])
    near = np.argwhere(is_stronger & (means >= means[i, j] - np.nan_to_num(errors[i, j]))).tolist()
    i, j = max(near, key=lambda at: (grids[1][at[1]], grids[0][at[0]]))
    return i, j


def open_edge(means: Array, grids: list[Array], automatic: list[bool]) -> tuple[int, bool] | None:
    """The grid at whose edge the score still improves, and whether that is its strong edge."""
    i, j = best(means, grids)
    for axis, (line, at) in enumerate([(means[:, j], i), (means[i], j)]):
        # The strongest l1 already gives the empty model.
        strong = at == 0 and axis == 0 and grids[0][0] < 1e-10 * LARGEST
        if automatic[axis] and np.isfinite(line[at]) and (strong or at == len(line) - 1):
            gain = line[at] - line[1 if strong else -2]
            spread, size = np.ptp(line[np.isfinite(line)]), abs(line[at])
            flat = FLAT * spread
            if axis:  # one column may explain so much that the range hides all the others
                flat = min(flat, max(size / 10, 1e-12 * spread))
            if gain > flat + 1e-12 * size:
                return axis, strong
    return None


def beyond(grid: Array, strong: bool) -> Array:
    """More penalties for one end of the grid, half a decade apart."""
    factors = np.logspace(0.5, EXTENSION / 2, EXTENSION)
    return grid[0] * factors[::-1] if strong else grid[-1] / factors


def _heard(scores: Array, weights: Array) -> Array:
    return ~np.isnan(scores).all(axis=(1, 2)) & (weights > 0)


def fold_errors(scores: Array, weights: Array, event_rates: Any = 1.0) -> Array:
    """Folds are compared per event, as in glmnet: their counts of events would swamp the rest."""
    heard = _heard(scores, weights)
    scores, weights, rates = (
        scores[heard],
        weights[heard],
        (event_rates * np.ones(len(heard)))[heard],
    )
    per_event = standard_errors(scores / rates[:, None, None], weights * rates)
    return per_event * (weights @ rates) / (weights.sum() or 1)


def standard_errors(scores: Array, weights: Array) -> Any:
    """Of the weighted mean along the first axis, as in glmnet. NaN for a single score."""
    with np.errstate(all="ignore"):
        shares = weights / weights.sum()
        deviations = scores - np.einsum("i,i...", shares, scores)
        return np.sqrt(np.einsum("i,i...", shares, deviations**2) / (len(scores) - 1))


def mean_scores(scores: Array, weights: Array) -> Array:
    """Over the folds that have a say, each counted by its held-out weight."""
    heard = _heard(scores, weights)
    means = (scores[heard].T * (weights[heard] / weights[heard].sum())).T.sum(axis=0)
    if not heard.any() or np.isnan(means).all():
        raise ValueError(
            "No penalty could be scored on the folds. A fold needs weight in its training and "
            "held-out rows, and for a classifier two classes to train on. Check cv and scoring."
        )
    return means


class _Columns(NamedTuple):
    weight: float
    mean: Any
    variance: Any
    filled: Any  # the share of the weight that is in rows where the column is not zero


def _measure(first_row: int, X: Any, weights: Array | None) -> _Columns:
    whole = _Columns(0.0, 0.0, 0.0, 0.0)
    for rows, part in in_float64(X.to_scipy_sparse() if hasattr(X, "to_scipy_sparse") else X):
        shares = np.ones(part.shape[0]) if weights is None else weights[rows]
        if not (total := shares.sum()):
            continue
        shares = shares / total
        mean, filled = shares @ part, shares @ (part != 0)
        if sp.issparse(part):
            squares = sp.csr_array(part, copy=True)
            squares.sum_duplicates()
            squares.eliminate_zeros()
            squares.data = (squares.data - mean[squares.indices]) ** 2
            variance = shares @ squares + np.where(filled < 1 - 1e-9, 1 - filled, 0) * mean**2
        else:
            variance = shares @ (part - mean) ** 2
        whole = _merge(whole, _Columns(total, mean, variance, filled))
    return whole


def _merge(one: _Columns, other: _Columns) -> _Columns:
    weight = one.weight + other.weight
    b = other.weight / (weight or 1.0)
    a = 1 - b
    variance = a * one.variance + b * other.variance + a * b * (one.mean - other.mean) ** 2
    return _Columns(
        weight, a * one.mean + b * other.mean, variance, a * one.filled + b * other.filled
    )
