"""A loss bound to its targets, as plain functions of the predictions."""

from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt.losses._contract import METHODS, Loss
from sagopt.losses._native import Native


class Terms:
    """Unlike a fit's terms, these outlive an error in the loss, and they pickle."""

    def __init__(self, source: Any, y: Array) -> None:
        self.y = y
        self._prepare(source)

    def __reduce__(self) -> tuple[Any, ...]:
        return Terms, (self.loss.source, self.y)

    def at(self, method: str, u: float | Array, rows: int | slice = slice(None)) -> Any:
        """The loss's method, for one row or for all."""
        if method not in self._methods:
            raise TypeError(
                f"The loss {self.loss.name} has no method `{method}`, which the objective needs."
            )
        result = self._methods[method](u, self.y[rows])
        try:
            self.loss.raise_pending()
        except BaseException:
            self._prepare(self.loss.source)
            raise
        return result

    def derivatives(self, u: Array) -> Array:
        """Every row's derivative, where NaN is the loss's fault."""
        slopes = self.at("derivative", u)
        if (faults := np.flatnonzero(np.isnan(slopes) & np.isfinite(u))).size:
            self.loss.raise_nan(float(u[faults[0]]), self.y[faults[0]])
        return slopes

    def _prepare(self, source: Any) -> None:
        self.loss = Loss(source)
        self.loss.require_smooth_sum("The paper's theory", "Use a smooth loss.")
        self.loss.adapt(self.y)
        functions = zip(METHODS, self.loss.functions, strict=True)
        self._methods = {name: Native(f) for name, f in functions if f is not None}
