"""The risk of a linear model on data held in Dask chunks. Each visit to the rows is a round."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sagopt._arrays import CANCELLATION, Array
from sagopt._cached import cached_property
from sagopt._datafit.curvature import hessian_bytes
from sagopt._datafit.separable import separable, traits_of
from sagopt._design.base import Columns, Moments
from sagopt._distributed import tasks
from sagopt._distributed.fingerprint import NAMES, require_same
from sagopt._distributed.rounds import Rounds
from sagopt._input.targets import encode_labels
from sagopt._problem.local import best_constant
from sagopt._problem.remote import RemotePoint
from sagopt._problem.risk import Damping, LinearRisk, Means, Point, Segment
from sagopt._threads.pool import Pool
from sagopt.losses._audit import Sample, audit_of
from sagopt.losses._contract import Loss

LARGEST_HESSIAN = 1024  # coefficients; a chunk's answer is then 8 MB
# A line search tries so many places at once, within this factor of the one that it wants.
PLACES, SPAN = 40, 1e3


class SurveyedColumns(Columns):
    def __init__(self, setting: tasks.Setting, survey: Means) -> None:
        self.n, self.p, self.fit_intercept = setting.n, setting.p, setting.fit_intercept
        means, self.mean_squares = (survey[name] / survey["weight"] for name in ("sums", "squares"))
        # One of its entries centres a constant column exactly, which a mean may not.
        is_large = means**2 > (1 - CANCELLATION**-2) * self.mean_squares
        self.means = np.where(is_large, survey["row"], means) * self.fit_intercept
        self.center = self.means * ~survey["holes"][:, None]
        self.large_means = self.center * is_large

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in Columns.SHARED}


class ChunkedRisk(LinearRisk):
    is_remote, place = True, "Dask data"

    def __init__(self, rounds: Rounds, setting: tasks.Setting, loss: Loss, survey: Means) -> None:
        K = len(survey["labels"]) if loss.multinomial else 1
        super().__init__(SurveyedColumns(setting, survey), traits_of(loss, K))
        self.rounds, self.setting, self.loss, self.survey = rounds, setting, loss, survey
        self._earlier_rounds, weight = 0, survey["weight"]
        self.offset_size = math.sqrt(survey.get("offset_squares", 0.0) / self.n)
        self.mean_offset = survey.get("offsets", 0.0) / weight
        self.unit = 1.0 if loss.unitless else math.sqrt(survey["target_variance"] / weight) or 1.0
        if setting.classes is None:
            self.targets, self.totals = np.array([survey["targets"] / weight]), np.ones(1)
            self.infimum = survey["least"] / weight if loss.has_infimum else None
        else:
            self.targets = encode_labels(setting.classes, setting.classes, loss)
            self.totals = survey["totals"] / weight * len(self.targets)
            self._classes = separable(loss, K, self.targets, self.totals, None, Pool(1))
            self.infimum = self._classes.infimum
        # Each row has a curvature for each pair of classes, which can far outweigh the row itself.
        rows = max(map(len, rounds.spans))
        has_room = hessian_bytes(self.p, K, rows) <= 2**28 + 16 * rows * (self.p + 1)
        self.has_hessian = (self.p + 1) * K <= LARGEST_HESSIAN and has_room
        self.has_gram = self.p < LARGEST_HESSIAN

    def evaluate(self, w: Array, radius: float | None = None) -> "ChunkedPoint":
        return ChunkedPoint(self, w, radius=radius)

    def reduce(self, function: Callable[..., Means], point: Point, **arguments: Any) -> Means:
        self.meter.passes += 1
        task = partial(
            tasks.reduce_chunk, self.setting, partial(function, **arguments), self.columns, point.w
        )
        means = self.rounds.ask(function.__name__, task, tasks.add)
        if self.setting.unsteady:
            require_same(means["reading"], self.survey["fingerprint"], len(self.rounds.spans))
        elif not np.array_equal(means["reading"], self.survey["checksums"]):
            self.setting = replace(self.setting, unsteady=True)
            return self.reduce(function, point, **arguments)
        return means

    def _second_order(self, point: Point, damping: Damping) -> Array:
        """It came with the point, if the damping was foreseen."""
        if isinstance(point, ChunkedPoint) and point.radius == damping.radius and not damping.band:
            return point.means["second"]
        return self.reduce(tasks.evaluate, point, damping=damping, whole=self.has_hessian)["second"]

    def hessian(self, point: Point, damping: Damping) -> Array:
        return self._second_order(point, damping).copy()

    def hessian_moments(self, point: Point, damping: Damping) -> Moments:
        if not self.has_hessian:
            return Moments(*self._second_order(point, damping))
        H = self._second_order(point, damping).reshape(self.K, self.p + 1, self.K, self.p + 1)
        return Moments(np.einsum("kak->ak", H[..., -1]), np.einsum("kaka->ak", H))

    @cached_property
    def gram(self) -> Array:  # type: ignore[override]
        return self.reduce(tasks.gram, self.evaluate(self.zeros()))["gram"]

    @cached_property
    def may_recede(self) -> bool:  # type: ignore[override]
        if self.setting.classes is not None:
            return bool(self._classes.recession().any())
        if self.traits.least_squares:
            return False
        return bool(self.reduce(tasks.recession, self.evaluate(self.zeros()))["rows"])

    def guess_intercept(self) -> Array:
        return best_constant(self.loss, self.K, self.targets, self.totals) - self.mean_offset

    def sample(self, point: Point) -> Sample:
        assert isinstance(point, ChunkedPoint)
        return point.means["sample"]

    def work(self) -> dict[str, Any]:
        return super().work() | {"n_rounds": self.rounds.count - self._earlier_rounds}

    def restart_counts(self) -> None:
        super().restart_counts()
        self._earlier_rounds = self.rounds.count

    def identity(self) -> dict[str, Any]:
        return {
            "shape": [self.n, self.p, self.K],
            "chunks": [len(self.rounds.spans), sum(span.start for span in self.rounds.spans)],
            "loss": self.loss.identity,
            "fit_intercept": self.setting.fit_intercept,
            **dict(zip(NAMES, self.survey["checksums"].tolist(), strict=True)),
        }


class ChunkedPoint(RemotePoint):
    """One round gives all its members."""

    risk: ChunkedRisk

    @property
    def intercept_hessian(self) -> Array:  # type: ignore[override]
        return self.means["b_hessian"]

    @cached_property
    def means(self) -> Means:  # type: ignore[override]
        risk, damping = self.risk, None if self.radius is None else Damping(self.radius)
        return risk.reduce(tasks.evaluate, self, damping=damping, whole=risk.has_hessian)

    @property
    def intercept_gradient(self) -> tuple[Array, float]:  # type: ignore[override]
        gradient, loss = self.means["b_gradient"], self.risk.loss
        # With a wrong derivative, a search for the intercept could take hundreds of rounds.
        if loss.needs_audit and audit_of(loss, lambda: self.means["sample"]).is_wrong:
            gradient = np.zeros_like(gradient)
        return gradient, self.means["b_scale"]

    def along(self, step: Array, end: Point | None = None) -> Segment:
        return _ChunkedSegment(self, step, end)


class _ChunkedSegment(Segment):
    """A round gives the slope at many places, so most of a search can interpolate between them."""

    def __init__(self, start: Point, step: Array, end: Point | None) -> None:
        super().__init__(start, step, end)
        self.known: dict[float, float] = {}
        self.fourth = math.inf  # the mean fourth power of the change in the predictions

    def slope(self, t: float, accuracy: float = 0.0) -> float:
        if t == 1 and self.end is not None:
            return super().slope(t)
        low = max((place for place in self.known if place <= t), default=0.0)
        high = min((place for place in self.known if place >= t), default=math.inf)
        if high > low * (1 + 8 * accuracy):
            places = np.append(t, np.geomspace(max(low, t / SPAN), min(high, t * SPAN), PLACES))
            risk = self.start.risk
            assert isinstance(risk, ChunkedRisk)
            found = risk.reduce(tasks.slopes, self.start, step=self.step, places=places)
            self.known.update(zip(places.tolist(), found["slopes"].tolist(), strict=True))
            self.fourth, low, high = found["fourth"], t, t
        return float(np.interp(t, [low, high], [self.known[low], self.known[high]]))

    def largest_change(self) -> float:
        return 2 * self.fourth**0.25
