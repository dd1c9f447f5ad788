"""The `Datafit`: all that Newton's method and the certificate ask of the loss."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from sagopt._arrays import Array, weighted
from sagopt._cached import cached_property
from sagopt._datafit.curvature import Curvature
from sagopt._threads.pool import Pool
from sagopt.losses._contract import Loss

FARTHEST = 1e6  # Newton steps, over which a row's derivative is followed to a dual point


@dataclass(frozen=True)
class Traits:
    """What is known of a datafit without a look at the rows."""

    K: int = 1  # predictions for each row
    has_value: bool = True
    least_squares: bool = False
    curvature_bound: float | None = 1.0
    unitless: bool = True  # predictions are margins or logarithms, not in the targets' units
    smooth: bool = True  # or else the loss has a kink
    separable: bool = True  # it is a sum over the rows, so that its Hessian has a block for each
    shift_invariant: bool = False  # adding one number to every prediction changes nothing

    @property
    def rounds_against_one(self) -> bool:
        """Whether a probability near 1 leaves an error of EPS, however small the loss is."""
        return self.K > 1 or not self.separable


class Datafit:
    """The mean over the rows of a convex loss. Arrays have shape (n, K).

    Predictions `u` leave out the offsets, and whatever is returned for a row includes its weight.
    Where a prediction is so far out that the loss overflows, results are quietly inf or NaN.
    """

    traits: Traits
    unit: float  # a distance over which a prediction changes the loss's shape

    def __init__(
        self, loss: Loss, K: int, y: Array, weights: Array | None, offsets: Array | None, pool: Pool
    ) -> None:
        """`y` has targets, or labels as `encode_labels` gives them. The weights have mean 1."""
        self.loss, self.y, self.weights, self.offsets = loss, y, weights, offsets
        self.n, self.K, self.pool = len(y), K, pool

    @cached_property
    def infimum(self) -> float | None:
        """A lower bound on `value`, if one is known."""
        least = self.loss.infimum(self.y)
        return float(self.weighted(least).mean()) if isinstance(least, np.ndarray) else least

    @cached_property
    def unit_curvature(self) -> Curvature:
        return Curvature(self.weighted(np.ones((self.n, 1))))

    def with_offsets(self, u: Array) -> Array:
        return u if self.offsets is None else u + self.offsets.reshape(self.n, -1)

    def reweighted(self, u: Array, derivatives: Array, band: float) -> Array:
        """|derivative / residual| within the band, and falling as a barrier's curvature beyond.

        This is affine scaling (Coleman and Li 1992), for a loss that is nearly an absolute value.
        """
        r = np.abs(self.with_offsets(u) - self.y.reshape(self.n, -1)[:, :1]) + 1e-300
        h = np.abs(derivatives) / (r * np.maximum(1, r / band))
        return np.minimum(h, (self.traits.curvature_bound or math.inf) * self.unit_curvature.h)

    @abstractmethod
    def value(self, u: Array) -> float: ...

    @abstractmethod
    def derivatives(self, u: Array) -> Array:
        """n times the gradient of `value`."""

    @abstractmethod
    def curvature(self, u: Array, derivatives: Array) -> Curvature:
        """n times its Hessian."""

    @abstractmethod
    def damped(self, curvature: Curvature, derivatives: Array, radius: float) -> Curvature:
        """The curvature raised so that no row alone asks its prediction to move beyond `radius`."""

    @abstractmethod
    def gap(
        self,
        u: Array,
        derivatives: Array,
        curvature: Curvature,
        v: Array | None,
        scale: float,
        farthest: float,
    ) -> float:
        """A bound on the Fenchel-Young gap between u and a dual point, or inf.

        That point is `scale` times the derivatives that the quadratic model predicts after a move
        by v. The true derivatives must reach it within `farthest` such moves.
        """

    @abstractmethod
    def recession(self) -> Array:
        """1 where raising a prediction lowers its row's loss for ever, -1 for lowering, else 0."""

    def may_recede(self) -> bool:
        return bool(self.weighted(self.recession()).any())

    @abstractmethod
    def escape(self, v: Array) -> Array:
        """How far a move by v goes along `recession`. Against it, that is negative."""

    @abstractmethod
    def indicator(self, counted: Array) -> Curvature:
        """A curvature of about 1 in the `counted` predictions, and none in those that recede."""

    def weighted(self, array: Array) -> Array:
        return weighted(array, self.weights)
