"""A path of any built-in scalar loss, followed on a working set of columns.

The last three solutions and their gradients predict the next. Nothing here is careful: at the first
sign of trouble it stops, and Newton's method goes on from the last solution.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from sagopt._arrays import EPS, Array, dot
from sagopt._methods.costs import LARGEST_HESSIAN, descent_work
from sagopt._methods.newton.exact import algebra_work
from sagopt._methods.paths.secants import Secants
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import CANCELLATION, Sweep
from sagopt._problem.penalty import Penalty
from sagopt._problem.tangent import estimated_gap

# Beside the columns in use the working set has as many again, and at least these. Each change of it
# costs a copy and a Hessian.
FEWEST_IDLE = 50
LONGEST = 60  # steps for one penalty. A good start needs under ten, and a far one some dozens


class Follower:
    """If X is `narrow`, a Hessian in all its columns is known to be worthwhile."""

    def __init__(self, problem: LinearProblem, tol: float, longest: int, narrow: bool) -> None:
        self.problem, self.tol, self.longest, self.narrow = problem, tol, longest, narrow
        self.passes = 0.0  # over X, for the latest solution
        self.last = problem.null_sweep
        self.product = problem.predictions(self.last.w) - self.last.w[-1]
        self.slopes = np.array(self.last.slopes)
        self.model: Secants | None = None
        self.latest: list[tuple[float, Sweep]] = []  # solutions, each with its log penalty
        self.trail: list[Array] = []  # the same, as states of the model
        unit = 1.0 if problem.loss.unitless else problem.terms.y[problem.sample].var()
        self.widest = CANCELLATION**2 * unit  # mean squared term of a prediction

    def solutions(self, penalties: list[Penalty]) -> Iterator[tuple[Sweep, None]]:
        """As `Lassos.solutions`, with no proofs."""
        for penalty in penalties:
            if not self.solve(penalty):
                return
            yield self.last, None

    def solve(self, penalty: Penalty) -> bool:
        """Whether `last` could be taken to the solution."""
        problem = self.problem = self.problem.with_penalty(penalty)
        place, left, share = math.log(penalty.l1 or penalty.l2), self.longest, 0.5
        self.passes, guess = 0.0, self._predicted(place)
        while (model := self.model or self._new_model()) is not None:
            model.penalise(problem.penalty)
            first = model.steps
            found = model.descend(guess, partial(self._target, share), first + left)
            left, guess = left - (model.steps - first), None
            self.passes += (model.steps - first) * model.part.rows.work() / problem.rows.work()
            if not (found and self._measure(model)):
                break
            last, x = self.last, self.last.w[:-1]
            gap = estimated_gap(problem, x, last.pull, last.value, model.pearson)
            if gap <= self._target(0.9, last.value + model.part.penalty.value(model.w[:-1, None])):
                self.latest = [*self.latest[-2:], (place, last)]
                self.trail = [*self.trail[-2:], model.state.flatten()]
                return True
            if self._lacks_columns(model.columns):
                self.model = model = None  # so that its copy of the columns goes first
            else:
                share /= 4
        return False

    def _target(self, share: float, value: float) -> float:
        """A share of the gap that tol asks for, or of rounding if the null model is optimal."""
        null = self.problem.null_value
        return share * max(self.tol * (null - value), EPS * abs(null) / 2)

    def _predicted(self, place: float) -> Array | None:
        """The state on the line or parabola through the last ones, if the steps are short."""
        known = [at for at, _ in self.latest]
        strides = [first - second for first, second in pairwise([*known, place])]
        if len(strides) < 2 or not 0 < max(strides) < min(math.log(2), 3 * min(strides)):
            return None
        shares = [math.prod([(place - b) / (a - b) for b in known if b != a]) for a in known]
        return np.dot(shares, self.trail).reshape(2, -1)

    def _measure(self, model: Secants) -> bool:
        """Make `last` the sweep at the model's x and best intercept, if plain sums will do."""
        problem, slopes, w = self.problem, self.slopes, self.problem.zeros()
        model.settle()
        w.put(model.places, model.w)
        x, room = w[:-1], self.widest - model.w[-1] ** 2
        plain = problem.row_size * dot(x, x) < room or dot(problem.column_sizes * x, x) < room
        if not (plain and math.isfinite(model.loss)):
            return False
        gradient, pull = problem.gradient_from(slopes)
        size, self.passes = dot(slopes, slopes) / problem.n, self.passes + 0.5  # one product
        self.last = Sweep(w, model.loss, gradient, size, pull, pearson=model.pearson)
        model.gradient[:], model.pearson = gradient.take(model.places), problem.pearson(self.last)
        return True

    def shares(self) -> Array:
        """Each column's pull, as a share of its L1 term."""
        return (np.abs(self.last.pull) / self.problem.penalty.lasso).ravel()

    def _lacks_columns(self, columns: Array) -> bool:
        shares = self.shares()
        shares[columns] = 0
        return bool(shares.max() > 1)

    def can_hold(self, columns: Array) -> bool:
        """Whether a step on these columns costs less than one of coordinate descent."""
        problem, size = self.problem, len(columns)
        entries = problem.n * float(problem.rows.shares[columns].sum())
        return size <= LARGEST_HESSIAN and algebra_work(size) < descent_work(entries)

    def _new_model(self) -> Secants | None:
        """On the columns in use and the nearest others, if it can hold them."""
        problem, columns = self.problem, np.arange(self.problem.p)
        if problem.l1 and not problem.penalty.bounded:
            shares = self.shares()
            shares[(self.last.w[:-1, 0] != 0) | np.isnan(shares)] = math.inf
            used = int(np.count_nonzero(shares == math.inf))
            count = used + max(used, FEWEST_IDLE)
            if count < 0.75 * problem.p:  # or else a copy would save too little
                columns = np.sort(np.argpartition(-shares, count)[:count])
        if self.narrow or self.can_hold(columns):
            self.model = Secants(problem, columns, self.last, self.product, self.slopes)
            self.trail = [self.model.restricted(sweep).ravel() for _, sweep in self.latest]
        return self.model
