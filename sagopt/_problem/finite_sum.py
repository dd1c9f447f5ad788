"""A finite sum that the user describes with functions."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._problem.objective import Objective, Sweep


class FiniteSum(Objective):
    def __init__(
        self,
        gradient: Callable[..., Any],
        value: Callable[..., Any] | None,
        shape: tuple[int, ...],
        n: int,
        lipschitz: Array | None,
        l2: float,
    ) -> None:
        self._gradient, self._value, self.lipschitz = gradient, value, lipschitz
        self.n, self.p, self.x_shape, self.l2 = n, math.prod(shape), shape, l2
        self.has_value = value is not None

    def _argument(self, x: Array) -> Array:
        """x in the user's shape, and safe from the user's functions."""
        view = x.reshape(self.x_shape)
        view.flags.writeable = False
        return view

    def gradient_sum(self, terms: Iterable[int], x: Array) -> Array:
        total, argument = np.zeros(self.p), self._argument(x)
        for i in terms:
            gradient = np.asarray(self._gradient(i, argument))
            if gradient.dtype.kind not in "biuf" or (
                gradient.shape != self.x_shape and not gradient.size == self.p == 1
            ):
                raise ValueError(
                    f"gradient({i}, x) must return real numbers in the shape of x0, "
                    f"{self.x_shape}, but returned {gradient.dtype} in shape {gradient.shape}."
                )
            total += gradient.ravel()
            if math.isnan(total.sum()) and np.isnan(gradient).any() and np.abs(x).max() < 1e50:
                raise ValueError(
                    f"gradient({i}, x) returned NaN. Each term must be smooth at every finite x."
                )
        return total

    def value_sum(self, terms: Iterable[int], x: Array) -> float:
        assert self._value is not None
        argument = self._argument(x)
        values = np.array([np.asarray(self._value(i, argument), float).item() for i in terms])
        if np.isnan(values).any() and np.abs(x).max() < 1e50:
            raise ValueError(
                "value(i, x) returned NaN. Each term must be defined at every finite x."
            )
        return values.sum()

    def sweep(self, w: Array, curvature: str | None = None, floor: float = 0.0) -> Sweep:
        self.n_passes += 1
        gradient, size = self.zeros(), 0.0
        for i in range(self.n):
            term = self.gradient_sum([i], w[:-1, 0])
            gradient[:-1, 0] += term
            size += dot(term, term)
        return Sweep(w, self.mean_loss(w), gradient / self.n, size / (self.n * self.p))

    def mean_loss(self, w: Array) -> float:
        return self.value_sum(range(self.n), w[:-1, 0]) / self.n if self.has_value else math.nan

    def identity(self) -> dict[str, Any]:
        return {"shape": [self.n, *self.x_shape], "l2": self.l2, "loss": "finite sum"}
