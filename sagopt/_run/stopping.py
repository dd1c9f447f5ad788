"""When to pay for a certificate, and what to conclude from it."""

import math

import numpy as np

from sagopt._arrays import Array
from sagopt._certify.certificate import Certificate, gradient_target
from sagopt._certify.face import fits, may_diverge
from sagopt._problem.local import LocalRisk
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk, Point
from sagopt._result import Status
from sagopt._run.policy import Run, is_stalled
from sagopt._solvers.base import Outcome
from sagopt._solvers.costs import cholesky_passes, class_pair_passes

NOISE = 8  # the gap over the estimate, in most runs of Point-SAGA, is less than this


class Stopping:
    """Decides nothing that changes the iterates, so a state need not hold it."""

    def __init__(self, problem: Problem, tol: float, start: Array) -> None:
        risk, penalty = problem.risk, problem.penalty
        self.problem, self.tol = problem, tol
        self.goal = math.nan  # the solver's estimate at which a check is worth making
        self.unpenalised = risk.traits.smooth and not (penalty.l2 or penalty.l1)
        # With no Newton system, a flat direction shows only once the rest has gone further.
        self.is_too_wide = self.unpenalised and isinstance(risk, LinearRisk)
        self.is_too_wide = self.is_too_wide and not fits(np.ones((risk.p, risk.K), bool))
        if tol and self.unpenalised and penalty.any_unconstrained:
            # Here the coefficients themselves are what people read, so they get tol's digits.
            self.goal = gradient_target(problem, tol**1.5 if self.is_too_wide else tol)
        elif tol and risk.traits.has_value:
            # A guess, until the first certificate shows how far the objective really falls.
            value = min(problem.null_value, (problem.constant or problem.null).value)
            self.goal = tol * abs(value - (risk.infimum or 0.0)) / 2
        elif start[:-1].any():
            self.goal = math.inf  # a warm start may be good enough already, so check at once
        self.passes = self.waited = self.failures = 0
        self.reached = False  # the estimate has been at the goal before
        self.is_idle = False  # the last step made no progress
        self.last_estimate = math.inf  # at the last check
        self.last_thorough = 0  # the pass of the last thorough check

    def is_due(self, run: Run) -> bool:
        estimate, was_idle = run.state.estimate, self.is_idle
        self.passes, self.waited = self.passes + 1, self.waited + 1
        self.is_idle = run.outcome == Outcome.NO_PROGRESS or is_stalled(run)
        if math.isnan(self.goal) and math.isfinite(estimate):
            self.goal = math.sqrt(self.tol) * estimate
        # Noise puts the gap several times above the estimate, and a pass costs less than a check.
        margin = NOISE if run.solver.is_noisy and not self.reached else 1
        self.reached |= estimate <= self.goal
        if margin * estimate <= self.goal or self.waited >= run.solver.check_every:
            return True
        return self.is_idle and (not was_idle or is_stalled(run))

    def is_thorough(self) -> bool:
        """Whether the gradient seems unable to prove enough, and a Hessian costs little extra."""
        risk = self.problem.risk
        if not self.is_idle:
            if self.failures < 2 or self.passes < 2 * self.last_thorough:
                return False
            if isinstance(risk, LocalRisk) and not risk.place:
                cost = cholesky_passes(risk, self.problem.penalty.is_smooth)
                if 4 * risk.meter.passes < (cost if cost < math.inf else class_pair_passes(risk)):
                    return False
        self.last_thorough = self.passes
        return True

    def should_polish(self, run: Run, found: Certificate) -> bool:
        risk, penalty = self.problem.risk, self.problem.penalty
        if found.newton is not None:
            # Least squares loses digits that one more step wins back.
            digits = risk.traits.least_squares and self.unpenalised and penalty.is_smooth
            return digits and found.met and found.newton.step is not None
        # Only noise seems to stand between this certificate and success.
        near = run.state.estimate < found.target < found.gap < 300 * found.target
        is_smooth = penalty.is_smooth and risk.traits.smooth
        return run.solver.is_noisy and penalty.l2 > 0 and is_smooth and near

    def verdict(self, run: Run, found: Certificate, before: Array, last: bool) -> Status | None:
        """Why the run should end here, if it should. `before` is w as it was a pass ago."""
        self.waited, estimate = 0, run.state.estimate
        if found.separating is not None:
            return Status.NO_MINIMIZER
        if found.met:
            is_quick = self.goal < estimate < self.last_estimate / 2
            is_spent = is_stalled(run) if self.is_too_wide else self.is_idle
            if self.unpenalised and is_quick and not (last or is_spent):
                self.last_estimate = estimate
                return None
            if found.gradient_test is None or not self._is_growing(run.state.w, before):
                return Status.CONVERGED
            if self._falls_for_ever(found.point, found.w - before):
                return Status.NO_MINIMIZER
        # A check that was made only because it was time is no failure, if the run is getting on.
        self.failures += estimate <= self.goal or estimate > self.last_estimate / 1.1
        self.last_estimate = estimate
        error, target = found.gradient_test or (found.gap, found.target)
        if 0 < estimate < math.inf:
            goal = estimate * (target / error if target < error < math.inf else 0.01)
            self.goal = min(goal, self.goal) if self.unpenalised else goal
        return Status.STALLED if is_stalled(run) else None

    def _is_growing(self, w: Array, before: Array) -> bool:
        """Whether x still grows. With no penalty, the gradient also vanishes as x runs off."""
        if not may_diverge(self.problem):
            return False
        x, growth = np.abs(w[:-1]), np.abs(w[:-1]) - np.abs(before[:-1])
        variances = self.problem.risk.columns.variances
        return bool(((growth > 1e-2 * x) & (growth**2 * variances > 1e-6)).any())

    def _falls_for_ever(self, point: Point, move: Array) -> bool:
        """For a finite sum, whose terms cannot be inspected: follow the last move far out."""
        if isinstance(self.problem.risk, LinearRisk):
            return False
        segment = point.along(move * (np.abs(move) > 1e-2 * np.abs(point.w)))
        return segment.first_slope < 0 and all(segment.slope(t) <= 0 for t in (1e1, 1e3, 1e6))
