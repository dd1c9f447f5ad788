"""Check a loss against itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sagopt._arrays import EPS, Array
from sagopt._input.numbers import as_finite
from sagopt.losses._contract import METHODS, Loss
from sagopt.losses._native import Native
from sagopt.losses._registry import resolve

_WIDTH = 1e-4  # of the intervals over which slopes are measured


def check_loss(
    loss: Any, *, targets: ArrayLike | None = None, predictions: ArrayLike | None = None
) -> None:
    """Raise ValueError, saying where, if a loss's methods and curvature bound disagree.

    Over short intervals the derivative must not fall, nor rise faster than `curvature`, and each
    method's slope must lie between the next method's values at the ends. That holds at kinks too.
    The stretches between those intervals are checked as well, so that no jump can hide there.

    Args:
        loss: A loss object or a registered name.
        targets: Values of y to try. By default -1 and 1 for a two-class loss, and otherwise a few
            numbers that the loss's `check_targets` accepts.
        predictions: Values of u to try. By default a grid from -30 to 30.
    """
    checked = resolve(loss)
    if checked.multinomial:
        return  # it cannot be subclassed, and a user's loss is always scalar
    if predictions is None:
        predictions = np.r_[np.linspace(-4, 4, 801), np.linspace(-30, 30, 241)]
    u = np.unique(_as_places(predictions, "predictions"))
    width = _WIDTH * np.maximum(1, np.abs(u) / 30)
    apart = np.diff(u) > np.minimum(width[:-1], width[1:])
    middles, gaps = (u[:-1] + u[1:])[apart] / 2, np.diff(u)[apart]
    for y in _default_targets(checked) if targets is None else _as_places(targets, "targets"):
        with np.errstate(all="ignore"):
            _check_around(checked, u, width, float(y), METHODS)
            # The second derivative is not monotone, so its ends say nothing of a long stretch.
            _check_around(checked, middles, gaps, float(y), METHODS[:2])


def _as_places(values: ArrayLike, name: str) -> Array:
    places = as_finite(values, name).ravel()
    if places.size == 0:
        raise ValueError(f"{name} is empty, so nothing would be checked. Leave it out.")
    return places


def _default_targets(loss: Loss) -> list[float]:
    if loss.two_class:
        return [1.0, -1.0]
    # An undeclared loss may still be meant for labels, so larger targets could breach its bound.
    if not hasattr(loss.source, "check_targets"):
        return [1.0, -1.0, 0.0, 0.5]
    accepted = []
    for y in (1.0, -1.0, 0.0, 0.5, 3.0):
        try:
            loss.source.check_targets(np.array([y]))
        except ValueError:
            continue
        accepted.append(y)
    if not accepted:
        raise ValueError(f"{loss.name} accepts none of the usual targets. Pass `targets`.")
    return accepted


def _check_around(loss: Loss, u: Array, width: Array, y: float, names: Sequence[str]) -> None:
    def require(holds: Array, complaint: str, *figures: Array) -> None:
        if not holds.all():
            at = int(np.argmin(np.where(holds, np.inf, np.abs(u))))
            details = complaint.format(*(f"{figure[at]:.6g}" for figure in figures))
            raise ValueError(f"{loss.name} fails at u = {u[at]:g}, y = {y:g}: {details}.")

    samples = {}
    for name, function in zip(METHODS, loss.functions, strict=True):
        if function is not None and name in names:
            samples[name] = Native(function)(np.stack([u - width / 2, u, u + width / 2]), y)
            loss.raise_pending()
            require(np.isfinite(samples[name]).all(axis=0), f"{name} is not finite")

    def slope(name: str) -> tuple[Array, Array]:
        left, _, right = samples[name]
        measured = (right - left) / width
        rounding = 50 * EPS * (1 + np.abs(u) + np.abs(left)) / width
        return measured, rounding + 1e-6 * np.abs(measured)

    for name, following in (METHODS[:2], METHODS[1:]):
        if name in samples and following in samples:
            (measured, slack), stated = slope(name), samples[following]
            holds = (stated.min(0) - slack <= measured) & (measured <= stated.max(0) + slack)
            complaint = f"{following} gives {{}}, but the slope of {name} is {{}}"
            require(holds, complaint, stated[1], measured)
    measured, slack = slope("derivative")
    require(measured >= -slack, "derivative has slope {}, so the loss is not convex", measured)
    if loss.curvature is not None:
        complaint = f"derivative has slope {{}}, above the curvature bound {loss.curvature:g}"
        require(measured <= loss.curvature + slack, complaint, measured)
