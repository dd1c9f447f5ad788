"""Least squares measured at many points, or for many targets, by products that take them all."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sagopt import _blas
from sagopt._arrays import Array
from sagopt._problem.linear import LinearProblem
from sagopt._workers import slices

BLOCK = 2**16  # entries of X and of the targets in a block of rows, so that it stays in cache


class Measures(NamedTuple):
    """What a `Sweep` holds, with a last axis for the points."""

    pulls: Array  # the gradient in x
    slopes: Array  # and in b
    values: Array
    sizes: Array


class Residuals:
    """The rows and weights of `problem`, with the columns of Y for its targets and offsets.

    Inside, X is less `far` and Y is less `levels`. A single target serves every column of w.
    """

    def __init__(self, problem: LinearProblem, Y: Array) -> None:
        self.problem, self.Y = problem, Y
        self.weights = problem.terms.weighted(np.ones(problem.n))
        self.levels = self.weights @ Y / problem.n * problem.fit_intercept
        self.means = np.zeros((problem.p, 1))
        if problem.fit_intercept:
            self.means = problem.near.transposed_times(self.weights[:, None])[:-1] / problem.n

    @_blas.lent()
    def measure(self, w: Array | None, used: Array | None = None) -> Measures:
        """At w or at zero, from one visit to the rows. x is zero outside the `used` columns."""
        problem, n, count = self.problem, len(self.Y), (self.Y if w is None else w).shape[1]
        pulls = np.empty((problem.p, count)) if w is None else np.empty_like(w[:-1])
        slopes, values, sizes = np.zeros((3, count))
        for piece, block in blocks(problem, count):
            residuals = self.levels - self.Y[piece]
            if w is not None:
                residuals = residuals + w[-1]
                residuals += block @ w[:-1] if used is None else block[:, used] @ w[used]
            weighted = residuals
            if problem.terms.weights is not None:
                weighted = residuals * self.weights[piece, None]
                sizes += np.einsum("ik,ik->k", weighted, weighted)
            values += np.einsum("ik,ik->k", weighted, residuals)
            slopes += self.weights[piece] @ residuals
            accumulate(pulls, piece, block, weighted / n)
        sizes = values if problem.terms.weights is None else sizes
        return Measures(pulls, slopes / n, values / (2 * n), sizes / n)

    def settle(self, w: Array, used: Array | None = None) -> Measures:
        """Make each b in w the best one for X and Y as they were given, and measure there."""
        problem = self.problem
        pulls, slopes, values, sizes = self.measure(w, used)
        if problem.fit_intercept:
            for piece in slices(0, len(slopes), 512 * problem.p):  # that stay in cache
                pulls.T[piece] -= slopes[piece, None] * self.means.T
            w[-1] -= slopes + (problem.far @ w[:-1] if problem.has_far else 0)
            w[-1] += self.levels
            values, slopes = np.maximum(values - slopes**2 / 2, 0), np.zeros_like(slopes)
        return Measures(pulls, slopes, values, sizes)


def accumulate(total: Array, piece: slice, block: Any, factors: Array) -> None:
    """Add block.T @ factors to the total, which the first block starts."""
    if piece.start:
        total += block.T @ factors
    elif sp.issparse(block):
        total[:] = block.T @ factors
    elif total.strides[0] == total.itemsize:
        np.matmul(factors.T, block, out=total.T)
    else:
        np.matmul(block.T, factors, out=total)


def blocks(problem: LinearProblem, targets: int) -> Iterator[tuple[slice, Any]]:
    """The rows less `far`, in float64. A block is long enough to outweigh its O(p) sums."""
    rows, far = problem.rows, problem.far
    length = int(max(BLOCK / (rows.per_row + targets), 256, 32 * rows.p / (rows.per_row + 1)))
    for first in range(0, rows.n, length):
        piece = slice(first, min(first + length, rows.n))
        if rows.columns is None or rows.starts is None:
            block = rows.values[piece]
            yield piece, block - far if far.any() else block.astype(np.float64, copy=False)
        else:
            starts = rows.starts[first : piece.stop + 1]
            values, columns = (a[starts[0] : starts[-1]] for a in (rows.values, rows.columns))
            parts = values - far[columns], columns, starts - starts[0]
            yield piece, sp.csr_array(parts, (len(starts) - 1, rows.p))
