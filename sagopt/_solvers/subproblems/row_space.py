"""Few rows: solve the same problem in the space that they span. See _design/row_space.py."""

from collections.abc import Callable
from dataclasses import replace

from sagopt._arrays import EPS
from sagopt._design.row_space import RowSpace
from sagopt._input.options import Options
from sagopt._penalty.elastic_net import ElasticNet
from sagopt._problem.local import LocalRisk
from sagopt._problem.problem import Problem
from sagopt._solvers.prox_newton import ProxNewton
from sagopt._solvers.subproblems.base import Direction, NewtonState, Subproblem


class InRowSpace(Subproblem):
    """Its one step goes to the solution, as nearly as rounding allows.

    `choose` gives the subproblem for the narrow problem.
    """

    name = "newton-row-space"
    patience = 0
    risk: LocalRisk

    def __init__(
        self, problem: Problem, options: Options, choose: Callable[[Problem, Options], Subproblem]
    ) -> None:
        super().__init__(problem, options)
        self.choose, self.is_exact = choose, self.risk.traits.least_squares

    def solve(self, state: NewtonState) -> Direction:
        problem, w = self.problem, state.center.w
        space = RowSpace.of(self.risk.rows, problem.penalty.factors)
        risk, penalty = self.risk.on(space.design), ElasticNet(problem.penalty.l2, 0, space.factors)
        narrow = Problem(risk, penalty, risk.evaluate(space.restrict(problem.null.w)))
        solver = ProxNewton(self.choose(narrow, replace(self.options, fits=1)))
        inner = solver.init(space.restrict(w) if w[:-1].any() and not self.is_exact else None)
        solver.converge(inner, lambda decrease: max(self.options.tol / 10, EPS**2) * decrease)
        return Direction(space.lift(inner.w) - w)
