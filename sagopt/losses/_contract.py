"""The loss contract: the one place that reads a loss object."""

import math
from contextlib import suppress
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from scipy import LowLevelCallable

from sagopt._arrays import Array
from sagopt._kernels import core
from sagopt.losses._builtin import BUILTIN_TYPES, Builtin, Cox, Multinomial
from sagopt.losses._native import Native
from sagopt.losses._parameters import check_parameter
from sagopt.losses._places import place, spread, trial_points, with_steps
from sagopt.losses._python import Method, choose_calls, is_arithmetic, link, rescue

METHODS = ("value", "derivative", "second_derivative", "prox")
PROX = METHODS.index("prox")
THETA_METHODS = ("initial_theta", "value", "derivative", "theta_derivative")
Errors = tuple[type[Exception], ...]


def _owner(source: Any, name: str) -> tuple[float, type | None]:
    """How far from the object a member is defined, and by which class. It skips `__getattr__`."""
    if name in getattr(source, "__dict__", ()):
        return -1, None
    kinds = enumerate(type(source).__mro__)
    return next(((far, kind) for far, kind in kinds if name in vars(kind)), (math.inf, None))


def _claim(source: Any, name: str) -> Any:
    """An optional member that describes `value` and `derivative`.

    It is not inherited past a class that overrides either, since it may no longer be true.
    """
    if getattr(source, name, None) is None:
        return None
    source = getattr(source, "_source", source) if hasattr(source, "_source_name") else source
    far = _owner(source, name)[0]
    holds = all(far <= _owner(source, method)[0] for method in METHODS[:2]) and far < math.inf
    return getattr(source, name) if holds or _has_stock_formulas(source) else None


def _has_stock_formulas(source: Any) -> bool:
    if type(source) in BUILTIN_TYPES:
        return True
    names = "infimum", "least_squares", "two_class", "check_targets", "target_columns", "ordinal"
    owners = (_owner(source, name) for name in (*METHODS, *THETA_METHODS, *names))
    return isinstance(source, Builtin) and all(
        far == math.inf or getattr(kind, "__module__", None) == Builtin.__module__
        for far, kind in owners
    )


