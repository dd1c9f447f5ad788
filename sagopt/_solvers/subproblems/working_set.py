"""An L1 penalty or bounds: work on the columns in use, and on those that most want to join them.

On a small working set, the whole problem is solved by Newton's method before X is read again, as in
Blitz and Celer (Johnson and Guestrin 2015; Massias, Gramfort and Salmon 2018). On a large one, the
model is minimised by coordinate descent, as in glmnet and LIBLINEAR (Yuan, Ho and Lin 2012).
"""

import math
from typing import Any

import numpy as np

from sagopt._arrays import EPS, Array
from sagopt._certify.gap import estimate_at, estimate_gap
from sagopt._datafit.curvature import class_pairs
from sagopt._design.by_columns import ColumnDesign, gram_work
from sagopt._input.options import Options
from sagopt._problem.intercept import profile_intercept
from sagopt._problem.local import LocalPoint, LocalRisk
from sagopt._problem.problem import Problem
from sagopt._solvers import costs
from sagopt._solvers.prox_newton import ProxNewton
from sagopt._solvers.subproblems.base import Direction, NewtonState, Subproblem
from sagopt._solvers.subproblems.cholesky import Cholesky
from sagopt._solvers.subproblems.coordinate_descent import CoordinateDescent
from sagopt._solvers.subproblems.group_descent import GroupDescent

FEWEST_NEW = 100  # columns that may join, however few are in use; more may if more are
NEARLY = 0.9  # a column whose gradient is this part of its L1 term may join before the step is over
SPARE = 8  # a fetch reads all of X, so it brings this many times the columns, up to this part of X
REUSES = 2  # steps that one Hessian of a small working set serves
INCOMPLETE = 0.1  # the part of its gap that is left on a set which clearly lacks columns
# The epochs stop when one gains a fraction of the first one's decrease that lies between these.
ROUGH, FINE = 1e-2, 1e-4


