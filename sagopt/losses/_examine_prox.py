"""Find where a loss's prox disagrees with its value.

If z = prox(v, y, t), then the line through z with slope (v - z) / t must lie under the loss. That
holds for all v and t exactly when the loss is convex and the prox is right.
"""

import numpy as np

from sagopt._arrays import EPS, Array
from sagopt.losses._contract import PROX, Loss
from sagopt.losses._examine import Fault, Finding
from sagopt.losses._places import place

_STEPS = np.array([1.3e-3, 0.11, 0.9, 37.0])  # t, in units of the scale over a typical slope
_MOVES = np.outer([-1, 1], [1e-5, 1e-3, 0.07, 1.1, 29.0]).ravel()


def wrong_prox(loss: Loss, scale: float, v: Array, y: Array) -> Finding | None:
    """Try it at each v, with that row's targets."""
    ends = [loss.probe(0, v + side * scale, y) for side in (-1, 0, 1)]
    rises = np.abs(np.diff(ends, axis=0)).max(axis=0)
    rises = rises[np.isfinite(rises) & (rises > 0)]
    typical = float(np.median(rises)) / scale if rises.size else 1.0
    for t in _STEPS * scale / typical:
        z = loss.probe(PROX, v, np.column_stack([y, np.full(len(v), t)]))
        if np.isnan(z).any():
            at = int(np.isnan(z).argmax())
            loss.rerun(PROX, v[at], np.append(y[at], t))
            return _report(loss, v[at], y[at], t, "prox is not a number")
        slopes, values = (v - z) / t, loss.probe(0, z, y)
        sizes = np.abs(v) + np.abs(y.reshape(len(v), -1)[:, 0]) + scale
        for move in _MOVES * scale:
            others, steepest = loss.probe(0, z + move, y), np.abs(slopes) + typical
            shortfall = values + slopes * move - others
            rounding = sizes * (steepest + abs(move) / t) + np.abs(values) + np.abs(others)
            if (wrong := shortfall > 100 * EPS * rounding + 1e-7 * steepest * abs(move)).any():
                at = int(np.where(wrong, shortfall, 0).argmax())
                complaint = f"prox gives z = {z[at]:.6g}, but "
                if t * shortfall[at] > move * move / 2:
                    complaint += f"t value(z) + (z - u)^2 / 2 is lower at z = {z[at] + move:.6g}"
                else:
                    complaint += "(u - z) / t is no subgradient of value there. Either prox is "
                    complaint += "wrong, or the loss is not convex"
                return _report(loss, v[at], y[at], t, complaint)
    return None


def _report(loss: Loss, u: float, y: Array, t: float, complaint: str) -> Finding:
    return Finding(Fault.WRONG, f"{loss.name} fails at {place(u, y)}, t = {t:g}: {complaint}.")
