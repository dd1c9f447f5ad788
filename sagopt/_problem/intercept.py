"""Find the best intercept for a fixed x."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from sagopt._arrays import EPS, Array, largest
from sagopt._problem.line import line_minimum

# From a shift of the intercept to the mean derivative, the mean absolute derivative, and a function
# that gives the mean curvature for each pair of classes.
InterceptTerms: TypeAlias = Callable[[Array], tuple[Array, float, Callable[[], Array]]]


def joint_hessian(pairs: Array, K: int) -> Array:
    """The Hessian in all the coefficients, class by class, from one matrix for each pair.

    A pair's block is minus its matrix, and the blocks in a line add up to zero.
    """
    if K == 1:
        return pairs[0]
    size, own, numbers = len(pairs[0]), np.arange(K), np.zeros((K, K), np.int64)
    later, earlier = np.tril_indices(K, -1)
    numbers[later, earlier] = numbers[earlier, later] = np.arange(len(pairs))
    lines = size * numbers[:, None] + np.arange(size)[:, None]
    H = (-pairs).reshape(-1, size).take(lines, axis=0)
    H[own, :, own] = 0
    H[own, :, own] = -np.einsum("kimj->kij", H)
    return H.reshape(K * size, -1)


def best_shift(terms: InterceptTerms, b: Array) -> Array:
    """The shift of `b` that zeroes the mean derivative to rounding, by Newton's method."""
    K = len(b)
    shift = np.zeros(K)
    slope, size, curvature = terms(shift)
    error = np.inf
    for _ in range(200):
        before, error = error, largest(slope)
        if error <= 4 * EPS * size < np.inf or error != error:
            break
        rounding = EPS * max(largest(shift), largest(b + shift))
        if before == np.inf or error > 1e-4 * before:  # or else the last one is still right
            pairs = curvature()
        step = _newton_step(slope, pairs, K, max(1.0, 4 * rounding))
        length = largest(step)
        if length <= rounding:
            break
        trial = terms(shift + step) if length < 10 or K == 1 else None
        if trial is None or not largest(trial[0]) <= 0.3 * error:
            if error <= 1e-12 * size < np.inf:
                break  # the predictions' own rounding is all that is left
            step /= max(length, 1.0)
            along = partial(_slope_along, terms, shift, step)
            step *= line_minimum(along, limit=1e200, accuracy=1e-6)
            if largest(step) <= rounding:
                break
            trial = terms(shift + step)
        shift = shift + step
        slope, size, curvature = trial
        if largest(step) > 1e150:
            break  # the loss falls for ever, as one with the wrong sign does
    return shift


def _newton_step(slope: Array, pairs: Array, K: int, stride: float) -> Array:
    """Where the loss is flat, a step of `stride`, which must be long enough to change b."""
    if not (1e-200 < largest(pairs) < np.inf and largest(slope) < np.inf):
        return -stride * np.sign(slope)
    if K == 1:
        return -slope / pairs
    # Adding one number to every class's intercept changes nothing, so the Hessian is singular.
    H = joint_hessian(pairs[:, None, None], K)
    step = np.linalg.solve(H + 1e-12 * pairs.max() * np.eye(K), -slope)
    return step - step.mean()


def _slope_along(terms: InterceptTerms, shift: Array, step: Array, t: float) -> float:
    return float(terms(shift + t * step)[0] @ step)
