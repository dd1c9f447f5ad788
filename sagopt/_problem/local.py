"""The risk of a design and a datafit that are both at hand."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sagopt._arrays import CANCELLATION, Array, absolute_sum, column_sums, dot, largest
from sagopt._cached import cached_property
from sagopt._datafit.base import Datafit
from sagopt._datafit.choose import datafit_for
from sagopt._datafit.curvature import Curvature
from sagopt._datafit.kinked import AugmentedFit, KinkedFit
from sagopt._datafit.profiled import ProfiledFit
from sagopt._datafit.separable import Separable, class_totals
from sagopt._design.base import Design, Moments
from sagopt._design.by_rows import RowDesign
from sagopt._design.matrix import Matrix
from sagopt._design.of_matrix import MatrixDesign, Products
from sagopt._kernels import core
from sagopt._problem.intercept import profile_intercept
from sagopt._problem.risk import Damping, LinearRisk, Means, Meter, Point, Segment, extrapolated
from sagopt._threads.pool import Pool
from sagopt.losses._audit import Sample
from sagopt.losses._contract import Loss


class LocalRisk(LinearRisk):
    def __init__(self, design: Design, datafit: Datafit, meter: Meter | None = None) -> None:
        super().__init__(design, datafit.traits, meter)
        self.design, self.datafit, self.loss = design, datafit, datafit.loss
        self.predict: Callable[[Array], tuple[Array, Array]] = design.predict
        self.pass_size = 1.0  # a visit to this design's rows, in passes over X

    def evaluate(self, w: Array, radius: float | None = None) -> "LocalPoint":
        return LocalPoint(self, w)

    def count(self, passes: float) -> None:
        self.meter.passes += passes * self.pass_size

    def on(self, design: Design) -> "LocalRisk":
        """The same datafit on other columns. Its work counts as part of this risk's."""
        other = LocalRisk(design, self.datafit, self.meter)
        other.pass_size = self.pass_size * design.row_work / self.design.row_work
        return other

    def by_columns(self) -> "LocalRisk":
        """The same risk, whose predictions read only the columns in use."""
        other, design = self.on(self.design), self.rows
        other.predict = partial(design.predict, times=design.store.times)
        return other

    @property
    def rows(self) -> RowDesign:
        """The design, for methods whose kernels read its rows."""
        assert isinstance(self.design, RowDesign)
        return self.design

    @property
    def terms(self) -> Separable:
        """The datafit, for methods whose kernels call the loss."""
        assert isinstance(self.datafit, Separable)
        return self.datafit

    def augmented(self, table: Array, width: float) -> "LocalRisk":
        """For a loss with a kink, the smooth risk under it that these multipliers give."""
        assert isinstance(self.datafit, KinkedFit)
        other = copy.copy(self)
        other.datafit = AugmentedFit(self.datafit, table, width)
        other.traits = other.datafit.traits
        return other

    @property
    def matrix(self) -> Products:
        assert isinstance(self.design, MatrixDesign)
        return self.design.matrix

    @property
    def gram(self) -> Array:  # type: ignore[override]
        return self.design.gram

    def reduce(self, function: Callable[..., Means], point: Point, **arguments: Any) -> Means:
        self.count(1)
        return function(point, **arguments)

    def curvature(self, point: Point, damping: Damping) -> Curvature:
        assert isinstance(point, LocalPoint)
        if self.traits.least_squares:
            return self.datafit.unit_curvature
        damped = self.datafit.damped(point.curvature, point.derivatives, damping.radius)
        if damping.band:
            floors = self.datafit.reweighted(point.u, point.derivatives, damping.band)
            np.maximum(damped.h, floors, out=damped.h)
        if damping.secants is not None:
            np.maximum(damped.h, damping.secants, out=damped.h)
        return damped

    def hessian(self, point: Point, damping: Damping) -> Array:
        if self.traits.least_squares:
            return self.design.gram.copy()
        return self.curvature(point, damping).hessian(self.design)

    def hessian_moments(self, point: Point, damping: Damping) -> Moments:
        return self.design.column_moments(self.curvature(point, damping).diagonal() / self.n)

    @property
    def infimum(self) -> float | None:  # type: ignore[override]
        return self.datafit.infimum

    @property
    def unit(self) -> float:  # type: ignore[override]
        return self.datafit.unit

    @cached_property
    def offset_size(self) -> float:  # type: ignore[override]
        offsets = self.datafit.offsets
        return 0.0 if offsets is None else math.sqrt(dot(offsets, offsets) / self.n)

    @cached_property
    def may_recede(self) -> bool:  # type: ignore[override]
        return self.datafit.may_recede()

    def stored_gradients(self, point: Point) -> tuple[Array, Array]:
        """SAG's table, and its sum d, with every row up to date at the point."""
        assert isinstance(point, LocalPoint)
        self.count(1)
        return point.derivatives.copy(), self.rows.matrix.transposed_times(point.derivatives)

    def guess_intercept(self) -> Array:
        fit, y = self.datafit, self.datafit.y
        totals: Array
        if not self.traits.separable:
            return np.zeros(1)
        if self.K > 1:
            targets = np.arange(float(self.K))
            totals = class_totals(y, fit.weights, self.K)
        elif self.loss.two_class:
            targets = np.array([-1.0, 1.0])
            totals = self.n + targets * fit.weighted(y).sum()
        else:
            targets, totals = fit.weighted(y).mean(axis=0, keepdims=True), np.ones(1)
        return best_constant(self.loss, self.K, targets, totals) - self.mean_offset

    @cached_property
    def mean_offset(self) -> Array | float:  # type: ignore[override]
        fit = self.datafit
        return 0.0 if fit.offsets is None else fit.weighted(fit.offsets).mean(axis=0)

    def sample(self, point: Point) -> Sample:
        assert isinstance(point, LocalPoint)
        fit = self.datafit
        sample = Sample.of(fit.y, fit.weights, fit.offsets, point.u[:, 0])
        return replace(sample, theta=fit.theta(point.u)) if isinstance(fit, ProfiledFit) else sample

    def identity(self) -> dict[str, Any]:
        return self._identity

    def has_matrix(self, recorded: Any) -> bool:
        """So a run that began on a device can go on anywhere."""
        if not (isinstance(recorded, list) and isinstance(self.design, MatrixDesign)):
            return super().has_matrix(recorded)
        is_sketch = list(map(type, recorded)) == [float, float]
        return is_sketch and np.allclose(recorded, self.design.sketch, rtol=1e-12, atol=1e-12)

    def _describe_matrix(self) -> tuple[int, Any]:
        """The caller's count of columns, and JSON values that tell its X from others."""
        return self.rows.matrix.full_p, self.rows.matrix.checksum

    @cached_property
    def _identity(self) -> dict[str, Any]:
        fit, (p, X) = self.datafit, self._describe_matrix()
        arrays = {"y": fit.y, "sample_weight": fit.weights, "offset": fit.offsets}
        return {
            "shape": [self.n, p, self.K],
            "loss": self.loss.identity,
            "fit_intercept": self.design.fit_intercept,
            "X": X,
            **{name: 0 if a is None else core.checksum(a.ravel()) for name, a in arrays.items()},
        }


