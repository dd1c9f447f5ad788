"""When to pay for a certificate, and what to conclude from it."""

import math

import numpy as np

from sagopt._arrays import Array
from sagopt._methods.base import Solver
from sagopt._methods.costs import hessian_passes
from sagopt._problem.certificate import Certificate, gradient_target
from sagopt._problem.curved import fits
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import LinearObjective, Objective
from sagopt._problem.tangent import has_tangent_gap
from sagopt._result import Status

JITTER = 8  # the gap over the estimate, in most runs of Point-SAGA, is less than this


class Stopping:
    """Decides nothing that changes the iterates, so a state need not hold it."""

    def __init__(self, solver: Solver, tol: float) -> None:
        objective = solver.objective
        self.goal = math.nan  # the solver's estimate at which a check is worth making
        self.unpenalised = not (objective.l2 or objective.l1)
        # With no Newton system, a flat direction shows only once the rest has gone further.
        self.blind = self.unpenalised and isinstance(objective, LinearObjective)
        self.blind = self.blind and not fits(np.ones(solver.w[:-1].shape, bool))
        if tol and self.unpenalised and not has_tangent_gap(objective):
            # Here the coefficients themselves are what people read, so they get tol's digits.
            self.goal = gradient_target(objective, tol**1.5 if self.blind else tol)
        elif tol and objective.has_value:
            # A guess, until the first certificate shows how far the objective really falls.
            self.goal = tol * abs(objective.null_value - (objective.least_loss or 0.0)) / 2
        elif solver.w[:-1].any():
            self.goal = math.inf  # a warm start may be good enough already, so check at once
        self.tol = tol
        self.passes = self.waited = self.failures = 0
        self.reached = False  # the estimate has been at the goal before
        self.last_estimate = math.inf  # at the last check
        self.last_thorough = 0  # the pass of the last thorough check

    def is_due(self, solver: Solver) -> bool:
        self.passes += 1
        self.waited += 1
        if math.isnan(self.goal) and math.isfinite(solver.estimate):
            self.goal = math.sqrt(self.tol) * solver.estimate
        idle = solver.stalled or solver.idle == 1
        # Jitter puts the gap several times above the estimate, and a pass costs less than a check.
        margin = JITTER if solver.jitters and not self.reached else 1
        self.reached |= solver.estimate <= self.goal
        return margin * solver.estimate <= self.goal or idle or self.waited >= solver.check_every

    def is_thorough(self, solver: Solver) -> bool:
        """Whether the gradient seems unable to prove enough, and a Hessian costs little extra."""
        objective = solver.objective
        if not (solver.stalled or solver.idle):
            if self.failures < 2 or self.passes < 2 * self.last_thorough:
                return False
            if isinstance(objective, LinearProblem) and (
                4 * objective.n_passes < hessian_passes(objective) < math.inf
            ):
                return False
        self.last_thorough = self.passes
        return True

    def should_polish(self, solver: Solver, found: Certificate) -> bool:
        objective = solver.objective
        if found.proof is not None:
            # Least squares loses digits that one more step wins back.
            digits = objective.quadratic and self.unpenalised and not objective.penalty.bounded
            return digits and found.met and found.proof.step is not None
        # Only jitter seems to stand between this certificate and success.
        near = solver.estimate < found.target < found.gap < 300 * found.target
        return solver.jitters and objective.l2 > 0 and objective.l1 == 0 and near

    def verdict(
        self, solver: Solver, found: Certificate, before: Array, last: bool
    ) -> Status | None:
        """Why the run should end here, if it should. `before` is w as it was a pass ago."""
        self.waited = 0
        if found.separating is not None:
            return Status.NO_MINIMIZER
        if found.met:
            eager = solver.estimate > self.goal and solver.estimate < self.last_estimate / 2
            spent = solver.stalled if self.blind else solver.idle
            if self.unpenalised and eager and not (last or spent):
                self.last_estimate = solver.estimate
                return None
            if found.gradient_test is None or not _is_drifting(solver, before):
                return Status.CONVERGED
            if _falls_for_ever(solver.objective, found.w, found.w - before):
                return Status.NO_MINIMIZER
        # A check that was made only because it was time is no failure, if the run is getting on.
        self.failures += solver.estimate <= self.goal or solver.estimate > self.last_estimate / 1.1
        self.last_estimate = solver.estimate
        error, target = found.gradient_test or (found.gap, found.target)
        if 0 < solver.estimate < math.inf:
            missed = target / error if target < error < math.inf else 0.01
            goal = solver.estimate * missed
            self.goal = min(goal, self.goal) if self.unpenalised else goal
        return Status.STALLED if solver.stalled else None


def _is_drifting(solver: Solver, before: Array) -> bool:
    """Whether x still grows. With no penalty, the gradient also vanishes as x runs off."""
    objective = solver.objective
    if objective.attains_minimum:
        return False
    x, growth = np.abs(solver.w[:-1]), np.abs(solver.w[:-1]) - np.abs(before[:-1])
    return bool(((growth > 1e-2 * x) & (growth**2 * objective.spreads > 1e-6)).any())


def _falls_for_ever(objective: Objective, w: Array, move: Array) -> bool:
    """For a finite sum, whose terms cannot be inspected: follow the last move far out."""
    if isinstance(objective, LinearObjective):
        return False
    way = move * (np.abs(move) > 1e-2 * np.abs(w))
    slope = objective.along(w, way)
    return bool(slope(0.0) < 0 and all(slope(t) <= 0 for t in (1e1, 1e3, 1e6)))
