"""From a linear score u to a prediction or a probability."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, log_softmax, ndtr, softmax

from sagopt._arrays import Array
from sagopt.losses import Binomial, Logistic, Multinomial, Probit
from sagopt.losses._python import link


def is_logistic(loss: Any) -> bool:
    """Whether on classes this is the logistic loss, or the multinomial if there are several."""
    return type(loss) in (Logistic, Multinomial, Binomial)


def has_probabilities(loss: Any) -> bool:
    return is_logistic(loss) or link(loss, "probability") is not None


def predictions(loss: Any, first_row: int, u: Array) -> Array:
    function = link(loss, "prediction")
    return u if function is None else function(u)


def label_probabilities(loss: Any, log: bool, first_row: int, u: Array) -> Array:
    """One column for each label of a multi-label problem."""
    return probabilities(loss, log, first_row, u.ravel())[:, 1].reshape(u.shape)


def probabilities(loss: Any, log: bool, first_row: int, u: Array) -> Array:
    """One column for each class, from one score for two classes or one score for each of more."""
    if is_logistic(loss):
        logits = u if u.ndim == 2 else np.column_stack([np.zeros_like(u), u])
        return (log_softmax if log else softmax)(logits, axis=1)
    if type(loss) is Probit:  # each tail from its own side, so that neither is lost in rounding
        if u.ndim == 1:
            return (log_ndtr if log else ndtr)(np.column_stack([-u, u]))
        return (log_softmax if log else softmax)(log_ndtr(u), axis=1)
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
