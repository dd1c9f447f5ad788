"""A linear model as a finite sum: what the methods ask of it, and the proofs' constants."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sagopt._arrays import Array
from sagopt._input.scalars import check_number
from sagopt._input.targets import let_loss_check
from sagopt.losses._registry import resolve
from sagopt.theory._assumptions import check_constants, enough_terms
from sagopt.theory._matrix import MAX_GRAM_ORDER, dense, extreme_eigenvalues
from sagopt.theory._optimum import find_optimum
from sagopt.theory._terms import Terms


class Problem:
    """`g(x) = (1/n) sum_i f_i(x)`, where `f_i(x) = loss(a_i.x, b_i) + (lam/2) |x|^2`.

    It serves every function of `sagopt.textbook` and `sagopt.theory`. A constant is worked out
    when it is first asked for, and raises ValueError if it does not exist.

    Args:
        X: The rows a_i, dense or sparse. Append a column of ones for the paper's bias.
        y: The targets b_i. Two-class losses need -1 and +1.
        loss: A registered name, or a loss object of one prediction and one target.
        lam: The paper's lambda. None means 1/n.
        l2: Another name for `lam`.
        min_curvature: A lower bound on the loss's second derivative, such as 1 for the squared
            loss. When positive it adds the data's own curvature to `mu`.

    Attributes:
        n (int): The number of rows.
        p (int): The number of columns.
        evaluations (int): How many derivatives of single terms have been computed.
    """

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        loss: Any = "logistic",
        lam: float | None = None,
        *,
        l2: float | None = None,
        min_curvature: float | None = None,
    ) -> None:
        self.A: Any
        if sp.issparse(X):
            self.A = sp.csr_array(X, dtype=np.float64, copy=True)
            self.A.sum_duplicates()  # `add` would drop a repeated column
        else:
            self.A = np.asarray(X, dtype=np.float64, order="C")
        y = np.asarray(y, dtype=np.float64, order="C")
        if self.A.ndim != 2 or 0 in self.A.shape:
            raise ValueError(f"X must be a non-empty matrix, but has shape {self.A.shape}.")
        self.n, self.p = self.A.shape
        if y.shape != (self.n,):
            raise ValueError(f"y must have shape ({self.n},), but has shape {y.shape}.")
        self.sparse = sp.issparse(self.A)
        self.norms2 = (self.A * self.A).sum(axis=1)
        if not (np.isfinite(self.norms2).all() and np.isfinite(y).all()):
            raise ValueError("X and y must be finite.")

        checked = resolve(loss)
        if checked.multinomial or getattr(checked.source, "target_columns", 1) != 1:
            raise TypeError("A Problem needs a loss of one prediction and one target a row.")
        if checked.two_class and not (np.abs(y) == 1).all():
            raise ValueError(f"The loss {checked.name} needs targets of -1 and +1.")
        let_loss_check(y, checked)
        self.loss, self._terms = checked.source, Terms(checked.source, y)
        self._least = 0.0 if min_curvature is None else check_number(min_curvature, "min_curvature")
        if self._least > (checked.curvature or np.inf):
            raise ValueError(
                f"min_curvature cannot exceed the loss's curvature, {checked.curvature:g}, "
                f"but is {self._least:g}."
            )

        if l2 is not None:
            if lam is not None:
                raise TypeError("`lam` and `l2` name the same penalty. Give one of them.")
            lam = check_number(l2, "l2")
        self.lam = 1 / self.n if lam is None else lam
        self.evaluations = 0

    def __repr__(self) -> str:
        return f"Problem(n={self.n}, p={self.p}, loss={self._terms.loss.name}, lam={self.lam:.4g})"

    @property
    def y(self) -> Array:
        """The targets."""
        return self._terms.y

    @property
    def lam(self) -> float:
        """The penalty, also known as `l2`."""
        return self._lam

    @lam.setter
    def lam(self, lam: float) -> None:
        if not 0 <= float(lam) < np.inf:
            raise ValueError(f"lam must be finite and at least 0, not {lam}.")
        self._lam = float(lam)
        for constant in ("L", "mu", "x_star", "sigma2", "radius"):
            vars(self).pop(constant, None)

    l2 = lam

    # The constants.

    @cached_property
    def L(self) -> float:
        """The Lipschitz constant of every term's gradient: `lam + curvature * max |a_i|^2`."""
        return float(self._most * self.norms2.max() + self.lam)

    @cached_property
    def mu(self) -> float:
        """The strong convexity of g: `lam + min_curvature * (least eigenvalue of X'X)/n`.

        Beyond 5000 columns the eigenvalue is replaced by 0, which keeps every bound true.
        """
        mu = self.lam
        if self._least > 0 and self.p <= min(self.n, MAX_GRAM_ORDER):
            mu += self._least * extreme_eigenvalues(self.A)[0] / self.n
        if mu == 0:
            raise ValueError(
                "This needs a strongly convex objective. Set the penalty lam > 0 (also named l2), "
                f"or give min_curvature > 0 and at most {MAX_GRAM_ORDER} independent columns."
            )
        return mu

    @cached_property
    def x_star(self) -> Array:
        """The minimiser, to working precision."""
        check_constants(self.n, self.L, self.mu)
        x = find_optimum(self.A, self._terms.derivatives, self.lam, (self._least, self._most))
        x.flags.writeable = False
        return x

    @cached_property
    def sigma2(self) -> float:
        """The mean of `|f_i'(x*)|^2`."""
        # |s a + lam x|^2 is expanded so that sparse data never needs the dense n x p table.
        x, lam = self.x_star, self.lam
        u = self.A @ x
        s = self._terms.derivatives(u)
        return max(float(np.mean(s**2 * self.norms2 + 2 * lam * s * u + lam**2 * (x @ x))), 0.0)

    @cached_property
    def radius(self) -> float:
        """A bound on `|x*|` for a loss that is never negative: `2 g(0) >= (mu + lam) |x*|^2`."""
        return float(np.sqrt(2 * self.value(np.zeros(self.p)) / (self.mu + self.lam)))

    @property
    def proposition_2_applies(self) -> bool:
        """Whether n >= 8L/mu."""
        return enough_terms(self.n, self.L, self.mu)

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

    # What a method may ask for.

    def dot(self, i: int, x: Array) -> float:
        """a_i.x, at the cost of the row's non-zeros."""
        columns, values = self._row(i)
        return float(values @ x[columns])

    def add(self, x: Array, c: float, i: int) -> None:
        """x += c a_i, at the cost of the row's non-zeros."""
        columns, values = self._row(i)
        x[columns] += c * values

    def row_loss(self, i: int, u: float) -> float:
        """The loss of row i at the prediction u."""
        return self._terms.at("value", u, i)

    def slope(self, i: int, u: float) -> float:
        """The derivative of that loss in u. Costs one evaluation."""
        self.evaluations += 1
        return self._terms.at("derivative", u, i)

    def gradient(self, i: int, x: ArrayLike) -> Array:
        """f_i'(x), penalty included, as `sagopt.minimize_sum` takes it. Costs one evaluation."""
        x = self._point(x)
        if not 0 <= i < self.n:
            raise IndexError(f"There is no term {i}: they are numbered from 0 to {self.n - 1}.")
        gradient = self.lam * x
        self.add(gradient, self.slope(i, self.dot(i, x)), i)
        return gradient

    def gradients(self, x: ArrayLike) -> Array:
        """Every f_i'(x), as a dense table of shape (n, p). Costs n evaluations."""
        x = self._point(x)
        self.evaluations += self.n
        return self._terms.derivatives(self.A @ x)[:, None] * dense(self.A) + self.lam * x

    def full(self, x: Array) -> tuple[float, Array]:
        """g(x) and g'(x). Costs n evaluations."""
        self.evaluations += self.n
        u = self.A @ x
        return self._value(x, u), self.A.T @ self._terms.at("derivative", u) / self.n + self.lam * x

    def descend(self, x: Array, alpha: float, i: int) -> None:
        """x -= alpha f_i'(x), in place. Costs one evaluation."""
        s = self.slope(i, self.dot(i, x))
        x *= 1 - alpha * self.lam
        self.add(x, -alpha * s, i)

    def project(self, x: Array) -> None:
        """Pull x back into the ball of `radius`, in place."""
        norm = np.sqrt(x @ x)
        if norm > self.radius:
            x *= self.radius / norm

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

    # For whoever watches a run. These are not counted, so no method calls them.

    def value(self, x: Array) -> float:
        """g(x) at one point. The loss needs a `value`."""
        return self._value(x, self.A @ x)

    def objective(self, x: ArrayLike) -> float | Array:
        """g(x), for one point or for an array of shape (..., p)."""
        x = self._points(x)
        return np.reshape([self.value(point) for point in x.reshape(-1, self.p)], x.shape[:-1])[()]

    def excess(self, x: ArrayLike) -> float | Array:
        """`g(x) - g(x*)`, which is rounding noise below about `1e-15 g(x*)`."""
        return self.objective(x) - self.objective(self.x_star)

    @property
    def _most(self) -> float:
        if self.loss.curvature is None:
            raise ValueError(
                f"The loss {self._terms.loss.name} has no bound on its curvature. With unbounded "
                "curvature, L does not exist and the propositions do not apply."
            )
        return self.loss.curvature

    def _row(self, i: int) -> tuple[Any, Array]:
        if not self.sparse:
            return slice(None), self.A[i]
        stored = slice(self.A.indptr[i], self.A.indptr[i + 1])
        return self.A.indices[stored], self.A.data[stored]

    def _value(self, x: Array, u: Array) -> float:
        return float(self._terms.at("value", u).mean() + self.lam / 2 * (x @ x))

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
