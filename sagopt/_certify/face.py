"""The reduced Newton system on a face: some coefficients are free, and the others are held."""

import math

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import EPS, Array, nonzero_lines
from sagopt._certify import reductions
from sagopt._certify.rounding import gradient_errors
from sagopt._datafit.curvature import hessian_bytes
from sagopt._linalg.factor import Factor, Probe
from sagopt._memory import TooLargeError, has_room
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk, Point

LARGEST_FACE = 4096  # coefficients; the Hessian is then 128 MB, and a second or two to factorise
LARGEST_BYTES = 2**31  # hundreds of classes need a matrix for each pair, however few the columns


class Face:
    """`free` marks the coefficients, and `signs` says on which side of zero each is taken to be.

    The factor's coordinates are those coefficients and the intercept, for centred columns.
    With a `level`, the curvatures are those that reductions.py describes.
    """

    def __init__(
        self,
        problem: Problem,
        point: Point,
        free: Array,
        signs: Array,
        level: float | None = None,
        spare: int = 0,
    ) -> None:
        risk = problem.risk
        assert isinstance(risk, LinearRisk)
        self.problem, self.risk, self.point, self.level = problem, risk, point, level
        self.columns, K = nonzero_lines(free), risk.K
        if not has_room_for_face(len(self.columns), K):
            raise TooLargeError("There is no room for the Hessian that a proof needs.")
        penalty, x = problem.penalty.take(self.columns), point.x[self.columns]
        self.places = np.append(self.columns, risk.p)
        self.chosen = np.vstack([free[self.columns], np.full(K, risk.columns.fit_intercept)])
        diagonal, U = penalty.hessian(x)
        ridges = self._padded(diagonal + np.zeros(x.shape))
        # The loss cannot see a shift common to all classes, so one class stands still.
        self.anchored = (K > 1) & self.chosen.all(axis=1) & (ridges[:, 0] == 0)
        self.chosen[self.anchored, 0] = False
        self.ridges, self.low_rank = self._select(ridges), None
        if U is not None:
            rows = self._select(np.arange(self.chosen.size).reshape(-1, K))
            self.low_rank = sp.vstack([U, sp.csc_array((K, U.shape[1]))], "csr")[rows]
        self.penalty_gradient = self._select(self._padded(penalty.gradient(x, signs[self.columns])))

        H = risk.reduce(reductions.hessian, point, columns=self.columns, level=level)["hessian"]
        self.center = self._padded(risk.columns.center[self.columns])
        b_column = np.stack([H.reshape(K, -1, K, len(self.places))[k, :, k, -1] for k in range(K)])
        sizes = H.diagonal().reshape(K, -1).T + self.center * (
            2 * b_column.T + self.center * b_column[:, -1]
        )
        self.curvatures = np.abs(sizes)  # along each coefficient of the columns as they are
        used = np.flatnonzero(self.chosen.T)
        A = H[np.ix_(used, used)] if len(used) < len(H) else H
        A.flat[:: len(A) + 1] += self.ridges
        if self.low_rank is not None:
            A -= (self.low_rank @ self.low_rank.T).toarray()
        self.gradient = self.coordinates(point.gradient) + self.penalty_gradient
        self.finite = bool(np.isfinite(A.diagonal().sum() + self.gradient.sum()))
        self.moves = np.zeros(len(A))  # the mean square change in the predictions, by last probe
        if not self.finite:
            A, self.gradient = np.eye(len(A)), np.zeros(len(A))
        penalised = self.ridges.any() or self.penalty_gradient.any()
        most = len(A) if penalised else risk.n * max(K - 1, 1)
        self.factor = Factor(
            A, self.gradient, self._select(self.curvatures), self._probe, spare, most
        )
        self.moves = self.moves[: len(self.factor.owners)]

    def _padded(self, array: Array) -> Array:
        return np.vstack([array, np.zeros(array.shape[1])])

    def _select(self, array: Array) -> Array:
        return array.T[self.chosen.T]

    def penalty_times(self, N: Array) -> Array:
        """The penalty's Hessian times one direction in the coordinates, or several as columns."""
        product = (self.ridges * N.T).T
        return product if self.low_rank is None else product - self.low_rank @ (self.low_rank.T @ N)

    def coordinates(self, gradient: Array) -> Array:
        """A gradient in the factor's coordinates."""
        return self._select(gradient[self.places])

    def spread(self, values: Array) -> Array:
        """A number for each coordinate, laid out like w."""
        part, w = np.zeros(self.chosen.shape), self.risk.zeros()
        part.T[self.chosen.T] = values
        w[self.places] = part
        return w

    def by_class(self, N: Array) -> Array:
        """Columns of numbers for the coordinates, in the shape (K, `places`, columns)."""
        parts = np.zeros((*self.chosen.T.shape, N.shape[1]))
        parts[self.chosen.T] = N
        return parts

    def direction(self, values: Array) -> Array:
        """A change in the coordinates as a change in w."""
        return self.risk.columns.to_raw(self.spread(values))

    def inverse(self, direction: Array) -> Array:
        """The reverse of `direction`, on the face."""
        part = direction[self.places]
        part[-1] += (self.center * part).sum(axis=0)
        part[self.anchored] -= part[self.anchored, :1]
        return self._select(part)

    def sizes(self, N: Array) -> Array:
        """The root mean square of the terms that each direction adds to a prediction."""
        squares = np.vstack([self.risk.columns.mean_squares[self.columns], [1.0]])
        return np.sqrt(self._select(squares * np.ones(self.chosen.shape)) @ N**2)

    def _probe(self, N: Array) -> Probe:
        count = N.shape[1]
        products, S = np.zeros(N.shape), np.zeros((count, count))
        slopes, self.moves = np.zeros(count), np.zeros(count)
        for first in range(0, count, 32):  # so that the changes in the predictions stay small
            part = slice(first, first + 32)
            directions = np.array([self.direction(values) for values in N.T[part]])
            found = self.risk.reduce(
                reductions.probe, self.point, directions=directions, level=self.level
            )
            products[:, part] = np.array(list(map(self.coordinates, found["products"]))).T
            S[:, part] = N.T @ products[:, part]
            S[part, part], slopes[part] = found["curvatures"], found["slopes"]
            self.moves[part] = found["moves"]
        ridged = self.penalty_times(N)
        slopes += self.penalty_gradient @ N
        return Probe(products + ridged, (S + S.T) / 2 + N.T @ ridged, slopes)

    def null_slopes(self, loss_gradient: Array, penalty_gradient: Array) -> Array:
        """The objective's slope along each null direction, or zero where that is rounding."""
        N = self.factor.null
        if not N.size:
            return np.zeros(0)
        error = 16 * self.risk.noise * np.sqrt(self.point.size) * self.sizes(N)
        loss, penalty = loss_gradient @ N, penalty_gradient @ N
        seen = np.abs(loss) > error
        slopes = penalty + loss * seen
        rounding = error * seen + 1e-12 * np.abs(penalty_gradient) @ np.abs(N)
        return slopes * (np.abs(slopes) > rounding)

    def has_flat_column(self) -> bool:
        """Whether some column's rows are all so far down a tail that its slope is rounding."""
        usual = self.problem.typical_curvature * self.risk.columns.mean_squares[self.columns]
        return bool((self.curvatures[:-1] < EPS * usual).any())

    def involved(self, N: Array) -> Array:
        """The columns that take a real part in some directions."""
        squares = np.append(self.risk.columns.mean_squares[self.columns], 1.0)
        parts = self.by_class(N) * np.sqrt(squares)[:, None]
        least = 1e-3 * np.abs(parts).max(axis=(0, 1))
        if len(parts) > 1:  # a shift common to all classes is no dependence between columns
            parts -= parts.mean(axis=0)
        return self.columns[(np.abs(parts[:, :-1]) > least).any(axis=(0, 2))]


