"""Find where a loss disagrees with itself. Fits and `check_loss` both judge by this.

A cheap screen over intervals of u picks suspects, and only what survives a close look is reported.
"""

from collections.abc import Iterator
from enum import Enum, auto
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sagopt._arrays import EPS, Array
from sagopt.losses._closeup import MARGIN, Closeup, excesses
from sagopt.losses._contract import METHODS, Loss
from sagopt.losses._places import place


class Fault(Enum):
    WRONG = auto()  # the derivative is not that of the loss
    NOT_CONVEX = auto()
    JUMP = auto()
    CURVATURE = auto()  # `curvature` or `second_derivative` is wrong, which can only slow a fit


class Finding(NamedTuple):
    fault: Fault
    text: str


class Examination:
    """A loss on lines of rising u, one line to each target, and on short intervals.

    `points` holds the intervals' middles, with a target for each in `point_targets`.
    """

    def __init__(
        self,
        loss: Loss,
        scale: float,
        lines: Array,
        line_targets: Array,
        points: Array,
        point_targets: Array,
    ) -> None:
        self.loss, self.scale = loss, scale
        half = np.maximum(5e-5 * scale, 1e-9 * np.abs(points))
        self._grids = [(np.c_[points - half, points + half], point_targets), (lines, line_targets)]
        self._targets = np.concatenate([y.repeat(u.shape[1] - 1, 0) for u, y in self._grids])
        self._samples: dict[int, Array] = {}
        self._ends = self._as_cells([u for u, _ in self._grids])
        self._middles = self._ends.mean(axis=1)
        self._widths = self._ends[:, 1] - self._ends[:, 0]
        self._lines, self._points = lines, len(points)

    def fault(self) -> Finding | None:
        """The gravest fault that bears on whether a fit's answer can be trusted."""
        return self.wrong_derivative() or self.concavity() or self._jump()

    def wrong_derivative(self) -> Finding | None:
        if not self.loss.has_value:
            return self._reversal()
        return self._disagreement(0) or self._false_claim()

    def _false_claim(self) -> Finding | None:
        """Whether `infimum` or `least_squares`, on which a proof may rest, is untrue."""
        values, y, u = self._sample(0)[:, 0], self._targets, self._ends[:, 0]
        wrong = np.zeros(len(u), bool)
        if (least := self.loss.infimum(y)) is not None:
            wrong = values < least - 1e-9 * (np.abs(least) + self._typical(0))
            complaint = "value is below what infimum gives"
        if self.loss.least_squares and not wrong.any():
            wanted = (u - y.reshape(len(u), -1)[:, 0]) ** 2 / 2
            wrong = np.abs(values - wanted) > 1e-9 * (wanted + self._typical(0))
            complaint = "least_squares is True, but value is not (u - y)^2 / 2"
        if not wrong.any():
            return None
        at = int(wrong.argmax())
        return Finding(
            Fault.WRONG, f"{self.loss.name} fails at {place(u[at], y[at])}: {complaint}."
        )

    def wrong_curvature(self) -> Finding | None:
        has_second = self.loss.functions[2] is not None
        return (self._disagreement(1) if has_second else None) or self._breach()

    @staticmethod
    def _as_cells(grids: list[Array]) -> Array:
        return np.concatenate([np.c_[g[:, :-1].ravel(), g[:, 1:].ravel()] for g in grids])

    def _sample(self, order: int) -> Array:
        """A method at both ends of every interval."""
        if order not in self._samples:
            self._samples[order] = self._as_cells(
                [
                    self.loss.probe(order, u.ravel(), y.repeat(u.shape[1], 0)).reshape(u.shape)
                    for u, y in self._grids
                ]
            )
        return self._samples[order]

    def _typical(self, order: int, count: int | None = None) -> float:
        """Of the first `count` intervals."""
        sizes = np.abs(self._sample(order)[:count])
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        sizes.sort()
        if not sizes.size:
            return 0.0
        return float(max(sizes[sizes.size // 2], 1e-3 * sizes[sizes.size * 19 // 20]))

    @cached_property
    def _rises(self) -> Array:
        """Of the derivative, or 0 where it is not finite."""
        return np.nan_to_num(np.diff(self._sample(1))[:, 0], posinf=0.0, neginf=0.0)

    @cached_property
    def _sizes(self) -> Array:
        """What a change in the derivative is measured against."""
        # The lines may run far from the fit, to where the derivative dwarfs all that matters.
        typical = min(self._typical(1), self._typical(1, self._points) or np.inf)
        return np.abs(self._sample(1)).max(axis=1) + typical

    def _suspects(self, scores: Array) -> Iterator[tuple[int, Closeup]]:
        """A few intervals with a positive score: from the nearest zero out, and the worst."""
        found = np.flatnonzero(scores > 0)
        if not found.size:
            return
        found = found[np.argsort(np.abs(self._middles[found]), kind="stable")]
        spread = found[np.linspace(0, len(found) - 1, 5).astype(int)[:-1]]
        for index in dict.fromkeys([*spread, *found[np.argsort(-scores[found])[:2]]]):
            yield index, Closeup(self.loss, self._targets[index], self.scale)

    def _report(self, fault: Fault, u: float, near: Closeup, complaint: str) -> Finding:
        u = 0.0 if abs(u) < 1e-12 * self.scale else u
        return Finding(fault, f"{self.loss.name} fails at {place(u, near.y)}: {complaint}.")

    def _disagreement(self, order: int) -> Finding | None:
        name, following = METHODS[order : order + 2]
        fault = Fault.CURVATURE if order else Fault.WRONG
        least = 1e-6 * self._typical(order + 1)
        stated = self._sample(order + 1)
        excess = np.abs(excesses(self._ends, self._sample(order), stated)[:, 0])
        scores = (excess / self._widths - least) / (np.abs(stated).max(axis=1) + least + 1e-300)
        for index, near in self._suspects(scores):
            measure, ends = partial(near.excesses, order), self._ends[index]
            if index >= self._points:
                ends = near.narrow(measure, near.narrow(measure, ends)[0])[0]
            u = float(ends.mean())
            if (slope := near.true_slope(order, u, least)) is not None:
                said = float(near.at(order + 1, np.array(u)))
                if not abs(said - slope) > (0 if order else MARGIN * near.derivative_noise(u)):
                    continue
                complaint = f"{following} gives {said:.6g}, but the slope of {name} is {slope:.6g}"
                return self._report(
                    fault, u, near, f"{complaint}. {likely_slip(said, slope, name)}"
                )
            small = max(excess[index] / 4, 100 * least * self.scale)
            if order == 0 and (edge := near.jump(measure, ends, small)) is not None:
                before, after = near.at(0, edge)
                if abs(after - before) > MARGIN * near.value_noise(edge[0]):
                    complaint = (
                        f"value jumps from {before:.6g} to {after:.6g}, so derivative is not the "
                        "slope of value. One of its branches may lack a constant"
                    )
                    return self._report(fault, edge[0], near, complaint)
        return None

    def concavity(self) -> Finding | None:
        for index, near in self._suspects(-self._rises / self._sizes - 1e-9):
            u = self._middles[index]
            if near.is_real(self._rises[index], u):
                slope = self._rises[index] / self._widths[index]
                complaint = f"derivative has slope {slope:.6g}, so the loss is not convex"
                if not (self._rises > 0).any():
                    complaint += ". It only falls: a log-likelihood must be negated to give a loss"
                return self._report(Fault.NOT_CONVEX, u, near, complaint)
        return None

    def _reversal(self) -> Finding | None:
        """With no `value`, a wrong sign shows as a derivative that falls and nowhere rises."""
        if (self._rises > 1e-9 * self._sizes).any() or self.concavity() is None:
            return None
        index = int(self._rises.argmin())
        u, near = self._middles[index], Closeup(self.loss, self._targets[index], self.scale)
        reach = self.scale * 2.0 ** np.arange(-30, 40)
        d = near.at(1, np.unique(np.add.outer(np.r_[0, u, near.y], np.r_[-reach, reach])))
        d = d[np.isfinite(d)]
        if (np.diff(d) > 1e-9 * (np.abs(d[1:]) + self._sizes[index])).any():
            return None
        complaint = "derivative only falls, so the loss is not convex anywhere. Its sign is wrong"
        return self._report(Fault.WRONG, u, near, complaint)

    def _jump(self) -> Finding | None:
        # On each line, the interval whose slope stands out most from those on either side.
        shape = len(self._lines), self._lines.shape[1] - 1
        if shape[1] < 1:
            return None
        rises, widths = (a[self._points :].reshape(shape) for a in (self._rises, self._widths))
        slopes = np.pad(rises / widths, ((0, 0), (2, 2)), "reflect")
        # A point that falls on the jump may share it out between two intervals, as np.sign does.
        sides = np.minimum(slopes[:, :-1], slopes[:, 1:])
        spare = (rises - widths * np.maximum(sides[:, :-3], sides[:, 3:])).ravel()
        scores = np.r_[np.zeros(self._points), spare / self._sizes[self._points :] - 1e-4]
        for index, near in self._suspects(scores):
            least = max(1e-4 * self._sizes[index], spare[index - self._points] / 4)
            edge = near.jump(partial(_uneven_rises, near), self._ends[index], least)
            if edge is None:
                continue
            before, after = near.at(1, edge + np.array([-1, 1]) * (edge[1] - edge[0])) + 0.0
            if near.is_real(after - before, edge[0]):
                bound = self.loss.curvature
                complaint = (
                    f"derivative has a jump from {before:.6g} to {after:.6g}"
                    + ("" if bound is None else f", a slope above the curvature bound {bound:g}")
                    + ". It must be continuous. For a loss with a kink, give `prox` in its place. "
                    "Built in are hinge and quantile, and the rounded smoothed_hinge, huber and "
                    "smoothed_quantile"
                )
                return self._report(Fault.JUMP, edge[0], near, complaint)
        return None

    def _breach(self) -> Finding | None:
        if (bound := self.loss.curvature) is None:
            return None
        rounding = 50 * EPS * (self._sizes + bound * np.abs(self._middles))
        spare = self._rises - (1 + 1e-6) * bound * self._widths - rounding
        for index, near in self._suspects(spare / self._widths):
            u, slope = self._middles[index], self._rises[index] / self._widths[index]
            if near.is_real(spare[index], u):
                complaint = f"derivative has slope {slope:.6g}, above the curvature bound {bound:g}"
                return self._report(Fault.CURVATURE, u, near, complaint)
        return None


def _uneven_rises(near: Closeup, u: Array) -> Array:
    rises = np.diff(near.at(1, u))
    return rises - np.sort(rises)[len(rises) // 2]


def likely_slip(said: float, slope: float, name: str) -> str:
    """The likely mistake of a method that gives `said` in place of `slope`."""
    if slope == 0:
        return f"There {name} is constant: it may be clipped, or a branch may be missing"
    ratio = said / slope
    if abs(ratio + 1) < 1e-3:
        return "The sign is wrong: differentiate in u, not in y or y - u"
    if ratio == 0:
        return "A branch or a term may be missing"
    return f"It is off by a factor of {ratio:.4g}: look for a lost factor or term"
