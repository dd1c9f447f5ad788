"""Upper bounds on the expected error after k iterations."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from sagopt._arrays import Array
from sagopt._input.scalars import check_number
from sagopt.theory._assumptions import check_constants, require_enough_terms, require_two_terms


def proposition_1(
    k: ArrayLike, *, n: int, L: float, mu: float, distance2: float, sigma2: float
) -> float | Array:
    """Bound E|x^k - x*|^2 for SAG with the step 1/(2nL), from a zeroed table.

    The bound is (1 - mu/(8nL))^k (3 distance2 + 9 sigma2/(4L^2)).

    Parameters
    ----------
    k : int or array of int
        Iterations, at least 1. A pass is `n` iterations.
    n : int
        Number of terms, at least 2. Each term must be convex.
    L : float
        Lipschitz constant of every term's gradient.
    mu : float
        Strong-convexity constant of the mean of the terms.
    distance2 : float
        |x^0 - x*|^2.
    sigma2 : float
        Mean squared norm of the terms' gradients at x*.

    Returns
    -------
    float or ndarray
        The bound, in the shape of `k`.
    """
    n, L, mu = check_constants(n, L, mu)
    distance2, sigma2 = check_number(distance2, "distance2"), check_number(sigma2, "sigma2")
    require_two_terms(n)
    k = _iterations(k, 1, "Proposition 1 is stated for k >= 1")
    return decay(mu / L / (8 * n), k) * (3 * distance2 + 9 / 4 * sigma2 / L / L)


def proposition_2(
    k: ArrayLike, *, n: int, L: float, mu: float, distance2: float, sigma2: float
) -> float | Array:
    """Bound E g(x^k) - g* for SAG with the step 1/(2 n mu), when n >= 8L/mu.

    The first `n` iterations are SG steps (`Problem.sg_start`). SAG starts from their average with
    a zeroed table, so `k` is at least `n`. The bound is C (1 - 1/(8n))^k with

        C = 16 L distance2/(3n) + 4 sigma2/(3 n mu) (8 log(1 + mu n/(4L)) + 1).

    For the step 1/(16L), pass ``mu=8*L/n`` here and to `Problem.sg_start`.
    The arguments and the result are those of `proposition_1`.
    """
    n, L, mu = check_constants(n, L, mu)
    distance2, sigma2 = check_number(distance2, "distance2"), check_number(sigma2, "sigma2")
    require_enough_terms(n, L, mu)
    k = _iterations(k, n, f"Proposition 2 counts its SG start, so it needs k >= n = {n}")
    noise = 4 * sigma2 / (3 * n * mu) * (8 * math.log1p(mu * n / (4 * L)) + 1)
    return decay(1 / (8 * n), k) * (16 * L * distance2 / (3 * n) + noise)


def sg_bound(
    k: ArrayLike, *, n: int, L: float, mu: float, distance2: float, sigma2: float
) -> float | Array:
    """Bound E g(mean of x^0, ..., x^(k-1)) - g* for SG whose j-th step is 1/(2L + mu j/2).

    The bound is 2 L distance2/k + 4 sigma2/(k mu) log(1 + mu k/(4L)).
    The arguments and the result are those of `proposition_1`. The bound does not depend on `n`,
    which is taken so that one set of constants serves all three bounds.
    """
    n, L, mu = check_constants(n, L, mu)
    distance2, sigma2 = check_number(distance2, "distance2"), check_number(sigma2, "sigma2")
    k = _iterations(k, 1, "The SG bound averages k >= 1 iterates")
    return (2 * L * distance2 + 4 * sigma2 / mu * np.log1p(mu * k / (4 * L))) / k


def decay(delta: float, k: float | Array) -> float | Array:
    """(1 - delta)^k, accurate even when 1 - delta rounds to 1."""
    if delta >= 1:
        return 0.0 * k
    return np.exp(k * math.log1p(-delta))


def _iterations(k: ArrayLike, first: int, reason: str) -> Array:
    counts = np.asarray(k)
    if counts.dtype.kind not in "iuf":
        raise TypeError(f"k must be a number of iterations or an array of them, not {k!r}.")
    counts = counts.astype(np.float64)
    if not np.all(np.isfinite(counts) & (counts == np.floor(counts))):
        raise ValueError("k counts iterations, not passes, so it must hold whole numbers.")
    if np.any(counts < first):
        raise ValueError(f"{reason}, but k = {counts.min():.0f}.")
    return counts
