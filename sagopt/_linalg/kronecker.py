"""A preconditioner that gives every class the covariance of X, each in its own multiple.

Class k's Hessian is taken as c_k times the covariance plus the ridge, about the class's own mean
row. c_k is the mean of the rows' curvatures for that class, and they also weight that mean row. So
one eigendecomposition serves all classes, as in K-FAC (Martens and Grosse 2015).
"""

from typing import Any

import numpy as np
from scipy.linalg import eigh

from sagopt._arrays import Array
from sagopt._linalg.cg import Operator
from sagopt._linalg.dense import product


class Kronecker:
    """`gram` is the Hessian of least squares, and `typical` a usual size for c_k."""

    def __init__(self, gram: Array, ridge: Any, typical: float, fit_intercept: bool) -> None:
        covariance = gram[:-1, :-1] - fit_intercept * np.outer(gram[:-1, -1], gram[:-1, -1])
        self.ridge, self.fit_intercept = ridge + np.zeros((len(covariance), 1)), fit_intercept
        total = typical * covariance + np.diag(self.ridge[:, 0])
        # The floor also covers what taking off the means lost to rounding.
        floor = 1e-11 * (typical * gram.diagonal()[:-1] + self.ridge[:, 0])
        sizes = np.sqrt(np.maximum(total.diagonal(), 0) + floor + (floor == 0))[:, None]
        total[np.diag_indices_from(total)] = sizes[:, 0] ** 2
        scaled = covariance / sizes / sizes.T, total / sizes / sizes.T
        variances, basis = eigh(*scaled, check_finite=False)
        self.basis, self.variances = basis / sizes, np.maximum(variances, 0)[:, None]
        self.ridge += floor[:, None]
        self.ridges = (self.basis**2 * self.ridge).sum(axis=0)[:, None]

    def inverse(self, sums: Array) -> Operator:
        """`sums` are as in `Moments`."""
        c = np.maximum(sums[-1], 1e-12 * sums[-1].max() + 1e-100)
        means, diagonal = sums[:-1] * (self.fit_intercept / c), c * self.variances + self.ridges
        diagonal[diagonal == 0] = np.inf  # an empty column with no penalty

        def solve(r: Array) -> Array:
            z = product(self.basis, product(self.basis.T, r[:-1] - means * r[-1]) / diagonal)
            return np.vstack([z, self.fit_intercept * r[-1] / c - np.einsum("jk,jk->k", means, z)])

        def solve_for_classes(r: Array) -> Array:
            """Only the penalty sees a shift common to all classes."""
            shift = r.mean(axis=1, keepdims=True)
            z = solve(r - shift)
            z -= z.mean(axis=1, keepdims=True)
            z[:-1] += shift[:-1] / np.where(self.ridge > 0, self.ridge, np.inf)
            return z

        return solve if len(c) == 1 else solve_for_classes
