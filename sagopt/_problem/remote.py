"""Points of a risk whose rows are elsewhere, so that one visit to them should give all it can."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._problem.local import LocalPoint
from sagopt._problem.risk import Means, Point, extrapolated


def summary(point: LocalPoint) -> Means:
    """What a `RemotePoint` reads, for some of the rows."""
    b_gradient, b_scale = point.intercept_gradient
    means = {"value": point.value, "gradient": point.gradient, "size": point.size}
    return means | {"b_gradient": b_gradient, "b_scale": b_scale}


def _from_means(name: str) -> Any:
    return property(lambda point: point.means[name])


class RemotePoint(Point):
    means: Means
    radius: float | None  # as given to `Risk.evaluate`
    value, gradient, size = map(_from_means, ("value", "gradient", "size"))

    @property
    def intercept_gradient(self) -> tuple[Array, float]:  # type: ignore[override]
        return self.means["b_gradient"], self.means["b_scale"]

    def with_intercept(self, b: Array) -> Point:
        return self.risk.evaluate(np.vstack([self.x, b]), self.radius)

    def extrapolate(self, earlier: Sequence[Point], weights: Array) -> Point:
        """It borrows whatever else came with this point."""
        w = extrapolated(self.w, [point.w for point in earlier], weights)
        gradient = extrapolated(self.gradient, [point.gradient for point in earlier], weights)
        means = self.means | {"gradient": gradient}
        return type(self)(self.risk, w, radius=self.radius, means=means)
