"""The loss contract: the one place that reads a loss object."""

from typing import Any

from scipy import LowLevelCallable

from sagopt._input.scalars import check_number
from sagopt._kernels import core
from sagopt.losses._builtin import BUILTIN_TYPES, Builtin, Multinomial, Squared
from sagopt.losses._native import Native

METHODS = ("value", "derivative", "second_derivative")
SIGNATURE = "double (double, double, void *)"


class Loss:
    """A loss object, checked and made ready for the kernels. Each fit has its own."""

    def __init__(self, source: Any) -> None:
        if isinstance(source, type):
            raise TypeError(f"loss is a class. Pass an instance: {source.__name__}().")
        self.source = source
        self.name: str = getattr(source, "_source_name", type(source).__name__)
        if getattr(source, "derivative", None) is None:
            raise TypeError(
                f"The loss {self.name} has no method `derivative`. Every method of solving needs "
                "derivative(u, y), the loss's derivative in the prediction u."
            )
        if not hasattr(source, "curvature"):
            raise TypeError(
                f"The loss {self.name} has no attribute `curvature`. Set it to a bound on the "
                "second derivative, or to None if there is no bound."
            )
        self.curvature: float | None = None
        if source.curvature is not None:
            name = f"The curvature of the loss {self.name}"
            self.curvature = check_number(source.curvature, name, positive=True)
        self.builtin: Builtin | None = source if type(source) in BUILTIN_TYPES else None
        self.multinomial = isinstance(source, Multinomial)
        if self.multinomial and self.builtin is None:
            raise TypeError("Multinomial cannot be subclassed: only scalar losses are pluggable.")
        self.two_class = bool(getattr(source, "two_class", False))
        # Whether predictions are margins or logarithms, and so not in the units of the targets.
        self.unitless = self.two_class or self.multinomial or self.curvature is None
        self.quadratic = type(source) is Squared
        self.has_value = getattr(source, "value", None) is not None
        self.functions = [self._function(method) for method in METHODS]
        self.holds_gil = any(isinstance(f, core.Callback) for f in self.functions)

    def _function(self, name: str) -> core.Function | None:
        method = getattr(self.source, name, None)
        if method is None or self.multinomial:
            return None
        if isinstance(method, Native):
            return method.function
        if isinstance(method, LowLevelCallable):
            if method.signature != SIGNATURE:
                raise TypeError(
                    f"{self.name}.{name} has the signature {method.signature!r}, "
                    f"but must have {SIGNATURE!r}."
                )
            return core.Pointer(method)
        if not callable(method):
            raise TypeError(f"{self.name}.{name} must be a function of (u, y), not {method!r}.")
        return core.Callback(method, self.curvature is None, name == "derivative")

    def raise_pending(self) -> None:
        """Raise the exception that a Python method raised inside a kernel, if one did."""
        for function in self.functions:
            if function is not None and function.error is not None:
                raise function.error

    def raise_nan(self, u: float, y: float) -> None:
        """Report NaN. Compiled code turns exceptions into NaN, so let the source raise first."""
        if rerun := getattr(self.source, "_rerun", None):
            rerun(u, y)
        raise ValueError(
            f"The loss {self.name} returned NaN at u = {u:g}, y = {y:g}. It must be "
            "defined for every finite u; sagopt.check_loss can find where it is not."
        )
