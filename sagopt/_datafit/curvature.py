"""A datafit's Hessian in the predictions, as an operator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._design.base import Design
from sagopt._linalg.dense import row_products
from sagopt._threads.pool import slices


@dataclass(eq=False)
class Curvature:
    """Row i's Hessian is the weight h[i]. h has shape (n, 1), and includes the row's own weight."""

    h: Array
    P: Array | None = None
    is_separable = True  # `h` and `P` tell all of it

    def times(self, v: Array) -> Array:
        """Each row's Hessian times its line of v. Leading axes of v stand for several changes."""
        return self.h * v

    def diagonal(self) -> Array:
        return self.h

    def visible(self, v: Array) -> Array:
        """A change in the predictions, less any part of it that the loss cannot see."""
        return v

    def mean(self) -> Array:
        """The Hessian in the intercept, of shape (K, K)."""
        return self.h.sum(axis=0, keepdims=True) / len(self.h)

    def hessian(self, design: Design) -> Array:
        """The Hessian in all of w, with its entries in the order of `w.T.ravel()`."""
        H = design.weighted_gram(self.h.__getitem__, 1)[0]
        H *= 1 / design.n
        return H


@dataclass(eq=False)
class ClassCurvature(Curvature):
    """Row i's Hessian is h[i] (diag(P[i]) - P[i] P[i]^T), for class probabilities P."""

    P: Array

    def times(self, v: Array) -> Array:
        return self.h * self.P * self.visible(v)

    def diagonal(self) -> Array:
        return self.h * self.P * (1 - self.P)

    def visible(self, v: Array) -> Array:
        return v - np.einsum("...ik,ik->...i", v, self.P)[..., None]

    def mean(self) -> Array:
        (n, K), roots = self.P.shape, np.sqrt(self.h)
        pieces = slices(0, n, 16 * K, multiple=K)
        return laplacian(sum(row_products((roots[at] * self.P[at]).T) for at in pieces) / n)

    def hessian(self, design: Design) -> Array:
        K = self.P.shape[1]
        later, earlier = np.tril_indices(K, -1)

        def weights(rows: slice) -> Array:
            P = self.P[rows]
            return np.ascontiguousarray((self.h[rows] * P)[:, later] * P[:, earlier])

        return from_pairs(design.weighted_gram(weights, len(later)) / design.n, K)


def laplacian(products: Any) -> Array:
    """The mean of diag(P) - P P^T from that of P P^T, in a way in which nothing cancels."""
    others = products - np.diag(products.diagonal())
    return np.diag(others.sum(axis=1)) - others


def class_pairs(K: int) -> int:
    return max(1, K * (K - 1) // 2)


def hessian_bytes(p: int, K: int, rows: int = 0) -> int:
    """The memory of summing and factorising a Hessian, with a curvature kept for so many rows."""
    pairs = class_pairs(K)
    return 8 * (pairs * (p + 8) * (4 * p + 160) + 3 * (K * (p + 1)) ** 2 + rows * (pairs + K))


def from_pairs(pairs: Array, K: int) -> Array:
    """The Hessian in all of w, from one matrix for each pair of classes; see _kernels/terms.pxi.

    A pair's block is minus its matrix, and the blocks in a line add up to zero.
    """
    if K == 1:
        return pairs[0]
    size, own, numbers = len(pairs[0]), np.arange(K), np.zeros((K, K), np.int64)
    later, earlier = np.tril_indices(K, -1)
    numbers[later, earlier] = numbers[earlier, later] = np.arange(len(pairs))
    lines = size * numbers[:, None] + np.arange(size)[:, None]
    H = (-pairs).reshape(-1, size).take(lines, axis=0)
    H[own, :, own] = 0
    H[own, :, own] = -np.einsum("kimj->kij", H)
    return H.reshape(K * size, -1)
