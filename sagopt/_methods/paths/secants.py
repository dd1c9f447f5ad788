"""Quasi-Newton steps on some columns. Secants correct the Hessian, which is seldom summed again."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from sagopt._arrays import EPS, Array, dot
from sagopt._kernels import core
from sagopt._methods.newton.base import first_reach
from sagopt._methods.newton.exact import algebra_work
from sagopt._methods.quadratic import minimize_kinked, penalty_table, stiffen
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import Sweep
from sagopt._problem.penalty import Penalty
from sagopt._problem.tangent import estimated_gap

# A Hessian is summed again once the steps on it have cost this many times as much. Doing so more
# often saved hardly any steps.
AGE = 8
CALLS = 1e5  # the work in Python of a step, and of a Hessian. On a few dozen rows it is most


class Secants:
    """The lines of `state` are w and the loss's gradient, in `columns` and then the intercept.

    It begins at a sweep of the whole problem, whose x is zero in the other columns. `product` and
    `slopes` are the rows' X x and derivatives there, and it keeps them up to date.
    """

    def __init__(
        self, problem: LinearProblem, columns: Array, start: Sweep, product: Array, slopes: Array
    ) -> None:
        rows = problem.rows
        rows = rows if len(columns) == rows.p else rows.of_columns(columns, scanned=False)
        self.part = problem.on(rows, problem.penalty.at(columns))
        self.columns, self.places = columns, np.append(columns, problem.p)
        self.state = self.restricted(start)
        self.w, self.gradient = self.state
        self.loss, self.pearson = start.value, problem.pearson(start)
        self.product, self.slopes, self.reach = product, slopes, first_reach(problem)

        work = 2 * rows.work()
        parts = rows.workers.parts(rows.n, work)
        share = partial(rows.workers.run, items=rows.n, work=work, parts=parts)
        kernels = rows.kernel, problem.terms.kernel
        self.trial = core.Trial(*kernels, self.w, product, slopes, share, parts)
        self.steps = 0  # so far. Each visits the rows once
        both = work + CALLS / rows.n
        step_work = both + algebra_work(rows.p) / rows.n
        self.lifetime = AGE * (both + 2 * rows.gram_work) / step_work  # of a Hessian, in steps

        self.unit = penalty_table(self.part.penalty.under(1.0, 1.0), rows.p, 1)
        if not problem.fit_intercept:
            self.unit[-1, 2:] = 0  # bounds hold b at zero
        self.table, self.model_gradient = self.unit.copy(), np.empty_like(self.w)
        self.active: core.ActiveSet | None = None  # while its factor fits H and the table
        self._sum_hessian()

    def restricted(self, sweep: Sweep) -> Array:
        """A sweep of the whole problem, as a `state`."""
        return np.array([sweep.w[self.places, 0], sweep.gradient[self.places, 0]])

    def penalise(self, penalty: Penalty) -> None:
        """Take on a penalty of the whole problem."""
        if self.active is None or penalty.l2 != self.part.l2:
            self.table[:, 0], self.active = penalty.l2 * self.unit[:, 0], None
        self.table[:, 1] = penalty.l1 * self.unit[:, 1]
        self.part = self.part.with_penalty(penalty.at(self.columns))

    def descend(self, guess: Array | None, goal: Callable[[float], float], last: int) -> bool:
        """Whether the gap seems to reach the `goal` of the objective's value by the `last` step.

        The first model is taken about the `guess`, a state that need not be feasible.
        """
        part, state, x = self.part, self.state, self.w[:-1, None]
        penalty, secant = part.penalty.value(x), None
        while self.steps < last:
            if self.steps >= self.expiry:
                self._sum_hessian()
            elif secant is not None:
                core.secant_update(self.H, secant)
                self.active = None
            before, old_penalty = state.copy(), penalty
            self._minimize_model(guess)
            while True:
                self.trial.gradient(self.gradient)
                self.steps += 1
                secant, penalty = state - before, part.penalty.value(x)
                rise = float(dot(before[1] + self.gradient, secant[0])) / 2  # by the trapezium
                if rise + penalty - old_penalty <= 100 * EPS * (penalty + abs(self.loss)):
                    break
                if self.steps >= last:
                    return False
                self.w -= 0.75 * secant[0]
                self.expiry *= guess is not None  # or else the Hessian is to blame
            self.loss, guess = self.loss + rise, None
            pull = self.gradient - self.means * self.gradient[-1]
            gap = estimated_gap(part, x, pull[:-1, None], self.loss, self.pearson)
            if gap <= goal(self.loss + penalty):
                return True
        return False

    def settle(self) -> None:
        """Move to the best intercept, and find `loss` and `pearson`. `gradient` stays behind."""
        w, slope, curvature = self.w, float(self.gradient[-1]), float(self.H[-1, -1])
        for _ in range(8 * self.part.fit_intercept):  # should they not do, the certificate goes on
            b, before = float(w[-1]), slope
            w[-1] = moved = b - slope / curvature
            slope, size = self.trial.shifted()
            if moved == b or not abs(slope) > self.part.noise * math.sqrt(size) / 2:
                break
            curvature = max(curvature / 4, (slope - before) / (moved - b))
        self.loss, self.pearson = self.trial.values()

    def _minimize_model(self, guess: Array | None) -> None:
        if self.active is None:
            self.active = core.ActiveSet(self.H, self.table, self.w, self.model_gradient)
        if guess is None:
            self.model_gradient[:] = self.gradient
        else:
            np.add(guess[1], self.H.dot(self.w - guess[0]), out=self.model_gradient)
        minimize_kinked(self.active, len(self.w))

    def _sum_hessian(self) -> None:
        part, rows = self.part, self.part.rows
        h = part.terms.curvatures(self.product + self.w[-1]).ravel()
        h = core.floored(h, self.slopes.ravel(), self.reach, h)[:, None]
        H = self.H = stiffen(rows.gram(h.__getitem__, np.zeros(rows.p), 1)[0] * (1 / part.n))
        self.means = H[-1] * (part.fit_intercept / H[-1, -1])  # about which b drops out
        self.expiry, self.active = self.steps + self.lifetime, None