def constant_risk(datafit: Datafit) -> LocalRisk:
    """That of a model which has only an intercept."""
    empty = Matrix((datafit.n, 1), datafit.pool, np.zeros((datafit.n, 1)))
    return LocalRisk(RowDesign(empty, None, True), datafit)


def best_constant(loss: Loss, K: int, targets: Array, totals: Array) -> Array:
    """The best prediction for a few targets with these weights, or zero if there is none.

    For the mean target of a generalised linear model, this is the link function. Another loss may
    make no sense of a mean, and is free to refuse it in any way.
    """
    with suppress(Exception):
        risk = constant_risk(datafit_for(loss, K, targets, totals, None, Pool(1)))
        b = profile_intercept(risk.evaluate(risk.zeros())).w[-1]
        if largest(b) < 700 + 2 * largest(targets):
            return b
    loss.forget_errors()
    return np.zeros(K)


class LocalPoint(Point):
    """A point that also has each row's predictions and derivatives."""

    risk: LocalRisk

    @cached_property
    def product(self) -> tuple[Array, Array]:
        """As `Design.predict` gives it."""
        return self.risk.predict(self.x)

    @cached_property
    def u(self) -> Array:
        product, base = self.product
        return product + (self.w[-1] - base)

    @cached_property
    def derivatives(self) -> Array:
        return self.risk.datafit.derivatives(self.u)

    @cached_property
    def theta(self) -> Array | None:  # type: ignore[override]
        """As the caller sees it, with any intercept that it stands in for."""
        fit = self.risk.datafit
        if not isinstance(fit, ProfiledFit):
            return None
        return fit.theta(self.u) - self.w[-1] * fit.theta_per_shift

    @cached_property
    def curvature(self) -> Curvature:
        return self.risk.datafit.curvature(self.u, self.derivatives)

    @cached_property
    def value(self) -> float:  # type: ignore[override]
        """A large intercept rounds the predictions, so what that lost is put back."""
        if not self.risk.traits.has_value:
            return math.nan
        (product, base), n = self.product, self.risk.n
        value, shift = self.risk.datafit.value(self.u), self.w[-1] - base
        if dot(shift, shift) > CANCELLATION**2 * dot(product, product) / n > 0:
            value += dot(self.derivatives, product - (self.u - shift)) / n
        return value

    @cached_property
    def gradient(self) -> Array:  # type: ignore[override]
        self.risk.count(1)
        gradient = self.risk.design.rmatvec(self.derivatives)
        gradient *= 1 / self.risk.n
        return gradient

    @cached_property
    def size(self) -> float:  # type: ignore[override]
        return float(dot(self.derivatives, self.derivatives)) / self.risk.n

    @cached_property
    def intercept_gradient(self) -> tuple[Array, float]:  # type: ignore[override]
        n = self.risk.n
        return column_sums(self.derivatives) / n, absolute_sum(self.derivatives) / n

    @cached_property
    def intercept_hessian(self) -> Array:  # type: ignore[override]
        return self.curvature.mean()

    def with_intercept(self, b: Array) -> "LocalPoint":
        w = self.w.copy()
        w[-1] = b
        return LocalPoint(self.risk, w, product=self.product)

    def release_rows(self) -> None:
        for name in ("product", "u", "derivatives", "curvature"):
            vars(self).pop(name, None)

    def from_rows(self) -> "LocalPoint":
        return self

    def along(self, step: Array, end: Point | None = None) -> "LocalSegment":
        return LocalSegment(self, step, end)

    def extrapolate(self, earlier: Sequence[Point], weights: Array) -> Point:
        return _Extrapolated(self, earlier, weights)

    def restricted(self, risk: LocalRisk, places: Array) -> "LocalPoint":
        """The same point for a risk on the columns at `places` in w, if x is zero in the others."""
        rows = {name: value for name, value in vars(self).items() if name in _BY_ROW}
        if "gradient" in vars(self):
            rows["gradient"] = self.gradient[places]
        return LocalPoint(risk, self.w[places], **rows, product=self.product)

    def widened(self, risk: LocalRisk, w: Array) -> "LocalPoint":
        """The reverse of `restricted`."""
        rows = {name: value for name, value in vars(self).items() if name in _BY_ROW}
        return LocalPoint(risk, w, **rows, product=self.product)


