"""A loss bound to its targets, as plain functions of the predictions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._kernels import core
from sagopt.losses._contract import METHODS, Loss
from sagopt.losses._native import Native


class Terms:
    """Unlike a fit's terms, these outlive an error in the loss, and they pickle."""

    def __init__(self, source: Any, y: Array) -> None:
        self.loss, self.y = Loss(source), y
        self._derivative = self._elementwise("derivative")
        self._value = self._elementwise("value") if self.loss.has_value else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Terms, (self.loss.source, self.y)

    def derivative(self, i: int, u: float) -> float:
        return self._derivative(float(u), float(self.y[i]))

    def derivatives(self, u: Array) -> Array:
        slopes = self._derivative(u, self.y)
        if (faults := np.flatnonzero(np.isnan(slopes) & np.isfinite(u))).size:
            self.loss.raise_nan(float(u[faults[0]]), float(self.y[faults[0]]))
        return slopes

    def values(self, u: Array) -> Array:
        if self._value is None:
            raise TypeError(
                f"The loss {self.loss.name} has no method `value`, which the objective needs."
            )
        return self._value(u, self.y)

    def _elementwise(self, name: str) -> Callable[[Any, Any], Any]:
        """The loss's method, for two floats or two vectors."""
        function = self.loss.functions[METHODS.index(name)]
        if function is not None and not isinstance(function, core.Callback):
            return Native(function)
        method = getattr(self.loss.source, name)

        def apply(u: Any, y: Any) -> Any:
            if isinstance(u, float):
                return method(u, y)
            return np.fromiter(map(method, u.tolist(), y.tolist()), np.float64, len(u))

        return apply
