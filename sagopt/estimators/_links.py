"""From a linear score u to a prediction or a probability."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, log_softmax, softmax

from sagopt._arrays import Array
from sagopt.losses import Logistic, Multinomial, Poisson

_BUILTIN = {"prediction": (Poisson, np.exp), "probability": (Logistic, expit)}


def link(loss: Any, name: str) -> Callable[[Array], Array] | None:
    """The loss's `prediction` or `probability` as a function of arrays, if it has one."""
    if method := getattr(loss, name, None):
        return lambda u: np.vectorize(method, [np.float64])(u).astype(u.dtype, copy=False)
    kind, function = _BUILTIN[name]
    return function if isinstance(getattr(loss, "_source", loss), kind) else None


def has_probabilities(loss: Any) -> bool:
    return isinstance(loss, Multinomial) or link(loss, "probability") is not None


def predictions(loss: Any, first_row: int, u: Array) -> Array:
    function = link(loss, "prediction")
    return u if function is None else function(u)


def probabilities(loss: Any, log: bool, first_row: int, u: Array) -> Array:
    """One column for each class, from one score for two classes or one score for each of more."""
    if isinstance(loss, Multinomial) or type(loss) is Logistic:
        logits = u if u.ndim == 2 else np.column_stack([np.zeros_like(u), u])
        return (log_softmax if log else softmax)(logits, axis=1)
    function = link(loss, "probability")
    assert function is not None
    shares = function(u)
    valid = (shares >= 0) & (shares <= 1)
    if not valid.all():
        raise ValueError(
            f"The loss's probability(u) gave {shares[~valid][0]:g} at u = {u[~valid][0]:g}, but "
            "must lie between 0 and 1."
        )
    if u.ndim == 1:
        shares = np.column_stack([1 - shares, shares])
    else:
        shares[~shares.any(axis=1)] = 1  # every class was ruled out, so none is preferred
        shares /= shares.sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        return np.log(shares) if log else shares