_BY_ROW = {"u", "derivatives", "curvature", "value", "size", "intercept_hessian"}


class PrimalDualPoint(LocalPoint):
    """A point of a loss with a kink, and that of an `augmented` risk, which can bound its gap."""

    def __init__(self, risk: LocalRisk, augmented: Point) -> None:
        shared = {name: getattr(augmented, name) for name in ("product", "u", "derivatives")}
        super().__init__(risk, augmented.w, **shared)
        self.augmented = augmented

    @classmethod
    def of(cls, risk: LocalRisk, w: Array, table: Array) -> "PrimalDualPoint":
        assert isinstance(risk.datafit, KinkedFit)
        return cls(risk, risk.augmented(table, risk.datafit.wide).evaluate(w))

    @cached_property
    def gradient(self) -> Array:  # type: ignore[override]
        return self.augmented.gradient

    def release_rows(self) -> None:
        """Its derivatives could not be worked out again."""


class _Extrapolated(LocalPoint):
    """Predictions are linear in w, so they need no pass."""

    def __init__(self, last: LocalPoint, earlier: Sequence[Any], weights: Array) -> None:
        super().__init__(last.risk, extrapolated(last.w, [point.w for point in earlier], weights))
        self._sources = last, earlier, weights

    @cached_property
    def rough_gradient(self) -> Array:
        last, earlier, weights = self._sources
        return extrapolated(last.reduced_gradient, [p.reduced_gradient for p in earlier], weights)

    @cached_property
    def product(self) -> tuple[Array, Array]:
        last, earlier, weights = self._sources
        return extrapolated(last.u, [point.u for point in earlier], weights), self.w[-1]


class LocalSegment(Segment):
    """Once the change v in the predictions is known, a slope needs no pass over X."""

    start: LocalPoint

    def __init__(self, start: LocalPoint, step: Array, end: Point | None) -> None:
        super().__init__(start, step, end)
        self.risk, self.error, self.known = start.risk, 0.0, {}
        if isinstance(end, LocalPoint):
            self.v = end.u - start.u
            if 1e-20 * dot(start.u, start.u) < dot(self.v, self.v) < math.inf:
                self.known[1.0] = end.derivatives
        if not self.known:
            self.risk.count(end is None)
            self.v = self.risk.design.matvec(self.centered)
        if end is not None:  # such a v is too rough for the slope itself, but not for its change
            self.error = self.first_slope - dot(start.derivatives, self.v) / self.risk.n

    def _derivatives(self, t: float) -> Array:
        if t in self.known:
            return self.known[t]
        return self.risk.datafit.derivatives(self.start.u + t * self.v)

    def slope(self, t: float, accuracy: float = 0.0) -> float:
        return float(dot(self._derivatives(t), self.v) / self.risk.n + self.error)

    def largest_change(self) -> float:
        return float(largest(self.v))

    def secants(self, t: float) -> Array | None:
        if self.risk.K > 1 or not self.risk.traits.separable:
            return None
        secants = (self._derivatives(t) - self.start.derivatives) / (t * self.v)
        return np.where(np.isfinite(secants), secants, 0.0)