def has_room_for_face(columns: int, K: int) -> bool:
    return (size := hessian_bytes(columns, K)) <= LARGEST_BYTES and has_room(size)


def may_diverge(problem: Problem) -> bool:
    """Whether the objective might keep falling as x grows."""
    risk = problem.risk
    return problem.penalty.any_unconstrained and (
        not isinstance(risk, LinearRisk) or risk.may_recede
    )


def fits(free: Array) -> bool:
    return (np.count_nonzero(free.any(axis=1)) + 1) * free.shape[1] <= LARGEST_FACE


def choose_face(problem: Problem, point: Point, thorough: bool) -> tuple[Array, bool]:
    """The coefficients to step in, and whether they include all that a proof needs."""
    penalty, risk = problem.penalty, problem.risk
    free = penalty.free_set(point.x)
    needed = free & penalty.unconstrained
    if not fits(needed):
        return needed & _suspects(problem, point, needed.any(axis=1))[:, None], False
    if not thorough and needed.any():
        return needed, True
    if fits(free):
        return free, True
    gaps = penalty.coordinate_gaps(point.x, point.reduced_gradient, gradient_errors(point))
    ranks = np.where(needed, math.inf, np.minimum(gaps, 1e300) * free).max(axis=1)
    worst = np.zeros(risk.p, bool)
    worst[np.argsort(-ranks, kind="stable")[: LARGEST_FACE // (8 * risk.K)]] = True
    return needed | (free & worst[:, None]), True


def _suspects(problem: Problem, point: Point, among: Array) -> Array:
    """A few hundred columns where a test on the gradient is blindest.

    Some nearly repeat another. The rest hold most of the gradient, which a method leaves last
    along the flattest directions.
    """
    risk = problem.risk
    assert isinstance(risk, LinearRisk)
    count = min(LARGEST_FACE // (16 * risk.K), risk.n // 4 + 1)
    sketch = risk.reduce(reductions.sketch, point, size=4)["sketch"]
    sketch = sketch / np.copysign(np.linalg.norm(sketch, axis=1), sketch[:, 0])[:, None]
    order = np.flatnonzero(among & np.isfinite(sketch[:, 0]))
    order = order[np.argsort(sketch[order, 0])]
    distances = np.linalg.norm(np.diff(sketch[order], axis=0), axis=1)
    closest = np.argsort(np.where(distances > 1e-14, distances, math.inf))[:count]
    chosen = np.zeros(risk.p, bool)
    chosen[order[closest]] = chosen[order[closest + 1]] = True
    if may_diverge(problem) and risk.n * risk.K <= LARGEST_FACE // 2:
        count = risk.n + count // 4  # enough to move any row alone, and so to show separation
    sizes = (point.reduced_gradient**2 / risk.columns.variances).sum(axis=1)
    chosen[np.argsort(-sizes * among)[:count]] = True
    return chosen
