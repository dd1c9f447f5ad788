"""A finite sum that the user describes with functions."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from sagopt._arrays import EPS, Array, dot
from sagopt._cached import cached_property
from sagopt._datafit.base import Traits
from sagopt._design.base import Columns
from sagopt._problem.risk import Point, Risk


class _Coordinates(Columns):
    """The unknowns of a sum, as columns of unit size with no intercept."""

    def __init__(self, n: int, p: int) -> None:
        self.n, self.p, self.fit_intercept = n, p, False
        self.means = self.center = self.large_means = np.zeros((p, 1))
        self.mean_squares = np.ones((p, 1))


class FiniteSum(Risk):
    """Its table has one gradient for each batch of so many consecutive terms."""

    def __init__(
        self,
        gradient: Callable[..., Any],
        value: Callable[..., Any] | None,
        x0: Array,
        n: int,
        lipschitz: Array | None,
        batch_size: int,
    ) -> None:
        super().__init__(_Coordinates(n, x0.size), Traits(has_value=value is not None))
        self._functions: dict[str, Any] = {"gradient": (gradient, x0.shape), "value": (value, ())}
        self._start, self.x_shape = x0.flatten(), x0.shape
        self.lipschitz, self.batch_size = lipschitz, batch_size

    def gradient_sum(self, terms: Iterable[int], x: Array, probing: bool = False) -> Array:
        """A search that is only `probing` x may get NaN back, and must take that as a no."""
        total = np.zeros(self.p)
        for i in terms:
            total += self._term("gradient", i, x, probing)
        return total

    def value_sum(self, terms: Iterable[int], x: Array, probing: bool = False) -> float:
        return np.sum([self._term("value", i, x, probing) for i in terms])

    def _term(self, name: str, i: int, x: Array, probing: bool) -> Array:
        """What the user's function returns, checked and flattened."""
        function, shape = self._functions[name]
        argument = x.reshape(self.x_shape)
        argument.flags.writeable = False
        try:
            found = np.asarray(function(i, argument))
        except OverflowError:  # math.exp raises where np.exp gives inf; both mean a step too long
            found = np.full(shape, math.inf)
        if found.dtype.kind not in "biuf" or not (
            found.shape == shape or found.size == math.prod(shape) == 1
        ):
            wanted = f"real numbers in the shape of x0, {shape}" if shape else "one real number"
            raise ValueError(
                f"{name}({i}, x) must return {wanted}, but returned {found.dtype} in shape "
                f"{found.shape}."
            )
        if not (probing or np.isfinite(found).all()):
            if not np.isinf(found).any() and np.abs(x).max() < 1e50:
                raise ValueError(
                    f"{name}({i}, x) returned NaN. Each term must be smooth at every finite x."
                )
            if np.array_equal(x, self._start):
                raise ValueError(
                    f"{name}({i}, x) overflowed or returned infinity at x0. Start elsewhere."
                )
        return found.ravel()

    def evaluate(self, w: Array, radius: float | None = None) -> Point:
        return _SumPoint(self, w)

    def mean_gradient(self, x: Array, probing: bool = False) -> tuple[Array, float]:
        """The gradient, and the mean square of the entries that went into it."""
        self.meter.passes += 1
        gradient, size = self.zeros(), 0.0
        for i in range(self.n):
            term = self.gradient_sum([i], x, probing)
            gradient[:-1, 0] += term
            size += dot(term, term)
        return gradient / self.n, size / (self.n * self.p)

    def null_model(self) -> Point:
        """Zero, unless no decrease can be measured from there: then x0.

        Zero is the minimum of many made-up sums, and a saddle point of every factorisation.
        """
        if not self._start.any():
            return self.evaluate(self.zeros())
        gradient, size = sums = self.mean_gradient(np.zeros(self.p), probing=True)
        if (10 * EPS) ** 2 * self.p * size < dot(gradient, gradient) < math.inf:
            return _SumPoint(self, self.zeros(), _sums=sums)
        return self.evaluate(np.append(self._start, 0.0)[:, None])

    def identity(self) -> dict[str, Any]:
        return {
            "shape": [self.n, *self.x_shape],
            "loss": "finite sum",
            "batch_size": self.batch_size,
        }


class _SumPoint(Point):
    risk: FiniteSum

    @cached_property
    def _sums(self) -> tuple[Array, float]:
        return self.risk.mean_gradient(self.x[:, 0])

    @cached_property
    def gradient(self) -> Array:  # type: ignore[override]
        return self._sums[0]

    @cached_property
    def size(self) -> float:  # type: ignore[override]
        return self._sums[1]

    @cached_property
    def value(self) -> float:  # type: ignore[override]
        risk = self.risk
        return (
            risk.value_sum(range(risk.n), self.x[:, 0]) / risk.n
            if risk.traits.has_value
            else math.nan
        )
