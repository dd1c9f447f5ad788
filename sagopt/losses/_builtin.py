"""The built-in losses. The formulas of the scalar ones are in _kernels/families.h."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import entr, expit, gammaln, log_expit, logsumexp, ndtr, softmax

from sagopt._arrays import Array
from sagopt._kernels import core
from sagopt.losses._native import Native
from sagopt.losses._parameters import check_parameter


class Builtin:
    """A loss whose formulas are the library's own."""

    _name: ClassVar[str]
    _signed_targets: ClassVar[bool] = True  # it takes negative ones too

    def infimum(self, y: Array) -> Array | float:
        """The least that the loss can be, or come near to, for each target."""
        return 0.0


class _Compiled(Builtin):
    @property
    def _parameters(self) -> tuple[float, ...]:
        """The array p of the loss's formulas."""
        return ()

    @property
    def value(self) -> Native:
        """`value(u, y)`, for floats or arrays."""
        return Native(core.Builtin(self._name, 0, *self._parameters))


class _Kinked(_Compiled):
    @property
    def prox(self) -> Native:
        """`prox(u, y, t)`: the z that minimises t value(z, y) + (z - u)^2 / 2."""
        return Native(core.Builtin(self._name, 3, *self._parameters))


class _Scalar(_Compiled):
    @property
    def derivative(self) -> Native:
        """`derivative(u, y)`, for floats or arrays."""
        return Native(core.Builtin(self._name, 1, *self._parameters))

    @property
    def second_derivative(self) -> Native:
        """`second_derivative(u, y)`, for floats or arrays."""
        return Native(core.Builtin(self._name, 2, *self._parameters))


class _Likelihood:
    """A loss that is minus a log-likelihood, with no term left out."""

    value: Any

    def log_likelihood(self, u: Array, y: Array, dispersion: float) -> Array:
        """Of each row, with its constant terms."""
        return -self.value(u, y)


class _LogLink(_Scalar):
    """A family whose mean is exp(u), for targets that are not negative."""

    _signed_targets = False
    curvature = None
    prediction = np.exp

    def check_targets(self, y: Array) -> None:
        """Raise ValueError if a target is negative."""
        _refuse(self, y, y < 0, "negative", ">= 0")


