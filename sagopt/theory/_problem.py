"""A regularised linear model as the finite sum that the propositions analyse."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sagopt._arrays import Array
from sagopt._input.problem import check_problem
from sagopt._input.scalars import check_number
from sagopt._workers import Workers
from sagopt.losses._contract import Loss
from sagopt.theory._assumptions import check_constants, enough_terms
from sagopt.theory._matrix import (
    MAX_GRAM_ORDER,
    Matrix,
    copy_matrix,
    dense,
    extreme_eigenvalues,
    largest_squared_norm,
)
from sagopt.theory._optimum import find_optimum
from sagopt.theory._terms import Terms


class Problem:
    """The mean g of the terms f_i(x) = loss(a_i.x, y_i) + (l2/2) |x|^2, with its constants.

    Parameters
    ----------
    X : array or sparse matrix of shape (n, p)
        The rows a_i. For the paper's penalised bias, add a column of ones.
    y : array of shape (n,)
        Targets, as in `sagopt.minimize`.
    loss : str or loss object
        A convex loss of one prediction, with a bounded `curvature`.
    l2 : float, optional
        The penalty, 1/n by default.
    min_curvature : float, optional
        A lower bound on the loss's second derivative: by default 1 for the squared loss and 0 for
        any other. When positive it adds the data's own curvature to `mu`, and so allows ``l2=0``.

    Attributes
    ----------
    n, p : int
        The shape of `X`.
    l2 : float
    L : float
        l2 + curvature * max |a_i|^2.
    mu : float
        l2 + min_curvature * (least eigenvalue of X'X)/n. Beyond 5000 columns the eigenvalue is
        replaced by 0, which keeps every bound true.
    x_star : ndarray of shape (p,)
        The minimiser, to working precision.
    sigma2 : float
        The mean of |f_i'(x*)|^2.
    proposition_2_applies : bool
        Whether n >= 8L/mu.
    """

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        loss: Any = "logistic",
        *,
        l2: float | None = None,
        min_curvature: float | None = None,
    ) -> None:
        self._A = A = copy_matrix(X)
        self.n, self.p = n, p = A.shape
        self._terms = terms = _check_terms(A, y, loss)
        least, most = _check_curvatures(terms.loss, min_curvature)
        self.l2 = l2 = 1 / n if l2 is None else check_number(l2, "l2")
        self.L = l2 + most * largest_squared_norm(A, axis=1)
        self.mu = l2
        if least > 0 and p <= min(n, MAX_GRAM_ORDER):
            self.mu += least * extreme_eigenvalues(A)[0] / n
        if self.mu == 0:
            raise ValueError(
                "The propositions need a strongly convex objective. Set l2 > 0, or use a loss "
                f"with min_curvature > 0 on at most {MAX_GRAM_ORDER} independent columns."
            )
        self.proposition_2_applies = enough_terms(n, self.L, self.mu)
        self.x_star = find_optimum(A, terms.derivatives, l2, (least, most))
        self.x_star.flags.writeable = False
        # |s a + l2 x|^2 is expanded so that sparse data never needs the dense n x p table.
        u = A @ self.x_star
        s = terms.derivatives(u)
        squares = s**2 * (A * A).sum(axis=1) + 2 * l2 * s * u + l2**2 * (self.x_star @ self.x_star)
        self.sigma2 = max(float(squares.mean()), 0.0)

    def __repr__(self) -> str:
        return (
            f"Problem(n={self.n}, p={self.p}, L={self.L:.4g}, mu={self.mu:.4g}, "
            f"sigma2={self.sigma2:.4g}, proposition_2_applies={self.proposition_2_applies})"
        )

    def constants(self, x0: ArrayLike | None = None) -> dict[str, Any]:
        """The keyword arguments of the bounds, for a run from `x0` (zero by default)."""
        error = -self.x_star if x0 is None else self._point(x0) - self.x_star
        return {
            "n": self.n,
            "L": self.L,
            "mu": self.mu,
            "distance2": float(error @ error),
            "sigma2": self.sigma2,
        }

    def gradient(self, i: int, x: ArrayLike) -> Array:
        """f_i'(x), penalty included, in the form that `sagopt.minimize_sum` takes."""
        x = self._point(x)
        A = self._A
        if not 0 <= i < self.n:
            raise IndexError(f"There is no term {i}: they are numbered from 0 to {self.n - 1}.")
        if isinstance(A, np.ndarray):
            return self._terms.derivative(i, A[i] @ x) * A[i] + self.l2 * x
        row = slice(A.indptr[i], A.indptr[i + 1])
        columns, values = A.indices[row], A.data[row]
        gradient = self.l2 * x
        gradient[columns] += self._terms.derivative(i, values @ x[columns]) * values
        return gradient

    def gradients(self, x: ArrayLike) -> Array:
        """Every f_i'(x), as a dense table of shape (n, p)."""
        x = self._point(x)
        return self._terms.derivatives(self._A @ x)[:, None] * dense(self._A) + self.l2 * x

    def objective(self, x: ArrayLike) -> float | Array:
        """g(x), for one point or for an array of shape (..., p). The loss needs a `value`."""
        x = self._points(x)
        points = x.reshape(-1, self.p)
        losses = [self._terms.values(self._A @ point).mean() for point in points]
        return np.reshape(losses, x.shape[:-1]) + self.l2 / 2 * np.square(x).sum(axis=-1)

    def excess(self, x: ArrayLike) -> float | Array:
        """g(x) - g(x*), which is rounding noise below about 1e-15 g(x*)."""
        return self.objective(x) - self.objective(self.x_star)

    def sg_start(self, x0: ArrayLike, rows: ArrayLike, *, mu: float | None = None) -> Array:
        """The mean of x^0, ..., x^(k-1) under SG on the k given rows, with steps 1/(2L + mu j/2).

        This is the point of `sg_bound`, and with k = n the start of Proposition 2.
        `mu` replaces the problem's constant by a smaller one, such as 8L/n.
        """
        _, L, mu = check_constants(self.n, self.L, self.mu if mu is None else mu)
        rows = np.asarray(rows)
        if rows.ndim != 1 or rows.size == 0 or rows.dtype.kind not in "iu":
            raise ValueError("rows must be a non-empty, one-dimensional array of row numbers.")
        x, total = self._point(x0), np.zeros(self.p)
        for j, i in enumerate(rows.tolist(), start=1):
            total += x
            x = x - self.gradient(i, x) / (2 * L + mu * j / 2)
        return total / rows.size

    def _point(self, x: ArrayLike) -> Array:
        x = np.asarray(x, dtype=np.float64)
        if x.shape != (self.p,):
            raise ValueError(f"x must have the shape ({self.p},), not {x.shape}.")
        return x

    def _points(self, x: ArrayLike) -> Array:
        x = np.asarray(x, dtype=np.float64)
        if x.shape[-1:] != (self.p,):
            raise ValueError(
                f"x must have {self.p} entries on its last axis, but has shape {x.shape}."
            )
        return x


def _check_terms(A: Matrix, y: ArrayLike, loss: Any) -> Terms:
    """The loss and the targets exactly as `minimize` reads them."""
    checked = check_problem(
        A,
        y,
        loss,
        l2=None,
        l1=0.0,
        fit_intercept=False,
        sample_weight=None,
        offset=None,
        workers=Workers(1),
    )
    if checked.loss.multinomial:
        raise ValueError(
            "sagopt.theory.Problem takes losses with one prediction per row, not the multinomial "
            "loss. The bounds still accept constants that you work out yourself."
        )
    return Terms(checked.loss.source, checked.terms.y.copy())


def _check_curvatures(loss: Loss, least: float | None) -> tuple[float, float]:
    if loss.curvature is None:
        raise ValueError(
            f"The loss {loss.name} has no bound on its curvature, so L does not exist and the "
            "propositions do not apply."
        )
    least = float(loss.quadratic) if least is None else check_number(least, "min_curvature")
    if least > loss.curvature:
        raise ValueError(
            f"min_curvature cannot exceed the loss's curvature, {loss.curvature:g}, "
            f"but is {least:g}."
        )
    return least, loss.curvature
