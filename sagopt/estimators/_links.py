"""From a linear score u to a prediction or a probability."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, log_softmax, ndtr, softmax

from sagopt._arrays import Array
from sagopt.losses import Binomial, Logistic, Multinomial, Probit
from sagopt.losses._python import link
from sagopt.losses._theta import link_at


def is_logistic(loss: Any) -> bool:
    """Whether on classes this is the logistic loss, or the multinomial if there are several."""
    return type(loss) in (Logistic, Multinomial, Binomial)


def has_probabilities(loss: Any) -> bool:
    return is_logistic(loss) or link(loss, "probability") is not None


def predictions(loss: Any, thetas: list[Any], first_row: int, u: Array) -> Array:
    return u if getattr(loss, "prediction", None) is None else _apply(loss, "prediction", thetas, u)


def _apply(loss: Any, name: str, thetas: list[Any], u: Array) -> Array:
    """A method of the loss, on the scores of each problem with its own theta."""
    functions: list[Any] = [link_at(loss, name, theta) for theta in thetas]
    if u.ndim == 1 or thetas[0] is None:
        return functions[0](u)
    return np.column_stack([one(column) for one, column in zip(functions, u.T, strict=True)])


def label_probabilities(loss: Any, thetas: list[Any], log: bool, first_row: int, u: Array) -> Array:
    """One column for each label of a multi-label problem."""
    pairs = zip(thetas, u.T, strict=True)
    return np.column_stack([probabilities(loss, [t], log, first_row, v)[:, 1] for t, v in pairs])


def ordinal_probabilities(
    ranks: Array, loss: Any, thetas: list[Any], log: bool, first_row: int, u: Array
) -> Array:
    """One column for each class, whose places in the order are `ranks`."""
    if getattr(loss, "probability", None) is None:
        raise AttributeError("An ordinal loss needs a method probability(u, theta) to predict.")
    shares = _apply(loss, "probability", thetas, u)[:, ranks]
    with np.errstate(divide="ignore"):
        return np.log(shares) if log else shares


def probabilities(loss: Any, thetas: list[Any], log: bool, first_row: int, u: Array) -> Array:
    """One column for each class, from one score for two classes or one score for each of more."""
    if is_logistic(loss):
        logits = u if u.ndim == 2 else np.column_stack([np.zeros_like(u), u])
        return (log_softmax if log else softmax)(logits, axis=1)
    if type(loss) is Probit:  # each tail from its own side, so that neither is lost in rounding
        if u.ndim == 1:
            return (log_ndtr if log else ndtr)(np.column_stack([-u, u]))
        return (log_softmax if log else softmax)(log_ndtr(u), axis=1)
    shares = _apply(loss, "probability", thetas, u)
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
