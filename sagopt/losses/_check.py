"""Check a loss against itself."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sagopt._arrays import Array
from sagopt.losses._contract import METHODS, Loss
from sagopt.losses._examine import Examination, Fault
from sagopt.losses._examine_prox import wrong_prox
from sagopt.losses._examine_theta import ThetaExamination
from sagopt.losses._places import USUAL_PREDICTIONS, place, usual_targets
from sagopt.losses._registry import resolve
from sagopt.losses._theta import initial_theta

_NEAR = 4.0
_HINT = " If the loss never meets this y, pass `targets`, or give it a method `check_targets`."


def check_loss(
    loss: Any, *, targets: ArrayLike | None = None, predictions: ArrayLike | None = None
) -> None:
    """Raise ValueError, saying where, if a loss's methods and curvature bound disagree.

    Each method must be the slope of the one before it. The derivative must not fall, jump, or rise
    faster than `curvature`. Overflow and rounding in a correct formula pass. A `prox` must agree
    with `value`. A loss that learns theta must be convex in u and theta together.

    Args:
        loss: A loss object or a registered name.
        targets: Values of y to try, or rows of them for a loss with several target columns. By
            default -1 and 1 for a two-class loss, and otherwise a few numbers that the loss's
            `check_targets` accepts.
        predictions: Values of u to try. By default a grid from -30 to 30.

    Examples:
        >>> class Steep:
        ...     curvature = 1.0
        ...     def derivative(self, u, y):
        ...         return 2 * (u - y)
        >>> sagopt.check_loss(Steep())
        Traceback (most recent call last):
        ValueError: Steep fails at ... slope 2, above the curvature bound 1.
    """
    checked = resolve(loss)
    if checked.multinomial or checked.cox:
        return  # their methods cannot be overridden
    if predictions is None:
        predictions = USUAL_PREDICTIONS
    u = np.unique(_as_places(predictions, "predictions", 1))
    declared = (
        targets is not None or checked.has_classes or hasattr(checked.source, "check_targets")
    )
    ys = usual_targets(checked.source, checked.columns) if targets is None else targets
    if targets is None and not np.size(ys):
        raise ValueError(f"{checked.name} accepts none of the usual targets. Pass `targets`.")
    ys = _as_places(ys, "targets", checked.columns)
    with np.errstate(all="ignore"):
        checked.adapt(ys)
        if checked.has_kink or checked.learns_theta:
            return _check_other_kinds(checked, u, ys, "" if declared else _HINT)
        for y in ys:
            guessed = not declared and bool((y != 1).any())
            # Many a loss is convex, or defined, only for positive targets, or for whole ones.
            lenient = guessed and bool((y <= 0).any())
            if guessed and checked.has_value and _is_outside(checked, u, y):
                continue
            complaint = _complaint(checked, u, y, lenient=lenient)
            if complaint:
                raise ValueError(complaint + _HINT * guessed)


def _check_other_kinds(loss: Loss, u: Array, ys: Array, hint: str) -> None:
    u = u[:: len(u) // 100 + 1]
    rows = np.tile(u, len(ys)), ys.repeat(len(u), axis=0)
    if loss.has_kink:
        finding = wrong_prox(loss, 1.0, *rows)
    else:
        finding = ThetaExamination(loss, *rows, initial_theta(loss, ys)).fault()
    if finding is not None:
        raise ValueError(finding.text + hint)


def _as_places(values: ArrayLike, name: str, columns: int) -> Array:
    places = np.array(values, np.float64)
    if places.size == 0:
        raise ValueError(f"{name} is empty, so nothing would be checked. Leave it out.")
    if not np.isfinite(places).all():
        raise ValueError(f"{name} has NaN or infinity, but must hold finite numbers.")
    if columns > 1 and places.shape[-1:] != (columns,):
        raise ValueError(f"{name} has shape {places.shape}, but needs {columns} columns.")
    return places.ravel() if columns == 1 else places.reshape(-1, columns)


def _is_outside(loss: Loss, u: Array, y: Array) -> bool:
    """Whether the target is one that cannot occur, so that its loss is infinite at every u."""
    return bool(np.isposinf(loss.probe(0, u, np.broadcast_to(y, (len(u), *y.shape)))).all())


def _complaint(loss: Loss, u: Array, y: Array, *, lenient: bool) -> str | None:
    ys = np.broadcast_to(y, (len(u), *y.shape))
    try:
        if undefined := _undefined(loss, u, ys):
            return None if lenient else undefined
    except ValueError:  # what `math` raises outside a function's domain
        if lenient:
            return None
        raise
    # The near places also go alone, since beside an exponential's far values nothing stands out.
    near = u[np.abs(u) <= _NEAR]
    grids = [near, u] if 1 < len(near) < len(u) else [u]
    looks = [Examination(loss, 1.0, at[None], y[None], at, ys[: len(at)]) for at in grids]
    tests = Examination.fault, Examination.wrong_curvature
    finding = next(filter(None, (test(look) for test in tests for look in looks)), None)
    falls = [Fault.NOT_CONVEX] if loss.has_value else [Fault.NOT_CONVEX, Fault.WRONG]
    return None if finding is None or (lenient and finding.fault in falls) else finding.text


def _undefined(loss: Loss, u: Array, ys: Array) -> str | None:
    """Where a method is not finite for another reason than overflow. Its errors come through."""
    for order, name in enumerate(METHODS):
        if loss.functions[order] is None:
            continue
        found = loss.probe(order, u, ys)
        nowhere = not np.isfinite(found).any()
        suspects = u if nowhere else u[np.isnan(found)]
        if not suspects.size:
            continue
        at = float(suspects[np.abs(suspects).argmin()])
        if nowhere or not loss.overflows(order, at, ys[0]):
            loss.rerun(order, at, ys[0])
            return f"{loss.name} fails at {place(at, ys[0])}: {name} is not finite."
    return None
