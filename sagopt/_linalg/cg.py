"""Preconditioned conjugate gradients (Nocedal and Wright 2006, algorithm 5.3)."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sagopt._arrays import Array, column_dots, dot
from sagopt._kernels import core

# Dividing by the whole diagonal would spread out the many directions that only the penalty sees, so
# this weight of it is added to the penalty's (Hsia, Chiang and Lin 2018).
DIAGONAL_WEIGHT = 0.01
# For the same reason only the largest columns are rescaled: this many for each row.
RESCALED = 0.1
FEWEST_RESCALED = 20  # a handful may be in wild units, and each costs about one iteration

Operator = Callable[[Array], Array]


class Iteration(NamedTuple):
    number: int
    gain: float  # twice the decrease in the quadratic
    residual: float  # r^T M^-1 r, over its first value


def conjugate_gradients(
    times: Operator, precondition: Operator, x: Array, r: Array
) -> Iterator[Iteration]:
    """Solve A x = b in place, given the residual r = b - A x. The caller decides when to stop.

    Without curvature, the first move is the preconditioned residual itself, and it is the last.
    """
    p = precondition(r)
    rz = first = dot(r, p)
    number = 0
    while rz > 0:
        number += 1
        Ap = times(p)
        if not (pAp := dot(p, Ap)) > 0:
            x += p * (number == 1)
            return
        alpha = rz / pAp
        core.add_scaled(x, alpha, p)
        core.add_scaled(r, -alpha, Ap)
        z = precondition(r)
        rz, last = dot(r, z), rz
        yield Iteration(number, alpha * last, rz / first)
        core.add_scaled(z, rz / last, p)
        p = z


def eliminate_intercept(sums: Array, squares: Array, fit_intercept: bool) -> tuple[Array, Array]:
    """From `Moments` to the weighted means at which the intercept drops out, and the diagonal."""
    if not fit_intercept:
        return np.zeros_like(sums[:-1]), squares[:-1]
    means = sums[:-1] / np.maximum(sums[-1], 1e-300)
    return means, np.maximum(squares[:-1] - means * sums[:-1], 1e-12 * squares[:-1])


def mixed_diagonal(diagonal: Array, ridge: Any, rows: int) -> Array:
    """The preconditioner for a Hessian of so many rows, whose loss has this diagonal."""
    mixed, rescaled = ridge + DIAGONAL_WEIGHT * diagonal, max(int(RESCALED * rows), FEWEST_RESCALED)
    if rescaled >= len(diagonal):
        return mixed
    ratios = (mixed / np.where(ridge > 0, ridge, np.inf)).max(axis=1)
    return np.maximum(mixed, ridge * min(np.partition(ratios, -rescaled)[-rescaled], 1e100))


def preconditioner(means: Array, diagonal: Array) -> Operator:
    """Divide by `diagonal`, shaped like w, in the coordinates where columns are less `means`.

    An entry whose diagonal is zero stays where it is.
    """
    inverse, K = 1 / np.where(diagonal > 0, diagonal, np.inf), diagonal.shape[1]
    scaled_means, centered = means * inverse[:-1], bool(means.any())

    def precondition(r: Array) -> Array:
        z = inverse * r
        if centered and K == 1:
            core.add_scaled(z[:-1], -r[-1, 0], scaled_means)
            z[-1] -= column_dots(means, z[:-1])
        elif centered:
            z[:-1] -= scaled_means * r[-1]
            z[-1] -= np.einsum("jk,jk->k", means, z[:-1])
        if K > 1:  # the loss cannot see a shift common to all classes
            z[-1] -= z[-1].mean()
        return z

    return precondition
