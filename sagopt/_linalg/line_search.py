"""The line search, for a convex function of which only the slope is known."""

from collections.abc import Callable
from functools import cache

from scipy.optimize import brentq


def line_minimum(slope: Callable[[float], float], *, limit: float, accuracy: float) -> float:
    """The t in [0, limit] where an increasing `slope` crosses zero, searching outwards from 1.

    A slope that is NaN counts as positive, since it comes of going too far.
    """

    @cache
    def bounded(t: float) -> float:
        value = slope(t)
        return max(value, -1e300) if value < 1e300 else 1e300

    low = high = 1.0
    factor = 4.0
    while bounded(high) < 0:
        if high >= limit:
            return limit
        low, high, factor = high, min(high * factor, limit), factor * 2
    while bounded(low) > 0:
        if low < 1e-100:
            return 0.0
        low, high, factor = low / factor, low, factor * 2
    if low == high:
        return low
    return float(brentq(bounded, low, high, xtol=1e-300, rtol=accuracy, disp=False))