class WorkingSet(Subproblem):
    name = "newton-working-set"
    patience = 4
    risk: LocalRisk

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.risk = self.risk.by_columns()
        self.store = self.risk.rows.store
        self.last: tuple[ProxNewton, NewtonState] | None = None  # on a path, the last small solve

    def solve(self, state: NewtonState) -> Direction:
        point, penalty = state.center, self.problem.penalty
        used: Any = penalty.free_set(point.x).any(axis=1)
        violations = penalty.violations(point.x, point.rough_gradient)
        violations[used] = -math.inf
        violating = np.flatnonzero(violations > 0)
        if self.last is not None and self._holds(used, violating):
            return self._solve_restricted(state, self.last[0].risk, is_complete=True)

        room = max(min(FEWEST_NEW, self.risk.n // 2 + 1), int(np.count_nonzero(used)))
        if not (is_complete := len(violating) <= room):  # new columns can reach untried rows
            state.damping.radius = min(state.damping.radius, self.risk.first_radius)
        # The distance to the dual constraint, as Celer ranks columns.
        priorities = violations / np.sqrt(self.risk.columns.variances[:, 0])
        new = penalty.whole_groups(_largest(priorities, room))
        chosen = used | point.x.any(axis=1)
        chosen[new] = True
        if self._is_small(columns := np.flatnonzero(chosen)):
            risk = self.risk.on(self._design(columns, violations))
            return self._solve_restricted(state, risk, is_complete)
        nearly = penalty.take(new).violations(point.x[new], point.rough_gradient[new] / NEARLY)
        used[new[nearly > 0]] = True
        if not used.any():
            return Direction(profile_intercept(point).w - point.w)
        return self._descend(state, self._design(np.flatnonzero(used), violations), is_complete)

    def _holds(self, used: Array, violating: Array) -> bool:
        """Whether the last working set still has every column that is wanted."""
        assert self.last is not None
        lacking = used.copy()
        lacking[violating] = True
        design: Any = self.last[0].risk.columns
        lacking[design.columns] = False
        return not lacking.any()

    def _is_small(self, columns: Array) -> bool:
        """Whether a step with a Hessian costs less than one of coordinate descent."""
        n, K, count = self.risk.n, self.risk.K, len(columns)
        entries = float(self.store.counts[columns].sum())
        hessian = n * gram_work(count, entries / n) * class_pairs(K) / REUSES
        work = hessian + costs.solve_work(count * K, smooth=False)
        is_cheap = work < costs.descent_work(entries * K)
        return is_cheap and costs.fits_hessian(self.store.source, count, K)

    def _design(self, columns: Array, violations: Array) -> ColumnDesign:
        if (self.store.slots[columns] < 0).any():
            counts, spare = self.store.counts, _largest(violations, SPARE * len(columns))
            wanted = np.zeros(self.risk.p, bool)
            wanted[columns] = True
            spare = spare[~wanted[spare] & (self.store.slots[spare] < 0)]
            spare = spare[np.argsort(-violations[spare])]
            wanted[spare[counts[spare].cumsum() <= counts.sum() / SPARE]] = True
            self.store.fetch(np.flatnonzero(wanted))
        return ColumnDesign(self.risk.design, self.store, columns)

    def _solve_restricted(self, state: NewtonState, risk: Any, is_complete: bool) -> Direction:
        problem, columns = self.problem, risk.columns.columns
        places = np.append(columns, self.risk.p)
        assert isinstance(problem.null, LocalPoint) and isinstance(state.point, LocalPoint)
        null, here = problem.null.restricted(risk, places), state.point.restricted(risk, places)
        constant = problem.constant  # only what its rows say is read
        restricted = Problem(risk, problem.penalty.take(columns), null, constant=constant)
        solver = ProxNewton(Cholesky(restricted, self.options))
        inner = solver.state_at(solver.subproblem.prepare(here))
        inner.damping, inner.decrease = state.damping, state.decrease
        if isinstance(state.prediction, LocalPoint) and not solver.subproblem.is_exact:
            inner.prediction = state.prediction.restricted(risk, places)
        if self.last is not None and self.last[0].risk.columns is risk.columns:
            solver.subproblem.inherit(inner, self.last[0].subproblem, self.last[1].memory)
        least = EPS * abs(problem.objective(state.point)) / 2 if self.risk.traits.has_value else 0.0
        if not is_complete:
            least = max(least, INCOMPLETE * estimate_at(restricted, here))
        tol = self.options.tol / 2
        solver.converge(inner, lambda decrease: max(tol * decrease, least))
        if self.options.fits > 1:  # a single fit must depend on its state alone
            self.last = solver, inner
        w = self.risk.zeros()
        w[places] = inner.w
        assert isinstance(inner.point, LocalPoint)
        state.decrease, state.forcing = inner.decrease, inner.forcing
        end = inner.point.from_rows().widened(self.risk, w)
        return Direction(w - state.center.w, ill_conditioned=inner.idle_steps > 0, end=end)

    def _descend(self, state: NewtonState, design: ColumnDesign, is_complete: bool) -> Direction:
        risk, point, columns, self.last = self.risk, state.center, design.columns, None
        assert isinstance(point, LocalPoint)
        curvature, penalty = (
            risk.curvature(point, state.damping),
            self.problem.penalty.take(columns),
        )
        kind: Any = CoordinateDescent if penalty.groups is None else GroupDescent
        model = kind(design, penalty, curvature, point.x[columns], point.derivatives)
        first = model.epoch()
        model.finish(first, self._forcing(state, first) if is_complete else ROUGH)
        risk.count(model.work / (risk.n * risk.rows.matrix.work(risk.K)))
        step = risk.zeros()
        step[np.append(columns, risk.p)] = model.step()
        return Direction(step, model.ill_conditioned)

    def _forcing(self, state: NewtonState, first: float) -> float:
        """The fraction of the `first` epoch's gain below which another is not worthwhile."""
        problem, n, center = self.problem, self.risk.n, state.center
        scale = max(n * state.decrease, first)
        if not first > 1e-30 * scale:
            return 1.0  # it is rounding
        # The next Newton step will square this one's error, unless this one can be the last.
        may_be_last = self.risk.traits.least_squares or state.prediction is not None
        # Nor need it go far beyond tol. With an L1 penalty the gap goes as the root of the error.
        estimate = estimate_gap(problem, center.x, center.rough_gradient, center.size)
        left = self.options.tol * scale / (n * estimate or 1.0)
        enough = (left / 10) ** (2 if problem.penalty.l1 else 1) if left < 1 else 0.0
        return min(max(0.0 if may_be_last else first / scale, enough, FINE), ROUGH)

    def inherit(self, state: NewtonState, last: Any, memory: Any) -> None:
        self.last = last.last


def _largest(values: Array, count: int) -> Array:
    """The places of so many of the largest values, in no order."""
    if count >= len(values):
        return np.arange(len(values), dtype=np.int64)
    return np.argpartition(values, -count)[-count:]