def _refuse(loss: Builtin, y: Array, wrong: Array, what: str, wanted: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(
            f"y is {what} ({y[row]:g}) at row {row}, but the {type(loss).__name__} loss needs "
            f"targets {wanted}. Correct the targets or choose another loss."
        )


@dataclass(frozen=True)
class Logistic(_Scalar, _Likelihood):
    """log(1 + exp(-y u)), for two classes."""

    _name = "logistic"
    curvature = 0.25
    two_class = True
    probability = expit


@dataclass(frozen=True)
class Squared(_Scalar):
    """(u - y)^2 / 2."""

    _name = "squared"
    curvature = 1.0
    least_squares = True

    def log_likelihood(self, u: Array, y: Array, dispersion: float) -> Array:
        """Of each row, with its constant terms."""
        return -((y - u) ** 2 / dispersion + np.log(2 * math.pi * dispersion)) / 2


@dataclass(frozen=True)
class SmoothedHinge(_Scalar):
    """The hinge loss max(0, 1 - y u), with its corner rounded over a width of `gamma`."""

    gamma: float = 1.0

    _name = "smoothed_hinge"
    two_class = True

    def __post_init__(self) -> None:
        check_parameter(self.gamma, "gamma")

    @property
    def _parameters(self) -> tuple[float, ...]:
        return (self.gamma,)

    @property
    def curvature(self) -> float:
        return 1 / self.gamma


@dataclass(frozen=True)
class SquaredHinge(_Scalar):
    """max(0, 1 - y u)^2 / 2, for two classes."""

    _name = "squared_hinge"
    curvature = 1.0
    two_class = True


@dataclass(frozen=True)
class Huber(_Scalar):
    """r^2 / 2 for a residual r = u - y within `delta` of zero, and delta (|r| - delta/2) beyond."""

    delta: float = 1.0

    _name = "huber"
    curvature = 1.0

    def __post_init__(self) -> None:
        check_parameter(self.delta, "delta")

    @property
    def _parameters(self) -> tuple[float, ...]:
        return (self.delta,)


@dataclass(frozen=True)
class SmoothedQuantile(_Scalar):
    """level r + width log(1 + exp(-r / width)) for r = y - u: the pinball loss, rounded."""

    level: float = 0.5
    width: float = 1.0

    _name = "smoothed_quantile"

    def __post_init__(self) -> None:
        check_parameter(self.level, "level", high=1.0)
        check_parameter(self.width, "width")

    @property
    def _parameters(self) -> tuple[float, ...]:
        return self.level, self.width, 1 / float(self.width)

    @property
    def curvature(self) -> float:
        return 0.25 / float(self.width)

    @property
    def pinball_level(self) -> float:
        return float(self.level)

    def infimum(self, y: Array) -> float:
        level = float(self.level)
        return float(self.width) * float(entr(level) + entr(1 - level))


@dataclass(frozen=True)
class Probit(_Scalar, _Likelihood):
    """-log Phi(y u), for two classes. Phi is the normal distribution function."""

    _name = "probit"
    curvature = 1.0
    two_class = True
    probability = ndtr


@dataclass(frozen=True)
class Binomial(_Scalar, _Likelihood):
    """log(1 + exp(u)) - y u, for proportions y in [0, 1]. Give the trials as weights."""

    _name = "binomial"
    _signed_targets = False
    curvature = 0.25
    prediction = expit

    def check_targets(self, y: Array) -> None:
        """Raise ValueError if a target is not a proportion."""
        wanted = "in [0, 1], with the numbers of trials as sample_weight"
        _refuse(self, y, (y < 0) | (y > 1), "not a proportion", wanted)

    def infimum(self, y: Array) -> Array:
        return entr(y) + entr(1 - y)


@dataclass(frozen=True)
class Poisson(_LogLink):
    """exp(u) - y u, for counts or rates y >= 0. An offset of log(exposure) models exposure."""

    _name = "poisson"

    def infimum(self, y: Array) -> Array:
        return y - y * np.log(np.maximum(y, 1e-300))

    def log_likelihood(self, u: Array, y: Array, dispersion: float) -> Array:
        """Of each row, with its constant terms."""
        return -self.value(u, y) - gammaln(y + 1)


@dataclass(frozen=True)
class Gamma(_LogLink):
    """y exp(-u) + u, for amounts y > 0 whose spread is in proportion to their mean exp(u)."""

    _name = "gamma"

    def check_targets(self, y: Array) -> None:
        """Raise ValueError if a target is not positive."""
        _refuse(self, y, y <= 0, "not positive", "> 0 (tweedie allows zeros)")

    def infimum(self, y: Array) -> Array:
        return 1 + np.log(y)

    def variance_function(self, mean: Array) -> Array:
        """A target's variance over the dispersion."""
        return mean**2

    def log_likelihood(self, u: Array, y: Array, dispersion: float) -> Array:
        """Of each row, with its constant terms."""
        shape = np.divide(1, dispersion)
        return shape * (np.log(shape * y) - self.value(u, y)) - np.log(y) - gammaln(shape)


@dataclass(frozen=True)
class Tweedie(_LogLink):
    """exp((2 - p) u) / (2 - p) - y exp((1 - p) u) / (1 - p), for y >= 0 and 1 < p < 2."""

    power: float = 1.5

    _name = "tweedie"

    def __post_init__(self) -> None:
        check_parameter(self.power, "power", 1.0, 2.0)

    @property
    def _parameters(self) -> tuple[float, ...]:
        return 2 - float(self.power), float(self.power) - 1

    def infimum(self, y: Array) -> Array:
        up, down = self._parameters
        return y**up / (up * down)

    def variance_function(self, mean: Array) -> Array:
        """A target's variance over the dispersion."""
        return mean ** float(self.power)


@dataclass(frozen=True)
class NegativeBinomial(_LogLink):
    """(y + 1/alpha) log(1 + alpha exp(u)) - y u, for counts of mean m, variance m + alpha m^2."""

    alpha: float = 1.0

    _name = "negative_binomial"

    def __post_init__(self) -> None:
        check_parameter(self.alpha, "alpha")

    @property
    def _parameters(self) -> tuple[float, ...]:
        return 1 / float(self.alpha), math.log(self.alpha)

    def infimum(self, y: Array) -> Array:
        return np.where(y > 0, self.value(np.log(np.maximum(y, 1e-300)), y), 0.0)

    def log_likelihood(self, u: Array, y: Array, dispersion: float) -> Array:
        """Of each row, with its constant terms."""
        size, log_alpha = self._parameters
        choices = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return choices + y * log_alpha - self.value(u, y)


@dataclass(frozen=True)
class Multinomial(Builtin, _Likelihood):
    """log(sum(exp(u))) - u[y], where u holds one prediction for each class and y numbers one.

    If u and y are both (n, K) arrays, y holds probabilities, and u[y] is the mean of u under them.
    """

    _name = "multinomial"
    curvature = 0.5

    def value(self, u: ArrayLike, y: ArrayLike) -> Any:
        """The loss, with classes along the last axis of u."""
        P = self._probabilities(u, y)
        return logsumexp(u, axis=-1) - (np.where(P > 0, u, 0) * P).sum(axis=-1)

    def derivative(self, u: ArrayLike, y: ArrayLike) -> Array:
        """The gradient in u."""
        return softmax(u, axis=-1) - self._probabilities(u, y)

    @staticmethod
    def _probabilities(u: ArrayLike, y: ArrayLike) -> Array:
        if np.ndim(u) == 2 and np.shape(y) == np.shape(u):
            return np.asarray(y)
        return np.arange(np.shape(u)[-1]) == np.expand_dims(y, -1)


@dataclass(frozen=True)
class Hinge(_Kinked):
    """max(0, 1 - y u), the loss of the support vector machine, for two classes."""

    _name = "hinge"
    two_class = True


@dataclass(frozen=True)
class Quantile(_Kinked):
    """max(level r, (level - 1) r) for r = y - u: the pinball loss (Koenker and Bassett 1978)."""

    level: float = 0.5

    _name = "quantile"

    def __post_init__(self) -> None:
        check_parameter(self.level, "level", high=1.0)

    @property
    def _parameters(self) -> tuple[float, ...]:
        return (self.level,)


@dataclass(frozen=True)
class Ordinal(Builtin):
    """The proportional odds model (McCullagh 1980): P(y <= k) = sigmoid(theta[k] - u).

    Its methods take arrays, in which y numbers the ordered classes from 0.
    """

    _name = "ordinal"
    ordinal = True

    def initial_theta(self, y: Array) -> Array:
        """The thresholds that fit the shares of the classes."""
        below = np.bincount(np.asarray(y, int)).cumsum()
        return np.log(below[:-1] / (below[-1] - below[:-1]))

    def value(self, u: Array, y: Array, theta: Array) -> Array:
        """Not finite for a class whose thresholds are out of order."""
        lower, upper = _thresholds(y, theta)
        with np.errstate(all="ignore"):
            return -log_expit(upper - u) - log_expit(u - lower) - np.log(-np.expm1(lower - upper))

    def derivative(self, u: Array, y: Array, theta: Array) -> Array:
        """In u."""
        lower, upper = _thresholds(y, theta)
        return expit(u - upper) - expit(lower - u)

    def theta_derivative(self, u: Array, y: Array, theta: Array) -> Array:
        """A column for each threshold."""
        (lower, upper), k, y = _thresholds(y, theta), np.arange(len(theta)), np.c_[y]
        with np.errstate(over="ignore"):
            apart = 1 / np.expm1(upper - lower)
        above, below = np.c_[expit(u - upper) + apart], np.c_[expit(lower - u) + apart]
        return (y == k + 1) * below - (y == k) * above

    def probability(self, u: Array, theta: Array) -> Array:
        """A column for each class."""
        return np.exp(-self.value(np.c_[u], np.arange(len(theta) + 1), theta))

    def log_likelihood(self, u: Array, y: Array, theta: Array) -> Array:
        """Of each row."""
        return -self.value(u, y, theta)


def _thresholds(y: Array, theta: Array) -> tuple[Array, Array]:
    ends, k = np.concatenate([[-np.inf], theta, [np.inf]]), np.asarray(y, int)
    return ends[k], ends[k + 1]


@dataclass(frozen=True)
class Cox(Builtin):
    """Minus the log partial likelihood of the proportional hazards model (Cox 1972).

    y has the columns time, event and optionally stratum. `ties` is "efron" or "breslow".
    """

    ties: str = "efron"

    _name = "cox"

    def __post_init__(self) -> None:
        if not (isinstance(self.ties, str) and self.ties in ("efron", "breslow")):
            raise ValueError(f"ties must be 'efron' or 'breslow', not {self.ties!r}.")


# Programs were free to register these names before they were built in, so they give way.
YIELDING_TYPES = (
    *(Gamma, Tweedie, NegativeBinomial, Probit, Binomial, SmoothedQuantile),
    *(Hinge, Quantile, Ordinal, Cox),
)
BUILTIN_TYPES = (
    *(Logistic, Squared, SmoothedHinge, SquaredHinge, Huber, Poisson, Multinomial),
    *YIELDING_TYPES,
)
