"""Quadratic models of the rows' losses. _kernels/models.pxi explains them."""

import math

import numpy as np

from sagopt._arrays import Array
from sagopt._kernels import core
from sagopt._problem.rows import Rows
from sagopt._problem.terms import Terms


class Models:
    """Each row's model derivative c + h u, and the sum H of their Hessians about `center`."""

    def __init__(self, rows: Rows, terms: Terms, center: Array) -> None:
        self.rows, self.terms, self.center = rows, terms, center
        pairs = terms.kernel.pairs
        self.c, self.h = np.zeros((rows.n, terms.K)), np.zeros((rows.n, pairs))
        self.H = np.zeros((pairs, rows.p + 1, rows.p + 1))
        # Rows are taken in short runs: long enough to read fast, short enough to mix.
        self.run_length = int(np.clip(min(rows.n / 256, 2**14 / rows.work()), 1, 256))
        self.runs = np.arange(0, rows.n, self.run_length, dtype=np.int64)
        self.run_work = self.run_length * self.row_work(1.0)
        self._grams: list[core.Gram] = []

    def row_work(self, redone: float) -> float:
        """The cost of refreshing a row, if this share of the curvatures is updated."""
        rows, terms = self.rows, self.terms
        return 2 * rows.work(terms.K) + redone * terms.kernel.pairs * rows.gram_work

    def refresh(
        self,
        runs: Array,
        w: Array,
        *,
        tolerance: float = 0.0,
        floor: float = 0.0,
        reach: float = math.inf,
    ) -> Array:
        """Make the models of some runs exact at w. Returns the change in their summed gradient."""
        rows, terms = self.rows, self.terms
        parts = rows.workers.parts(len(runs), self.run_work, overhead=self.H.size)
        self._grams += [core.Gram(self.center, len(self.H)) for _ in range(len(self._grams), parts)]
        x = np.asarray(w[:-1], order=rows.order)
        x_sums = [np.zeros(x.shape, order=rows.order) for _ in range(parts)]
        b_sums = np.zeros((parts, terms.K))

        def task(part: int, start: int, stop: int) -> None:
            core.refresh_models(
                *(start, stop, rows.kernel, terms.kernel, runs, self.run_length, x, w[-1]),
                *(self.c, self.h, tolerance, floor, reach, terms.loss.unitless),
                *(self._grams[part], x_sums[part], b_sums[part]),
            )
            terms.raise_faults()

        rows.workers.run(task, len(runs), self.run_work, parts)
        for gram in self._grams[:parts]:
            gram.move_to(self.H)
        change = np.empty_like(w)
        change[:-1], change[-1] = sum(x_sums[1:], x_sums[0]), b_sums.sum(axis=0)
        return change
