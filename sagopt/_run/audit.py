"""Keep a result honest if its loss has a fault, or does not do what it is meant to."""

import math
from functools import partial

import numpy as np

from sagopt._problem.local import LocalPoint
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk, Means, Point
from sagopt._result import Result, Status
from sagopt.losses._audit import Sample, audit_of, examination
from sagopt.losses._examine import Fault, Finding
from sagopt.losses._places import place


def is_hopeless(problem: Problem) -> bool:
    """Whether the derivative is already known to be wrong, so that passes would be wasted."""
    risk = problem.risk
    if not (isinstance(risk, LinearRisk) and risk.loss.needs_audit):
        return False
    return audit_of(risk.loss, partial(risk.sample, problem.null)).is_wrong


def amend(result: Result, problem: Problem, point: Point) -> None:
    """Take back what a finished result claims on the strength of a faulty loss."""
    risk = problem.risk
    if not (isinstance(risk, LinearRisk) and risk.loss.needs_audit):
        return
    loss, diverged = risk.loss, result.status == Status.DIVERGED
    audit = audit_of(loss, partial(risk.sample, problem.null))
    sample = risk.sample(problem.null if diverged else point)
    u = sample.u if not diverged and np.abs(sample.u).max() < 1e100 else sample.start
    audit.follow(loss, sample, u)
    if audit.finding is not None:
        _retract(result, audit.finding)
    elif not (result.success or diverged or loss.has_kink or loss.joins_rows):
        if overflow := _overflow(risk, problem, sample, result.fun):
            result.message = f"Did not converge. {overflow}"
        elif finding := examination(loss, sample, u).wrong_curvature():
            result.message += f" {finding.text}"


def missed_level(problem: Problem, point: Point) -> str:
    """A message if a smoothed pinball loss is rounded so widely that it fits another quantile."""
    risk = problem.risk
    if not isinstance(risk, LinearRisk) or (level := risk.loss.pinball_level) is None:
        return ""
    rows = risk.reduce(_coverage, point, level=level)
    noise = math.sqrt(rows["squares"] / risk.n)
    if abs(rows["miss"]) <= max(min(0.02, level / 5, (1 - level) / 5), 3 * noise):
        return ""
    return (
        f" But the fit misses its level: {rows['below']:.1%} of the targets lie below it, not "
        f"{level:.1%}. The width of {risk.loss.name} swamps the residuals, so narrow it."
    )


def _coverage(point: LocalPoint, level: float) -> Means:
    """The targets below the fit, and how the exact pinball's derivatives differ from the loss's."""
    fit = point.risk.datafit
    u = point.u[:, 0] if fit.offsets is None else point.u[:, 0] + fit.offsets
    below = (1 + np.sign(u - fit.y.reshape(fit.n, -1)[:, 0])) / 2
    misses = fit.weighted(below - level) - point.derivatives[:, 0]
    return {
        "below": fit.weighted(below).mean(),
        "miss": misses.mean(),
        "squares": np.mean(misses**2),
    }


def _retract(result: Result, finding: Finding) -> None:
    result.gap = math.inf
    if finding.fault is not Fault.NOT_CONVEX:
        result.update(success=False, status=Status.STALLED)
        result.message = f"The fit cannot be trusted. {finding.text}"
        return
    ending = "Converged, but the point is"
    if not result.success:
        ending = f"Did not converge ({result.status.name}), and at best the point would be"
    result.message = f"{ending} only stationary, so there is no gap. {finding.text}"


def _overflow(risk: LinearRisk, problem: Problem, last: Sample, fun: float) -> str | None:
    """Success is judged by the values at the null model and at the end, so both must be finite."""
    loss = risk.loss
    if not loss.has_value or (math.isfinite(fun) and math.isfinite(problem.null_value)):
        return None
    null = risk.sample(problem.null)
    u, y = np.r_[last.u, null.u], np.r_[last.y, null.y]
    lost = ~np.isfinite(loss.probe(0, u, y)) & np.isfinite(loss.probe(1, u, y))
    where = f"at {place(u[lost][0], y[lost][0])}" if lost.any() else "on some row"
    return (
        f"{loss.name}.value overflows {where}, so the objective cannot be measured. "
        "Rewrite it, for instance with np.logaddexp, or leave it out."
    )
