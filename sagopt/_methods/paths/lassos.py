"""A path of least squares, solved a stretch at a time on one Gram matrix.

An active set and its Cholesky factor pass from each penalty to the next. The solutions of a stretch
are then measured together: from the Hessian if there are few columns, or else by one product with
X, which also shows which columns the Gram matrix lacks.
"""

from collections.abc import Iterator

import numpy as np

from sagopt._arrays import EPS, Array
from sagopt._cached import cached_property
from sagopt._kernels import core
from sagopt._methods.costs import LARGEST_HESSIAN
from sagopt._methods.newton.coordinate import NEARLY, room_for_new
from sagopt._methods.quadratic import minimize_kinked, penalty_table, stiffen
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import CANCELLATION, Sweep
from sagopt._problem.parabola import Parabola
from sagopt._problem.penalty import Penalty
from sagopt._problem.residuals import Measures, Residuals
from sagopt._problem.together import Proven, prove_together
from sagopt._workers import slices


class Lassos:
    """On every column. `gram` is the Hessian in `columns`, with the intercept at its best."""

    stretch = 100  # penalties, which bounds the memory

    def __init__(self, problem: LinearProblem, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self.passes = 0.0  # over X, for each of the latest solutions
        self.columns, self.gram = self._first_columns()
        self.x = problem.null[self.columns, 0]  # where the next stretch begins

    def _first_columns(self) -> tuple[Array, Array]:
        self.parabola = Parabola(self.problem)
        return np.arange(self.problem.p), self.parabola.reduced_hessian()

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.problem, self.problem.terms.less_offsets())

    def solutions(self, penalties: list[Penalty]) -> Iterator[tuple[Sweep, Proven | None]]:
        """The penalties share their factors and bounds with the problem's."""
        while penalties and len(self.columns) <= LARGEST_HESSIAN:
            stretch = penalties[: self.stretch]
            w = np.zeros((len(stretch), self.problem.p + 1, 1))
            w[:, self.columns, 0] = solutions = self._solve(stretch)
            if (measures := self._measure(w[..., 0].T)) is None:
                return
            count = self._count_right(stretch, solutions, measures.pulls.T)
            gradients = np.c_[measures.pulls.T[:count], measures.slopes[:count]][..., None]
            values, sizes = measures.values.tolist(), measures.sizes.tolist()
            sweeps = map(Sweep, w, values, gradients, sizes, gradients[:, :-1])
            yield from zip(sweeps, self._proofs(stretch, w[..., 0].T, measures), strict=False)
            penalties = penalties[count:]

    def _proofs(self, stretch: list[Penalty], w: Array, measures: Measures) -> list[Proven | None]:
        problem = self.problem
        if problem.penalty.options:
            return [None] * len(stretch)
        l2s, l1s = np.array([(penalty.l2, penalty.l1) for penalty in stretch]).T
        null = problem.null_value * (1 - 4 * EPS)
        return prove_together(problem, w, measures, l2s, l1s, null, self.tol)

    def _solve(self, penalties: list[Penalty]) -> Array:
        null, x, size = self.problem.null_sweep, self.x.copy(), len(self.x)
        A, solutions = stiffen(self.gram.copy()), np.empty((len(penalties), size))
        unit = penalty_table(self.problem.penalty.at(self.columns).under(1.0, 1.0), size)
        table, l2 = unit.copy(), None
        lassos = np.outer([penalty.l1 for penalty in penalties], unit[:, 1])
        for solution, penalty, lasso in zip(solutions, penalties, lassos, strict=True):
            table[:, 1] = lasso
            if penalty.l2 != l2:  # the factor is of no more use
                l2, table[:, 0] = penalty.l2, penalty.l2 * unit[:, 0]
                gradient = null.pull[self.columns, 0] + self.gram @ (x - null.w[self.columns, 0])
                active = core.ActiveSet(A, table, x, gradient)
            minimize_kinked(active, size)
            solution[:] = x
        return solutions

    def _measure(self, w: Array) -> Measures | None:
        """It fills in each column's intercept."""
        self.passes = 0.0
        return self.parabola.settle(w) or self._read_rows(w, None)

    def _read_rows(self, w: Array, used: Array | None) -> Measures | None:
        """None if the predictions cancel so far that they need more than plain products."""
        x, means = w[self.columns], self.residuals.means[self.columns, 0]
        terms = (self.gram.diagonal() + means**2) @ x**2
        if not (terms <= CANCELLATION**2 * self.problem.null_loss).all():
            return None
        w[-1], self.passes = -means @ x, 1.0
        return self.residuals.settle(w, used)

    def _count_right(self, penalties: list[Penalty], solutions: Array, pulls: Array) -> int:
        """How many of the solutions lack no column. It prepares for the ones after those."""
        self.x = solutions[-1]
        return len(solutions)


class WideLassos(Lassos):
    """On a working set of dense columns, which only grows."""

    stretch = 10  # those after a solution that lacked a column are solved again

    def _first_columns(self) -> tuple[Array, Array]:
        problem = self.problem
        self.factors = np.broadcast_to(np.ravel(problem.penalty.factors), problem.p)
        self.columns, self.gram, self.x = np.empty(0, np.int64), np.empty((0, 0)), np.empty(0)
        self._add(np.flatnonzero(self.factors == 0))
        self._add(self._most_wanted(np.abs(problem.null_sweep.pull[:, 0]) / self.factors, 0.0))
        return self.columns, self.gram

    def _measure(self, w: Array) -> Measures | None:
        return self._read_rows(w, self.columns[w[self.columns].any(axis=1)])

    def _count_right(self, penalties: list[Penalty], solutions: Array, pulls: Array) -> int:
        shares = np.abs(pulls)  # of each column's L1 term
        shares *= np.array([[1 / penalty.l1] for penalty in penalties])
        if self.problem.penalty.weighted:
            shares /= self.factors
        shares[:, self.columns] = 0
        lacking = shares.max(axis=1) > 1
        count = int(lacking.argmax()) if lacking.any() else len(penalties)
        self.x = solutions[min(count, len(penalties) - 1)]
        self._add(self._most_wanted(shares.max(axis=0), NEARLY))
        return count

    def _most_wanted(self, shares: Array, least: float) -> Array:
        shares[self.columns] = -1
        new = np.flatnonzero(shares >= least)
        room = room_for_new(self.problem.n, int(np.count_nonzero(self.x)))
        return new if len(new) <= room else np.sort(new[np.argpartition(-shares[new], room)[:room]])

    def _add(self, new: Array) -> None:
        problem, old, columns = self.problem, len(self.columns), np.append(self.columns, new)
        self.columns, self.x = columns, np.append(self.x, np.zeros(len(new)))
        if not new.size or len(columns) > LARGEST_HESSIAN:
            return
        problem.store.fetch(new)
        slots, weights = problem.store.slots[columns], self.residuals.weights / problem.n
        gram = np.zeros((len(columns), len(columns)))
        for piece in slices(0, problem.n, len(columns) * (20 + len(new) / 40)):
            A = problem.store.lines.values[slots, piece] - problem.far[columns, None]
            A -= self.residuals.means[columns]
            gram[old:] += (A[old:] * weights[piece]) @ A.T
        gram[:old, :old], gram[:old, old:] = self.gram, gram[old:, :old].T
        self.gram = gram
