"""The finite sum that the textbook methods minimise, with a count of the work they ask for."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from sagopt._input.targets import let_loss_check
from sagopt.losses._native import Native
from sagopt.losses._registry import resolve

Vector: TypeAlias = NDArray[np.float64]
Blocks: TypeAlias = list[NDArray[np.intp]]
Iterates: TypeAlias = Iterator[Vector]


class Problem:
    """g(x) = (1/n) sum_i f_i(x), where f_i(x) = loss(a_i.x, y_i) + (lam/2) |x|^2.

    Args:
        X: The rows a_i, dense or sparse. Append a column of ones for the paper's bias.
        y: The targets. Two-class losses need -1 and +1.
        loss: A registered name, or a loss object that has `value`.
        lam: The paper's lambda. None means 1/n.

    Attributes:
        n (int): The number of rows.
        p (int): The number of columns.
        lam (float): The penalty, which also serves as the strong convexity constant mu.
        evaluations (int): How many derivatives of single terms have been computed.
    """

    def __init__(
        self, X: Any, y: ArrayLike, loss: Any = "logistic", lam: float | None = None
    ) -> None:
        self.A: Any
        if sp.issparse(X):
            self.A = sp.csr_array(X, dtype=np.float64, copy=True)
            self.A.sum_duplicates()  # `add` would drop a repeated column
        else:
            self.A = np.asarray(X, dtype=np.float64, order="C")
        self.y = np.asarray(y, dtype=np.float64, order="C")
        if self.A.ndim != 2 or 0 in self.A.shape:
            raise ValueError(f"X must be a non-empty matrix, but has shape {self.A.shape}.")
        self.n, self.p = self.A.shape
        if self.y.shape != (self.n,):
            raise ValueError(f"y must have shape ({self.n},), but has shape {self.y.shape}.")
        self.sparse = sp.issparse(self.A)
        self.norms2 = (self.A * self.A).sum(axis=1)
        if not (np.isfinite(self.norms2).all() and np.isfinite(self.y).all()):
            raise ValueError("X and y must be finite.")
        self.lam = 1 / self.n if lam is None else float(lam)
        if not 0 <= self.lam < np.inf:
            raise ValueError(f"lam must be finite and at least 0, not {lam}.")
        self._loss = resolve(loss)
        self.loss = self._loss.source
        value, derivative, _ = self._loss.functions
        if value is None or derivative is None:
            raise TypeError("The textbook methods need a loss of one prediction, with `value`.")
        self._loss_value, self._loss_derivative = Native(value), Native(derivative)
        if self._loss.two_class and not (np.abs(self.y) == 1).all():
            raise ValueError(f"The loss {self._loss.name} needs targets of -1 and +1.")
        let_loss_check(self.y, self._loss)
        self.evaluations = 0

    @property
    def L(self) -> float:
        """The Lipschitz constant shared by the gradients of all f_i."""
        if self.loss.curvature is None:
            raise ValueError("L does not exist, because the loss has unbounded curvature.")
        return float(self.loss.curvature * self.norms2.max() + self.lam)

    @property
    def mu(self) -> float:
        """`lam`, for the methods that divide by it."""
        if self.lam == 0:
            raise ValueError("This method needs lam > 0, its strong convexity constant.")
        return self.lam

    @cached_property
    def radius(self) -> float:
        """A bound on |x*| for a loss that is never negative: g(0) >= mu |x*|^2."""
        return float(np.sqrt(self.value(np.zeros(self.p)) / self.mu))

    def _row(self, i: int) -> tuple[Any, Vector]:
        if not self.sparse:
            return slice(None), self.A[i]
        stored = slice(self.A.indptr[i], self.A.indptr[i + 1])
        return self.A.indices[stored], self.A.data[stored]

    def dot(self, i: int, x: Vector) -> float:
        """a_i.x, at the cost of the row's non-zeros."""
        columns, values = self._row(i)
        return float(values @ x[columns])

    def add(self, x: Vector, c: float, i: int) -> None:
        """x += c a_i, at the cost of the row's non-zeros."""
        columns, values = self._row(i)
        x[columns] += c * values

    def row_loss(self, i: int, u: float) -> float:
        """The loss of row i at the prediction u."""
        return self._call(self._loss_value, u, self.y[i])

    def slope(self, i: int, u: float) -> float:
        """The derivative of that loss in u. Costs one evaluation."""
        self.evaluations += 1
        return self._call(self._loss_derivative, u, self.y[i])

    def gradient(self, i: int, x: Vector) -> Vector:
        """f_i'(x). Costs one evaluation."""
        gradient = self.lam * x
        self.add(gradient, self.slope(i, self.dot(i, x)), i)
        return gradient

    def descend(self, x: Vector, alpha: float, i: int) -> None:
        """x -= alpha f_i'(x), in place. Costs one evaluation."""
        s = self.slope(i, self.dot(i, x))
        x *= 1 - alpha * self.lam
        self.add(x, -alpha * s, i)

    def project(self, x: Vector) -> None:
        """Pull x back into the ball of `radius`, in place."""
        norm = np.sqrt(x @ x)
        if norm > self.radius:
            x *= self.radius / norm

    def full(self, x: Vector) -> tuple[float, Vector]:
        """g(x) and g'(x). Costs n evaluations."""
        self.evaluations += self.n
        u = self.A @ x
        slopes = self._call(self._loss_derivative, u, self.y)
        return self._value(x, u), self.A.T @ slopes / self.n + self.lam * x

    def value(self, x: Vector) -> float:
        """g(x), for whoever watches a run. It is not counted, so no method calls it."""
        return self._value(x, self.A @ x)

    def _value(self, x: Vector, u: Vector) -> float:
        return float(self._call(self._loss_value, u, self.y).mean() + self.lam / 2 * (x @ x))

    def _call(self, method: Native, u: ArrayLike, y: ArrayLike) -> Any:
        result = method(u, y)
        self._loss.raise_pending()
        return result
