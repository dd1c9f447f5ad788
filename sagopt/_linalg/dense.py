"""Dense products and Cholesky factors, in pieces short enough for Ctrl-C.

NumPy and SciPy may each bring a BLAS, whose threads fight if both are woken. So every large product
goes to SciPy's, as the factorisations do.
"""

import numpy as np
from scipy.linalg import blas, lapack

from sagopt._arrays import Array

WHOLE = 2000  # a matrix of this order is factorised in about a tenth of a second
PANEL = 256  # columns of a larger one that are factorised at a time


def copied(A: Array) -> Array:
    """In C order. A virtual machine can take seconds for each GiB of memory that is new to it."""
    out = np.empty(A.shape)
    for first in range(0, len(A), PANEL):
        out[first : first + PANEL] = A[first : first + PANEL]
    return out


def zeros(rows: int, columns: int) -> Array:
    """With its memory already mapped, so that no later step waits for all of that at once."""
    return copied(np.broadcast_to(0.0, (rows, columns)))


def product(A: Array, B: Array, out: Array | None = None, add: bool = False) -> Array:
    """A @ B, with no copy of a contiguous array. It can be put in a C-ordered `out`, or added."""
    flip_A, flip_B = not A.flags.c_contiguous, not B.flags.c_contiguous
    factors = B if flip_B else B.T, A if flip_A else A.T
    into = None if out is None else out.T
    return blas.dgemm(1.0, *factors, float(add), into, flip_B, flip_A, overwrite_c=True).T


def row_products(A: Array) -> Array:
    """A @ A.T."""
    flip = not A.flags.f_contiguous
    half = blas.dsyrk(1.0, A.T if flip else A, trans=flip)
    whole = half + half.T
    whole.flat[:: len(A) + 1] = half.diagonal()
    return whole


def cholesky(A: Array) -> tuple[Array, bool]:
    """A factor in the lower triangle, and whether rounding made it inflate the diagonal."""
    for jitter in (0.0, 1e-10, 1e-7, 1e-4, 1e-1):
        factor = copied(A).T
        if jitter:
            factor.T.flat[:: len(A) + 1] *= 1 + jitter
        if _factorise(factor):
            return factor, bool(jitter)
    return np.diag(np.sqrt(A.diagonal())), True


def _factorise(A: Array) -> bool:
    """In place. A large matrix goes by panels, each updated from those before it."""
    if len(A) <= WHOLE:
        return not lapack.dpotrf(A, lower=True, clean=False, overwrite_a=True)[1]
    for first in range(0, len(A), PANEL):
        own = slice(first, first + PANEL)
        panel = A[first:, own]
        if first:
            panel -= product(A[first:, :first], A[own, :first].T)
        corner, failed = lapack.dpotrf(A[own, own], lower=True)
        if failed:
            return False
        panel[:] = blas.dtrsm(1.0, corner, panel, side=1, lower=True, trans_a=True)
    return True


def pivoted_cholesky(A: Array, tolerance: float) -> tuple[Array, Array, int]:
    """L, an order and a rank, with A[order][:, order] = L L^T but for pivots under `tolerance`."""
    size = len(A)
    L, order, rank = zeros(size, size), np.arange(size, dtype=np.int64), 0
    while len(A) > WHOLE:  # A is the Schur complement of the columns so far
        panel, pivots = _pivoted_panel(A, tolerance)
        moved = np.append(pivots, np.delete(np.arange(len(A)), pivots))
        order[rank:], L[rank:, :rank] = order[rank:][moved], L[rank:, :rank][moved]
        L[rank:, rank : rank + len(pivots)] = panel = np.tril(panel.T[moved])
        rank, rest = rank + len(pivots), moved[len(pivots) :]
        if len(pivots) < PANEL:
            return L[:, :rank], order, rank
        A = _schur_complement(A, rest, panel[PANEL:])
    if A.size and A.diagonal().max() > tolerance:
        factor, moved, more, _ = lapack.dpstrf(A.T, tol=tolerance, lower=1)
        order[rank:], L[rank:, :rank] = order[rank:][moved - 1], L[rank:, :rank][moved - 1]
        L[rank:, rank : rank + more] = np.tril(factor[:, :more])
        rank += more
    return L[:, :rank], order, rank


def _schur_complement(A: Array, rest: Array, panel: Array) -> Array:
    out = np.empty((len(rest), len(rest)))
    for first in range(0, len(rest), PANEL):
        own = slice(first, first + PANEL)
        out[own] = A[rest[own]].take(rest, axis=1)
        product(-panel[own], panel.T, out[own], add=True)
    return out


def _pivoted_panel(A: Array, tolerance: float) -> tuple[Array, Array]:
    """The first columns of the factor, as lines in A's own order, and their pivots."""
    left, lines = A.diagonal().copy(), np.empty((PANEL, len(A)))
    pivots: list[int] = []
    while (k := len(pivots)) < PANEL and left[j := int(left.argmax())] > tolerance:
        lines[k] = (A[j] - np.einsum("k,kj->j", lines[:k, j], lines[:k])) / np.sqrt(left[j])
        left -= lines[k] ** 2
        left[j] = -np.inf
        pivots.append(j)
    return lines[: len(pivots)], np.array(pivots, np.int64)
