"""Two ways to run a pass of Point-SAGA's steps: row by row, and by blocks of rows."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._datafit.separable import Separable
from sagopt._design.matrix import Matrix
from sagopt._kernels import core
from sagopt._penalty.base import Penalty
from sagopt._solvers.column_steps import rarities
from sagopt._threads.pool import slices

Stages = Iterable[tuple[Array, float]]  # rows, and the step for them

SORTED = 16  # blocks whose rows are sorted together by q, so that a block's rows have about one q
# The gap at which rounding in float32 may begin to show, over a row's squared norm / (n l2).
SINGLE_FLOOR = 1e-11


class ImplicitSteps:
    """Each column steps by its entry of `scales`, if given, and the intercept by `b_scale`."""

    def __init__(
        self, X: Matrix, datafit: Separable, penalty: Penalty, scales: Array | None, b_scale: float
    ) -> None:
        self.X, self.datafit, self.scales, self.b_scale = X, datafit, scales, b_scale
        self.l2, self.l1 = penalty.l2, penalty.l1

    @abstractmethod
    def run(self, state: Any, w: Array, d: Array, stages: Stages, q: Array) -> tuple[Array, Array]:
        """The new w and d. d and the state's arrays for the rows are overwritten, but w is not."""


class RowByRow(ImplicitSteps):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        X, K, scales = self.X, self.datafit.K, self.scales
        self.iterate: core.Iterate
        if scales is None and not self.l1:
            self.iterate = core.Lazy(X.kernel, K, self.l2)
        else:
            columns = 1.0 if scales is None else scales, rarities(X)
            self.iterate = core.Columnwise(X.kernel, K, self.l2, self.l1, *columns)
        self.held: Array | None = None  # the w that the iterate holds
        self.spare: Array | None = None  # the one before, which the next pass may overwrite

    def run(self, state: Any, w: Array, d: Array, stages: Stages, q: Array) -> tuple[Array, Array]:
        X, datafit = self.X, self.datafit
        if w is not self.held:
            self.iterate.load(w, d, self.b_scale, X.pool.run)
        for rows, step in stages:
            for piece in slices(0, len(rows), 100 + X.work(datafit.K)):
                arrays = rows[piece], state.table, state.curvatures
                core.implicit_steps(
                    datafit.kernel, self.iterate, *arrays, step=step, norms=X.norms, q=q
                )
                datafit.raise_faults()
        w = np.empty_like(w) if self.spare is None else self.spare  # new pages are slow
        self.spare, self.held = self.held, w
        self.iterate.store(w, d, X.pool.run)
        return w, d


class ByBlocks(ImplicitSteps):
    """For dense rows under an L2 penalty: see _kernels/blocks.pxi.

    The products are in float32 for as long as its rounding is far below the gap.
    """

    def run(self, state: Any, w: Array, d: Array, stages: Stages, q: Array) -> tuple[Array, Array]:
        X, K, size = self.X, self.datafit.K, block_size(self.X.n, self.datafit.K)
        if state.in_float32 and self._needs_float64(state.least_estimates):
            state.in_float32, d = False, X.transposed_times(state.table)
        lines = np.zeros((2, K, width := 16 * (X.p // 16 + 1)))
        U = np.empty((size, K), np.float32 if state.in_float32 else np.float64)
        for rows, step in stages:
            steps = np.full(X.p, step) if self.scales is None else step * self.scales
            steps /= 1 + size * self.l2 * steps  # so that the penalty's step is implicit
            roots, ridges = np.sqrt(np.append(steps, step * self.b_scale)), np.zeros(width)
            ridges[: X.p], inverses = self.l2 * steps, 1 / np.where(roots > 0, roots, np.inf)
            lines[0, :, : X.p + 1], lines[1, :, : X.p + 1] = w.T * inverses, d.T * roots
            for piece in slices(0, len(rows), X.work(K) / 8, multiple=SORTED * size):
                core.block_steps(
                    *(X.kernel, self.datafit.kernel, _sorted(rows[piece], q, SORTED * size)),
                    *(*lines, state.table, state.curvatures, U),
                    roots=roots,
                    ridges=ridges,
                    q=q,
                )
            w, d = (lines[0, :, : X.p + 1] * roots).T, (lines[1, :, : X.p + 1] * inverses).T
        return np.ascontiguousarray(w), np.ascontiguousarray(d)

    def _needs_float64(self, estimates: Array) -> bool:
        """Whether the gap nears what rounding leaves, or has stopped falling, as if it had."""
        floor = SINGLE_FLOOR * self.datafit.weighted(self.X.norms).mean()
        is_near = not self.X.n * self.l2 * estimates[-1] > floor
        return bool(is_near or estimates[-1] == estimates[-6] < np.inf)


def block_size(n: int, K: int) -> int:
    """The Gram matrix costs size / K of a product, and the products are slow on short blocks."""
    return 12 * int(np.clip(round(min(1.2 + 0.35 * K**0.5, n / 384)), 1, 20))  # whole tiles


def _sorted(rows: Array, q: Array, length: int) -> Array:
    """The rows, in order of q within each stretch of this length."""
    keys = np.minimum(8 * np.log2(q[rows]) + 32, 255).astype(np.uint8)  # these sort by counting
    parts = (slice(first, first + length) for first in range(0, len(rows), length))
    return np.concatenate([rows[part][keys[part].argsort(kind="stable")] for part in parts])