class Loss:
    """A loss object, checked and made ready for the kernels. Each fit has its own.

    An `order` numbers a method of METHODS. Targets have one entry for each row, or `columns`.
    The prox takes t as one more column. Losses that join the rows have no `functions`.
    """

    def __init__(self, source: Any) -> None:
        if isinstance(source, type):
            raise TypeError(f"loss is a class. Pass an instance: {source.__name__}().")
        self.source = source
        self.name: str = getattr(source, "_source_name", type(source).__name__)
        self.cox = isinstance(source, Cox)
        self.learns_theta = self._has("initial_theta")
        self.joins_rows = self.cox or self.learns_theta  # so that it is no sum of scalar functions
        is_smooth = self._has("derivative") and hasattr(source, "curvature")
        self.has_kink = self._has("prox") and not (is_smooth or self.joins_rows)
        self._require_members()
        self.curvature: float | None = None
        if is_smooth and source.curvature is not None and not self.joins_rows:
            name = f"The curvature of the loss {self.name}"
            self.curvature = check_parameter(source.curvature, name)
        # The library's own formulas are tested already. Any other's are checked in each fit.
        self.needs_audit = not _has_stock_formulas(source)
        self.identity = repr(source) if type(source) in BUILTIN_TYPES else self.name  # in states
        self.multinomial = isinstance(source, Multinomial)
        if (self.multinomial or self.cox) and self.needs_audit:
            raise TypeError(
                f"A subclass of {'Cox' if self.cox else 'Multinomial'} cannot change its formulas: "
                "only scalar losses are pluggable."
            )
        self.ordinal = self.learns_theta and bool(getattr(source, "ordinal", False))
        self.two_class = bool(getattr(source, "two_class", False))
        self.has_classes = self.two_class or self.multinomial or self.ordinal
        self.columns = self._columns()
        self._vectorized = getattr(source, "vectorized", None)
        if not isinstance(self._vectorized, bool | np.bool_ | None):
            raise TypeError(
                f"{self.name}.vectorized must be True or False, not {self._vectorized!r}."
            )
        # Whether predictions are margins or logarithms, and so not in the units of the targets.
        self.unitless = self.has_classes or (self.curvature is None and not self.has_kink)
        self.unitless |= getattr(source, "prediction", None) is not None
        self.has_value = self._has("value") or self.cox
        self.least_squares = self.has_value and _claim(source, "least_squares") is True
        self.least_squares &= not (self.has_kink or self.joins_rows)
        self.pinball_level = _claim(source, "pinball_level")
        self.has_infimum = self.has_value and callable(_claim(source, "infimum"))
        self.log_likelihood = _claim(source, "log_likelihood")
        self.variance_function: Any = np.ones_like if self.least_squares else None
        if _claim(source, "variance_function") is not None:
            self.variance_function = link(source, "variance_function")
        self.functions = [self._function(order) for order in range(len(METHODS))]
        self.holds_gil = any(isinstance(f, core.Callback) for f in self.functions)
        self.holds_gil |= self.learns_theta and self.needs_audit
        self.step = 1e-5  # of the differences that stand in for a second derivative
        self._adapted = self.joins_rows or not self.needs_audit
        self._rows: dict[int, Method] = {}  # how to call each Python method on floats

    def _has(self, name: str) -> bool:
        return getattr(self.source, name, None) is not None

    def _require_members(self) -> None:
        if self.learns_theta:
            for name in THETA_METHODS:
                if not callable(getattr(self.source, name, None)):
                    raise TypeError(
                        f"The loss {self.name} has no method `{name}`. A loss that learns theta "
                        "needs initial_theta(y), and value, derivative and theta_derivative, each "
                        "of (u, y, theta)."
                    )
        elif self.has_kink and not self._has("value"):
            raise TypeError(
                f"The loss {self.name} has no method `value`. A loss with a kink needs value(u, y) "
                "beside prox(u, y, t)."
            )
        elif not (self.has_kink or self.cox or self._has("derivative")):
            raise TypeError(
                f"The loss {self.name} has no method `derivative`. A smooth loss needs "
                "derivative(u, y), its derivative in the prediction u. One with a kink needs "
                "value(u, y) and prox(u, y, t)."
            )
        elif not (self.has_kink or self.cox or hasattr(self.source, "curvature")):
            raise TypeError(
                f"The loss {self.name} has no attribute `curvature`. Set it to a bound on the "
                "second derivative, or to None if there is no bound."
            )

    def require_smooth_sum(self, subject: str, remedy: str) -> None:
        """Refuse a loss that is not a sum over the rows of differentiable functions."""
        if self.has_kink or self.joins_rows:
            cause = "learns theta" if self.learns_theta else "compares the rows with one another"
            cause = "has a kink, and so no derivative" if self.has_kink else cause
            raise ValueError(f"{subject} cannot take the loss {self.name}, which {cause}. {remedy}")

    def _columns(self) -> int:
        columns = getattr(self.source, "target_columns", 1)
        if isinstance(columns, bool) or not isinstance(columns, Integral) or columns < 1:
            kind = ValueError if type(columns) is int else TypeError
            raise kind(f"{self.name}.target_columns must be an integer >= 1, not {columns!r}.")
        if int(columns) > 1 and self.has_classes:
            raise ValueError(
                f"The loss {self.name} has both two_class and {columns} target_columns. Drop "
                "two_class, and encode the labels as numbers."
            )
        return int(columns)

    def _function(self, order: int) -> core.Function | None:
        name = METHODS[order]
        method = getattr(self.source, name, None)
        is_used = order == 0 or self.has_kink == (order == PROX)
        if method is None or self.multinomial or self.joins_rows or not is_used:
            return None
        columns = self.columns + (order == PROX)
        if isinstance(method, Native):
            if method.function.columns != columns:
                raise TypeError(
                    f"{self.name}.{name} takes {method.function.columns} target, but "
                    f"target_columns is {self.columns}. Override it, or set it to None."
                )
            return method.function
        if isinstance(method, LowLevelCallable):
            signature = f"double (double, double{' *' * (columns > 1)}, void *)"
            if method.signature != signature:
                raise TypeError(
                    f"{self.name}.{name} has the signature {method.signature!r}, "
                    f"but must have {signature!r}."
                )
            return core.Pointer(method, columns)
        if not callable(method):
            wanted = "(u, y, t)" if order == PROX else "(u, y)"
            raise TypeError(f"{self.name}.{name} must be a function of {wanted}, not {method!r}.")
        bounded = self.curvature is not None or self.has_kink
        return core.Callback(method, partial(rescue, order, bounded), columns)

    def adapt(self, y: Array, weights: Array | None = None) -> None:
        """Learn from the first targets seen how to call the methods, and how to difference."""
        if self._adapted or not len(y := y if weights is None else y[weights > 0]):
            return
        self._adapted, points = True, trial_points(y)
        vectorized = None if self._vectorized is None else bool(self._vectorized)
        with np.errstate(all="ignore"):
            for order, function in enumerate(self.functions):
                if isinstance(function, core.Callback):
                    method = getattr(self.source, METHODS[order])
                    tried = with_steps(points) if order == PROX else points
                    self._rows[order], whole = choose_calls(method, vectorized, tried)
                    function.use(self._rows[order], whole)
            if compare := getattr(self.source, "_compare_if_beyond", None):
                compare(points)
            if self.functions[2] is None and not self.has_kink:
                self.step = 4e-6 * self._curved_width(points[:, 1:])

    def infimum(self, y: Array) -> Array | float | None:
        """A lower bound on the loss for each target or for all, if the loss states one."""
        if not self.has_infimum:
            return None
        columns = (column.copy() for column in y.reshape(len(y), -1).T) if self.needs_audit else [y]
        least = np.asarray(self.source.infimum(*columns), np.float64)
        if least.shape not in ((), (len(y),)):
            raise ValueError(
                f"{self.name}.infimum must return a number, or one for each of the {len(y)} "
                f"targets, but returned the shape {least.shape}."
            )
        return least if least.ndim else float(least)

    def _curved_width(self, y: Array) -> float:
        """Roughly the least distance in u over which the derivative changes by its own size."""
        width = spread(y[:, 0]) or 1.0
        if self.curvature is None:
            return min(width, 1.0)
        slopes = np.abs(self.probe(1, np.zeros(len(y)), y))
        slopes = slopes[np.isfinite(slopes) & (slopes > 0)]
        distance = float(np.median(slopes)) / self.curvature if slopes.size else width
        return min(max(width, 1e-6 * distance), distance)

    def evaluate(self, order: int, u: Array, y: Array) -> Array:
        """A method at a vector of predictions. Errors of arithmetic give inf or NaN."""
        function, out = self.functions[order], np.empty(len(u))
        assert function is not None
        self.adapt(y)
        with np.errstate(all="ignore"):
            function.map(np.ascontiguousarray(u, np.float64), np.ravel(y), out)
        error, function.error = function.error, None
        if error is not None:
            raise error
        return out

    def probe(
        self, order: int, u: Array, y: Array, refusals: Errors = (ValueError, TypeError)
    ) -> Array:
        """`evaluate` at points that a fit need not meet, with NaN where the loss refuses them."""
        with suppress(*refusals):
            return self.evaluate(order, u, y)
        found = np.full(len(u), math.nan)
        for i in range(len(u)):
            with suppress(*refusals):
                found[i] = self.evaluate(order, u[i : i + 1], y[i : i + 1])[0]
        return found

    def rerun(self, order: int, u: float, y: Array | float) -> None:
        """Make one call in Python, so that a method's own exception comes through."""
        if plain := getattr(self.source, "_python_loss", None):
            loss = plain()
            loss.adapt(np.ravel(y)[None, : self.columns])
            return loss.rerun(order, u, y)
        method = self._rows.get(order, getattr(self.source, METHODS[order], None))
        if callable(method):
            method(u, *np.ravel(y).tolist())

    def overflows(self, order: int, u: float, y: Array) -> bool:
        """Whether a method gives NaN here only because u is too far out for its arithmetic."""
        try:
            with np.errstate(all="raise", invalid="ignore"):
                self.rerun(order, u, y)
            far = abs(u) > 30
        except Exception as error:
            far = is_arithmetic(error)
        nearer = np.r_[0.0, np.ravel(y)[0], u * 0.5 ** np.arange(1, 12)]
        found = self.probe(order, nearer, np.broadcast_to(y, (len(nearer), *np.shape(y))))
        return far and bool(np.isfinite(found).any())

    def raise_pending(self) -> None:
        """Raise the exception that a Python method raised inside a kernel, if one did."""
        for function in self.functions:
            if function is not None and function.error is not None:
                raise function.error

    def forget_errors(self) -> None:
        for function in filter(None, self.functions):
            function.error = None

    def raise_nan(self, u: float, y: Array | float) -> None:
        """Report NaN. Some exceptions are turned into NaN, so let the source raise first."""
        for order in (PROX, 0) if self.has_kink else (1, 0, 2):
            try:
                with np.errstate(all="ignore"):
                    self.rerun(order, u, np.append(y, 1.0) if order == PROX else y)
            except Exception as error:
                error.add_note(f"Raised by {self.name}.{METHODS[order]} at {place(u, y)}.")
                raise
        raise ValueError(
            f"The loss {self.name} returned NaN at {place(u, y)}. It must be "
            "defined for every finite u; sagopt.check_loss can find where it is not."
        )
