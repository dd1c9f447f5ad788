"""The risk of a linear model whose X is on a device.

With one prediction a row, the predictions come to the host, where any loss can take them. With many
classes there would be too many, so the multinomial loss is worked out beside X.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sagopt._arrays import CANCELLATION, Array, dot
from sagopt._cached import cached_property
from sagopt._datafit.curvature import hessian_bytes, laplacian
from sagopt._design.base import Moments
from sagopt._design.matrix import Matrix
from sagopt._design.of_matrix import MatrixDesign
from sagopt._device.matrix import DeviceMatrix
from sagopt._problem.local import LocalRisk
from sagopt._problem.remote import RemotePoint, summary
from sagopt._problem.risk import Damping, Means, Point

LARGEST_HESSIAN = 2048  # coefficients. The host factorises it in about a tenth of a second


class DeviceRisk(LocalRisk):
    design: MatrixDesign[DeviceMatrix]
    place = "a device"

    @property
    def has_hessian(self) -> bool:  # type: ignore[override]
        is_small = (self.p + 1) * self.K <= LARGEST_HESSIAN
        return is_small and hessian_bytes(self.p, self.K) <= 2**28

    @property
    def has_gram(self) -> bool:  # type: ignore[override]
        return self.p <= 2 * LARGEST_HESSIAN

    def _describe_matrix(self) -> tuple[int, Any]:
        """A checksum would need the bits of the entries, which the array API does not give."""
        return self.p, self.design.sketch


class ClassRisk(DeviceRisk):
    """The multinomial loss."""

    is_remote = True
    in_float32 = False  # the products and the probabilities are
    exact: "ClassRisk"  # if they are, the same risk in float64

    @cached_property
    def rounded(self) -> "ClassRisk | None":  # type: ignore[override]
        X, xp = self.design.matrix.values, self.design.matrix.device.xp
        if self.in_float32 or X.dtype == xp.float64:
            return None
        other = ClassRisk(self.design, self.datafit, self.meter)
        other.in_float32, other.exact = True, self
        return other

    def evaluate(self, w: Array, radius: float | None = None) -> Any:
        return _ClassPoint(self, w, radius=radius)

    def reduce(self, function: Callable[..., Means], point: Point, **arguments: Any) -> Means:
        """Here the predictions do come to the host, a chunk at a time."""
        self.count(1)
        whole = self.design
        total: Means = {}
        for piece in whole.matrix.pieces(self.K):
            datafit, rows = self.terms.take(piece), whole.matrix.take_rows(piece)
            design = MatrixDesign(rows, datafit.weights, whole.fit_intercept)
            design.share_columns(whole)
            means = function(LocalRisk(design, datafit).evaluate(point.w), **arguments)
            for name, mean in means.items():
                total[name] = total.get(name, 0) + mean * (design.n / self.n)
        return total

    def hessian(self, point: Point, damping: Damping) -> Array:
        return self.reduce(lambda own: {"H": own.risk.hessian(own, damping)}, point)["H"]

    def hessian_moments(self, point: Point, damping: Damping) -> Moments:
        def sums(xp: Any, A: Any, u: Any, P: Any, Y: Any, weights: Any) -> Any:
            h = weights * P * (1 - P)
            return A.T @ h, (A * A).T @ h, xp.sum(h, axis=0)

        firsts, squares, total = self._means(sums, point.w)
        return Moments(np.vstack([firsts, total]), np.vstack([squares, total]))

    def intercept_hessian(self, w: Array) -> Array:
        return laplacian(self._means(lambda xp, A, u, P, Y, h: [(h * P).T @ P], w)[0])

    def summary(self, point: Point) -> Means:
        """What a `RemotePoint` reads."""
        x = point.x
        if dot(self.columns.variances * x, x) > self.K * CANCELLATION**2:
            return self.reduce(summary, point)  # the terms may cancel, and need the host's care

        def sums(xp: Any, A: Any, u: Any, P: Any, Y: Any, weights: Any) -> Any:
            own = xp.where(Y, u, 0.0) if Y.dtype == xp.bool else Y * u
            losses = -xp.sum(own, axis=1) - xp.log(xp.max(P, axis=1))
            derivatives = P - xp.astype(Y, P.dtype)
            if self.datafit.weights is not None:
                losses, derivatives = losses * weights[:, 0], derivatives * weights
            norms = xp.linalg.vector_norm(derivatives, axis=1)
            value, size = (xp.sum(a, dtype=xp.float64) for a in (losses, norms * norms))
            return value, size, A.T @ derivatives, xp.sum(derivatives, axis=0)

        value, size, gradient, b_gradient = self._means(sums, point.w)
        gradient += (self._center - self.columns.center) * b_gradient
        means = {"value": float(value), "size": float(size), "b_scale": float(size) ** 0.5}
        return means | {"gradient": np.vstack([gradient, b_gradient]), "b_gradient": b_gradient}

    @cached_property
    def _center(self) -> Array:
        """As the products can hold it."""
        center = self.columns.center
        return center.astype(np.float32).astype(np.float64) if self.in_float32 else center

    def _means(self, sums: Callable[..., Any], w: Array) -> list[Array]:
        """Add up in float64 what `sums` makes of each chunk, and divide by n."""
        self.count(1)
        device = self.design.matrix.device
        totals: list[Any] = []
        with device.working():
            xp = device.xp
            for chunk in self._chunks(w):
                parts = [xp.astype(part, xp.float64, copy=False) for part in sums(xp, *chunk)]
                totals = [a + b for a, b in zip(totals, parts, strict=True)] if totals else parts
            return [device.get(total) / self.n for total in totals]

    def _chunks(self, w: Array) -> Iterator[tuple[Any, ...]]:
        """Centred rows, predictions less each row's largest, probabilities, targets and weights."""
        matrix, fit = self.design.matrix, self.datafit
        xp, put = matrix.device.xp, matrix.device.put
        dtype = xp.float32 if self.in_float32 else xp.float64
        b = Matrix((1, self.p), matrix.pool, self._center).times_exactly(w)
        x, b, classes = put(w[:-1], dtype), put(b, dtype), put(np.arange(self.K))
        labels = put(fit.y.astype(np.int64)[:, None]) if fit.y.ndim == 1 else None
        weights = None if fit.weights is None else put(fit.weights[:, None], dtype)
        centered = replace(matrix, center=self._center[:, 0] if self.design.is_centered else None)
        for piece, A in centered.chunks(self.K, dtype=dtype):
            u = A @ x
            u += b if fit.offsets is None else b + put(fit.offsets[piece], dtype)
            u -= xp.max(u, axis=1, keepdims=True)
            P = xp.exp(u)
            P /= xp.sum(P, axis=1, keepdims=True)
            Y = put(fit.y[piece], dtype) if labels is None else labels[piece, :] == classes
            yield A, u, P, Y, 1.0 if weights is None else weights[piece, :]


class _ClassPoint(RemotePoint):
    risk: ClassRisk

    @cached_property
    def means(self) -> Means:  # type: ignore[override]
        return self.risk.summary(self)

    @cached_property
    def intercept_hessian(self) -> Array:  # type: ignore[override]
        return self.risk.intercept_hessian(self.w)

    def in_float64(self) -> Point:
        return self.risk.exact.evaluate(self.w) if self.risk.in_float32 else self
