"""The empirical risk, which is the mean loss without the penalty, and its value at a point."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sagopt._arrays import EPS, Array, dot
from sagopt._cached import cached_property
from sagopt._datafit.base import Traits
from sagopt._design.base import Columns, Moments
from sagopt.losses._audit import Sample
from sagopt.losses._contract import Loss

Means = dict[str, Any]  # over the rows, so that those of several chunks add up


@dataclass
class Meter:
    """The work done so far, in rows visited over n."""

    passes: float = 0.0


@dataclass
class Damping:
    """Floors under the rows' curvatures, for where a loss is so flat that they say nothing."""

    radius: float  # no row alone may ask its prediction to move further
    secants: Array | None = None  # mean curvatures over recent steps that proved too long
    band: float = 0.0  # residuals within this get the weights of reweighted least squares


class Risk:
    """A mean of convex losses. It holds no results: whoever needs a `Point` again keeps it."""

    infimum: float | None = None  # a lower bound, if one is known
    is_remote = False  # each visit to the rows costs a round trip, whatever it computes
    place = ""  # where X is, if the kernels cannot read its rows
    has_hessian = False  # then, whether the Hessian is small enough to be formed there
    has_gram = False  # and whether that of least squares is

    def __init__(self, columns: Columns, traits: Traits, meter: Meter | None = None) -> None:
        self.columns, self.traits, self.meter = columns, traits, meter or Meter()
        self.n, self.p, self.K = columns.n, columns.p, traits.K
        # The rounding error of a sum over the rows, relative to the size of its terms.
        self.noise = EPS * (2 + math.sqrt(self.n) / 8)

    @abstractmethod
    def evaluate(self, w: Array, radius: float | None = None) -> "Point":
        """A remote risk takes `radius` as a hint that curvatures so damped will be asked for."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """JSON values that tell this risk from others, to match states with."""

    def has_matrix(self, recorded: Any) -> bool:
        """Whether this is the "X" of another run's identity."""
        return bool(recorded == self.identity().get("X"))

    def zeros(self) -> Array:
        return np.zeros((self.p + 1, self.K))

    def work(self) -> dict[str, Any]:
        """The counts that a result reports."""
        return {"n_passes": self.meter.passes}

    def restart_counts(self) -> None:
        self.meter.passes = 0.0


class LinearRisk(Risk):
    """The losses are functions of the predictions X x + b."""

    loss: Loss
    offset_size: float  # the root mean square of the offsets
    mean_offset: Array | float
    unit: float  # as in `Datafit`
    may_recede: bool  # some row's loss falls for ever, so that there may be no minimiser
    gram: Array  # as in `Design`
    rounded: "LinearRisk | None" = None  # a quicker form, in float32, that can prove nothing

    @abstractmethod
    def reduce(self, function: Callable[..., Means], point: "Point", **arguments: Any) -> Means:
        """function(point, **arguments) for a `LocalPoint` of all the rows. It costs a pass."""

    @abstractmethod
    def hessian(self, point: "Point", damping: Damping) -> Array:
        """An array of its own, in the order of `w.T.ravel()`."""

    @abstractmethod
    def hessian_moments(self, point: "Point", damping: Damping) -> Moments:
        """The Hessian's diagonal, and its column for the intercept."""

    @abstractmethod
    def guess_intercept(self) -> Array:
        """Roughly the best intercept at x = 0, without a pass."""

    @abstractmethod
    def sample(self, point: "Point") -> Sample:
        """A few hundred rows on which to check the loss."""

    @property
    def first_radius(self) -> float:
        """Six is most of the way down a logistic curve."""
        return math.inf if self.traits.least_squares else 6 * self.unit


class Point:
    """The risk at w. Each member is worked out when first asked for, and then never changes."""

    risk: Risk
    w: Array
    value: float  # NaN if the loss has no `value`
    gradient: Array  # shaped like w, for the centred design
    size: float  # the mean squared derivative, which sets the rounding error of the gradient
    intercept_gradient: tuple[Array, float]  # with the mean absolute derivative
    intercept_hessian: Array
    theta: Array | None = None  # the parameters that the loss learns, if it learns any

    def __init__(self, risk: Risk, w: Array, **known: Any) -> None:
        self.risk, self.w, self.x = risk, w, w[:-1]
        vars(self).update(known)

    @cached_property
    def reduced_gradient(self) -> Array:
        """The gradient in x alone. It is exact once the intercept is at its best."""
        return self.risk.columns.reduced(self.gradient)

    @property
    def rough_gradient(self) -> Array:
        """The reduced gradient, or a guess at it that saves a pass."""
        return self.reduced_gradient

    def with_intercept(self, b: Array) -> "Point":
        w = self.w.copy()
        w[-1] = b
        return self.risk.evaluate(w)

    def along(self, step: Array, end: "Point | None" = None) -> "Segment":
        """`end` is the point at the end of the step, if the caller has a use for it anyway."""
        return Segment(self, step, end)

    def release_rows(self) -> None:
        """Free what it holds for each row. That is worked out again if need be."""

    def from_rows(self) -> "Point":
        """The same point, with a gradient that was summed over the rows."""
        return self

    def in_float64(self) -> "Point":
        """The same point, but not of a `rounded` risk."""
        return self

    def extrapolate(self, earlier: Sequence["Point"], weights: Array) -> "Point":
        """A guess at the point self + sum of weight * (other - self), with no visit to the rows."""
        raise NotImplementedError


def extrapolated(last: Array, earlier: Sequence[Array], weights: Array) -> Array:
    """last + sum of weight * (other - last). An entry that never changed stays exactly as it is."""
    out = last.copy()
    for other, weight in zip(earlier, weights, strict=True):
        out += weight * (other - last)
    return out


class Segment:
    """The risk at w + t * step, as a function of t."""

    def __init__(self, start: Point, step: Array, end: Point | None) -> None:
        self.start, self.step, self.end = start, step, end
        self.centered = start.risk.columns.to_centered(step)

    @cached_property
    def first_slope(self) -> float:
        return float(dot(self.start.gradient, self.centered))

    def slope(self, t: float, accuracy: float = 0.0) -> float:
        """It may be the slope at a t that differs by this relative `accuracy`."""
        start = self.start
        there = self.end if t == 1 and self.end else start.risk.evaluate(start.w + t * self.step)
        return float(dot(there.gradient, self.centered))

    def largest_change(self) -> float:
        """About the most that the whole step changes a prediction."""
        return math.inf

    def secants(self, t: float) -> Array | None:
        """Each row's mean curvature from 0 to t, if the rows are at hand."""
        return None
