"""The `Penalty`: all that Newton's method and the certificate ask of it."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

from scipy.sparse import csc_array

from sagopt._arrays import Array
from sagopt._design.base import Columns


class Penalty:
    """A convex function of x that is a sum over blocks of columns. It never changes.

    Arguments named `x` have shape (p, K), and `r` is the gradient of the mean loss there.
    Attributes for each column are numbers, or have shape (p, 1).
    """

    l2: float  # the two strengths, which a path varies
    l1: float
    ridge: Any  # for each column, the curvature of the quadratic part
    factors: Any  # and that over l2
    lasso: Any  # for each column, the weight of its coefficients in the L1 term
    groups: Array | None = None  # each column's number of a group, if the L1 term joins columns
    bounded = False  # some coefficients have bounds
    is_smooth: bool  # there is nothing but that part
    unconstrained: Any  # for each column, whether nothing stops it from growing without limit
    any_unconstrained: bool
    allows_zero: bool  # the bounds do
    options: tuple[str, ...]  # the caller's options that make columns differ, which SAG refuses

    @abstractmethod
    def scaled(self, l2: float, l1: float) -> Self:
        """The same penalty at other strengths."""

    @abstractmethod
    def take(self, columns: Array | slice) -> Self:
        """The penalty on some columns."""

    @abstractmethod
    def value(self, x: Array) -> float: ...

    @abstractmethod
    def slope(self, x: Array, step: Array) -> float:
        """The one-sided directional derivative, along a step that the bounds allow."""

    @abstractmethod
    def prox(self, x: Array, r: Array, curvature: Any) -> Array:
        """The best z under r (z - x) + (curvature/2) (z - x)^2 + penalty(z)."""

    @abstractmethod
    def project(self, x: Array, signs: Array | None = None) -> Array:
        """The nearest point within the bounds, and in the orthant of `signs` where that matters."""

    @abstractmethod
    def move(self, x: Array, step: Array) -> Array:
        """x + step, exactly on any kink or bound that it was meant to reach."""

    @abstractmethod
    def free_set(self, x: Array) -> Array:
        """Where x is at no kink and on no bound, so that the penalty is differentiable."""

    @abstractmethod
    def gradient(self, x: Array, signs: Array) -> Array:
        """The gradient within the orthant of `signs`."""

    @abstractmethod
    def hessian(self, x: Array) -> tuple[Any, csc_array | None]:
        """On the free set it is diag(d) - U U^T, for the rows of U in the order of `x.ravel()`."""

    def hessian_times(self, x: Array) -> Callable[[Array], Array]:
        """The product of that Hessian and a change in x."""
        return lambda step: self.ridge * step

    def whole_groups(self, columns: Array) -> Array:
        """The numbers of these columns, and of any that share a group with one."""
        return columns

    @abstractmethod
    def distance_to_kink(self, x: Array, step: Array) -> float:
        """How many steps it is to the first kink or bound."""

    @abstractmethod
    def min_subgradient(self, x: Array, r: Array) -> Array:
        """The whole objective's subgradient of least norm. It is zero at the optimum."""

    @abstractmethod
    def violations(self, x: Array, r: Array) -> Array:
        """For each column that is not free, by how much it breaks the KKT conditions.

        Where it meets them, this is minus its margin.
        """

    @abstractmethod
    def recede(self, step: Array) -> Array:
        """The part of a step that can be taken for ever at no cost."""

    @abstractmethod
    def largest_l1(self, x: Array, r: Array) -> float:
        """The least l1 at which no coefficient leaves the null model x."""

    @abstractmethod
    def dual_scale(self, r: Array, errors: Any = 0.0) -> float:
        """The largest t <= 1 at which t r, give or take `errors`, is feasible for the dual."""

    @abstractmethod
    def coordinate_gaps(self, x: Array, r: Array, errors: Array | None = None) -> Array:
        """Each entry's Fenchel-Young gap: how far r z + penalty(z) can fall from its value at x.

        With `errors`, it is the most for any r within them.
        """

    @abstractmethod
    def gaps(
        self, x: Array, r: Array, error: float, columns: Columns
    ) -> Iterator[tuple[float, float]]:
        """Each scale t worth trying, and the gap at t r, give or take `error` in r's norm."""

    @abstractmethod
    def table(self, size: int, scale: float = 1.0) -> Array:
        """For the kernels, as in _kernels/active_set.pxi, with a last line for the intercept."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """JSON values for a state file."""
