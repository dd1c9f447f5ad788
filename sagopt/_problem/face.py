"""The Newton system for some of the coefficients, with the others held where they are."""

import numpy as np

from sagopt._arrays import EPS, Array, nonzero_lines
from sagopt._problem import questions
from sagopt._problem.factor import Factor, Probe
from sagopt._problem.intercept import joint_hessian
from sagopt._problem.objective import LinearObjective, Sweep

LARGEST_FACE = 4096  # coefficients; the Hessian is then 128 MB, and a second or two to factorise


class Face:
    """`free` marks the coefficients, and `signs` says on which side of zero each is taken to be.

    The factor's coordinates are those coefficients and the intercept, for centred columns.
    With a `level`, the curvatures are those that questions.py describes, and there is no penalty.
    """

    def __init__(
        self,
        objective: LinearObjective,
        sweep: Sweep,
        free: Array,
        signs: Array,
        level: float | None = None,
        spare: int = 0,
    ) -> None:
        self.objective, self.sweep, self.level = objective, sweep, level
        self.columns, K = nonzero_lines(free), objective.K
        penalty, x = objective.penalty.at(self.columns), sweep.w[self.columns]
        self.places = np.append(self.columns, objective.p)
        self.chosen = np.vstack([free[self.columns], np.full(K, objective.fit_intercept)])
        ridges = self._padded(penalty.ridge + np.zeros(x.shape))
        # The loss cannot see a shift common to all classes, so one class stands still.
        self.anchored = (K > 1) & self.chosen.all(axis=1) & (ridges[:, 0] == 0)
        self.chosen[self.anchored, 0] = False
        self.ridges = self._select(ridges)
        # The slope of the penalty, which is smooth on the face.
        tilts = penalty.ridge * x + penalty.lasso * signs[self.columns]
        self.tilts = self._select(self._padded(tilts))

        asked = objective.ask(questions.hessian, w=sweep.w, columns=self.columns, level=level)
        H = joint_hessian(asked["pairs"], K)
        self.center = np.append(objective.gram_center[self.columns], 0.0)[:, None]
        b_column = np.stack([H.reshape(K, -1, K, len(self.places))[k, :, k, -1] for k in range(K)])
        sizes = H.diagonal().reshape(K, -1).T + self.center * (
            2 * b_column.T + self.center * b_column[:, -1]
        )
        self.curvatures = np.abs(sizes)  # along each coefficient of the columns as they are
        used = np.flatnonzero(self.chosen.T)
        A = H[np.ix_(used, used)] if len(used) < len(H) else H.copy()
        A.flat[:: len(A) + 1] += self.ridges
        self.gradient = self.coordinates(sweep.pull, sweep.gradient[-1]) + self.tilts
        self.finite = bool(np.isfinite(A.diagonal().sum() + self.gradient.sum()))
        self.moves = np.zeros(len(A))  # the mean square change in the predictions, by last probe
        if not self.finite:
            A, self.gradient = np.eye(len(A)), np.zeros(len(A))
        most = len(A) if self.ridges.any() or self.tilts.any() else objective.n * max(K - 1, 1)
        self.factor = Factor(
            A, self.gradient, self._select(self.curvatures), self._probe, spare, most
        )
        self.moves = self.moves[: len(self.factor.owners)]

    def _padded(self, array: Array) -> Array:
        return np.vstack([array, np.zeros(array.shape[1])])

    def _select(self, array: Array) -> Array:
        return array.T[self.chosen.T]

    def coordinates(self, pull: Array, b_slope: Array) -> Array:
        """A gradient, given as `Sweep.pull` and its last row, in the factor's coordinates."""
        shift = self.objective.center[self.columns] - self.center[:-1]
        return self._select(np.vstack([pull[self.columns] + shift * b_slope, b_slope]))

    def spread(self, values: Array) -> Array:
        """A number for each coordinate, laid out like w."""
        part, w = np.zeros(self.chosen.shape), self.objective.zeros()
        part.T[self.chosen.T] = values
        w[self.places] = part
        return w

    def direction(self, values: Array) -> Array:
        """A change in the coordinates as a change in w."""
        w = self.spread(values)
        w[-1] -= (self.center * w[self.places]).sum(axis=0)
        return w

    def inverse(self, direction: Array) -> Array:
        """The reverse of `direction`, on the face."""
        part = direction[self.places]
        part[-1] += (self.center * part).sum(axis=0)
        part[self.anchored] -= part[self.anchored, :1]
        return self._select(part)

    def sizes(self, N: Array) -> Array:
        """The root mean square of the terms that each direction adds to a prediction."""
        sizes = np.vstack([self.objective.column_sizes, [1.0]])[self.places]
        return np.sqrt(self._select(sizes * np.ones(self.chosen.shape)) @ N**2)

    def _probe(self, N: Array) -> Probe:
        objective, count = self.objective, N.shape[1]
        products, S = np.zeros(N.shape), np.zeros((count, count))
        slopes, self.moves = np.zeros(count), np.zeros(count)
        for first in range(0, count, 32):  # so that the changes in the predictions stay small
            part = slice(first, first + 32)
            directions = np.array([self.direction(values) for values in N.T[part]])
            found = objective.ask(
                questions.probe, w=self.sweep.w, directions=directions, level=self.level
            )
            pairs = zip(found["products"], found["b_products"], strict=True)
            products[:, part] = np.array([self.coordinates(*pair) for pair in pairs]).T
            S[:, part] = N.T @ products[:, part]
            S[part, part], slopes[part] = found["curvatures"], found["slopes"]
            self.moves[part] = found["moves"]
        ridged = self.ridges[:, None] * N
        return Probe(products + ridged, (S + S.T) / 2 + N.T @ ridged, slopes + self.tilts @ N)

    def leftovers(self, gradient: Array, tilts: Array) -> Array:
        """The objective's slope along each flat direction, or zero where that is rounding."""
        N = self.factor.flat
        if not N.size:
            return np.zeros(0)
        slack = 16 * self.objective.noise * np.sqrt(self.sweep.size) * self.sizes(N)
        loss, penalty = gradient @ N, tilts @ N
        seen = np.abs(loss) > slack
        slopes = penalty + loss * seen
        rounding = slack * seen + 1e-12 * np.abs(tilts) @ np.abs(N)
        return slopes * (np.abs(slopes) > rounding)

    def has_faded(self) -> bool:
        """Whether some column's rows are all so far down a tail that its slope is rounding."""
        objective = self.objective
        usual = objective.typical_curvature * objective.column_sizes[self.columns]
        return bool((self.curvatures[:-1] < EPS * usual).any())

    def involved(self, N: Array) -> Array:
        """The caller's columns that take a real part in some directions."""
        sizes = np.append(self.objective.column_sizes[self.columns], 1.0)
        parts = np.zeros((*self.chosen.T.shape, N.shape[1]))
        parts[self.chosen.T] = N
        parts *= np.sqrt(sizes)[:, None]
        least = 1e-3 * np.abs(parts).max(axis=(0, 1))
        if len(parts) > 1:  # a shift common to all classes is no dependence between columns
            parts -= parts.mean(axis=0)
        return self.columns[(np.abs(parts[:, :-1]) > least).any(axis=(0, 2))]
