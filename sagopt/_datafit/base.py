"""The `Datafit`: all that Newton's method and the certificate ask of the loss."""

from abc import abstractmethod
from dataclasses import dataclass

from sagopt._arrays import Array, weighted
from sagopt._datafit.curvature import Curvature

FARTHEST = 1e6  # Newton steps, over which a row's derivative is followed to a dual point


@dataclass(frozen=True)
class Traits:
    """What is known of a datafit without a look at the rows."""

    K: int = 1  # predictions for each row
    has_value: bool = True
    least_squares: bool = False
    curvature_bound: float | None = 1.0
    unitless: bool = True  # predictions are margins or logarithms, not in the targets' units


class Datafit:
    """The mean over the rows of a convex loss. Arrays have shape (n, K).

    Predictions `u` leave out the offsets, and whatever is returned for a row includes its weight.
    Where a prediction is so far out that the loss overflows, results are quietly inf or NaN.
    """

    n: int
    traits: Traits
    weights: Array | None  # with mean 1
    offsets: Array | None
    unit: float  # a distance over which a prediction changes the loss's shape
    infimum: float | None = None  # a lower bound on `value`, if one is known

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
