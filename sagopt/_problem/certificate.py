"""Prove how far a point is from optimal, by the cheapest argument that suffices."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sagopt._arrays import EPS, Array, dot, largest
from sagopt._memory import TooLargeError
from sagopt._problem.curved import Proof, may_run_off, prove, refined_step
from sagopt._problem.line import line_minimum
from sagopt._problem.objective import LinearObjective, Objective, Sweep
from sagopt._problem.separation import separating_columns
from sagopt._problem.tangent import (
    above_least,
    blur,
    estimated_gap,
    gradient_slack,
    has_tangent_gap,
    tangent_gap,
    widened,
)


@dataclass
class Certificate:
    w: Array
    sweep: Sweep
    fun: float
    gap: float
    target: float  # the gap that counts as success
    blur: float  # the part of the gap that comes from rounding the predictions
    met: bool = False
    proof: Proof | None = None  # if the curvature was consulted
    # Where no gap can be had, the scaled gradient's square, and the one that counts as success.
    gradient_test: tuple[float, float] | None = None
    separating: Array | None = None  # the columns along which the objective falls for ever


def certify(
    objective: Objective,
    w: Array,
    tol: float,
    *,
    known: Sweep | None = None,
    settle: bool = True,
    thorough: bool = False,
) -> Certificate:
    """Certify w with its best intercept, or as it is if not `settle`.

    The data's curvature is consulted if the gradient can prove nothing, or if it proves too little
    and the check is `thorough`.
    """
    sweep = _settled_sweep(objective, w, known)
    best, loss = sweep.w, sweep.value
    fun = objective.total(best, loss)
    target = tol * _least_drop(objective, sweep, fun) if tol else 0.0
    rounding = blur(objective, best, target / 1e4)
    slack, pearson = gradient_slack(objective, sweep), objective.pearson(sweep)
    gap = tangent_gap(objective, best[:-1], sweep.pull, loss, slack, pearson)
    if objective.least_loss is not None and not gap <= target:
        gap = min(gap, above_least(objective, loss) + objective.penalty.value(best[:-1]))
    found = Certificate(best, sweep, fun, widened(gap, rounding), target, rounding)
    _allow_for_null(objective, found, tol, rounding)
    found.met = found.gap <= found.target

    if not isinstance(objective, LinearObjective):
        if not objective.l2:
            _test_gradient(objective, found, tol)
    elif math.isfinite(sweep.size) and (
        objective.penalty.any_loose
        or (not found.met and (thorough or not has_tangent_gap(objective)))
    ):
        _consult_curvature(objective, found, tol, thorough)

    if not settle and objective.fit_intercept:
        slope = objective.intercept_terms(w)(np.zeros(objective.K))[0]
        excess = abs(slope @ (w[-1] - best[-1]))  # by convexity, at least g(w) - g(best)
        found.w, found.fun = w, objective.total(w, objective.mean_loss(w))
        found.gap += excess
        found.met &= (excess if found.gradient_test else found.gap) <= found.target
    if math.isnan(found.gap):
        found.gap = math.inf
    if objective.K > 1:  # the likeliest class's probability is rounded against 1
        found.gap = max(found.gap, min(EPS, found.target) if found.met else EPS)
    found.gap = float(found.gap)
    found.met = bool(found.met and found.target < math.inf) and not is_worse(objective, found)
    return found


def is_worse(objective: Objective, found: Certificate) -> bool:
    """Whether the point is worse than the null model, by more than rounding."""
    if not objective.has_value:
        return False
    null = objective.null_value
    return not found.fun <= null + found.target + 1e-12 * abs(null)


def _settled_sweep(objective: Objective, w: Array, known: Sweep | None) -> Sweep:
    if known is None or not (known.w is w or np.array_equal(known.w, w)):
        return objective.sweep(objective.settled(w))
    if not objective.fit_intercept or known.w is objective.last_settled:
        return known
    if largest(known.gradient[-1]) <= objective.noise * math.sqrt(known.size):
        return known
    best = objective.settled(w)
    return known if np.array_equal(best, w) else objective.sweep(best)


def _allow_for_null(objective: Objective, found: Certificate, tol: float, rounding: float) -> None:
    """An optimal null model leaves no fall to take a share of, so rounding sets the target."""
    size = max(
        abs(objective.null_value) if objective.has_value else found.sweep.size, objective.bare
    )
    if tol and found.target <= 1e3 * tol * EPS * size:
        found.target = max(found.target, min(max(100 * rounding, EPS * size / 2), tol * size))
    # The null model may fit exactly: to within three roundings of y, whose square is about 10.
    # Only its own rounding counts then, since a wild x has more.
    if tol and size <= 100 * rounding and size <= 10 * (own := blur(objective, objective.null, 0)):
        found.target = max(found.target, 100 * own)


def _consult_curvature(
    objective: LinearObjective, found: Certificate, tol: float, thorough: bool
) -> None:
    sweep, runs_off = found.sweep, may_run_off(objective)
    if found.met and not runs_off and (objective.n <= objective.p or not objective.quadratic):
        return  # the loss is at its least. Least squares goes on, for the digits of `polish`
    try:
        proof = found.proof = prove(objective, sweep, found.target, thorough)
    except TooLargeError:
        proof = found.proof = Proof()
    gap = widened(proof.gap, found.blur)
    found.gap = min(found.gap, gap)
    _allow_for_null(objective, found, tol, proof.rounding + found.blur)
    found.met = found.gap <= found.target
    if runs_off:  # only the dual point shows that a minimiser exists
        found.met = gap <= found.target and not proof.leaps
    if not (found.met or proof.whole) and objective.penalty.any_loose:
        _test_gradient(objective, found, tol)
        found.met &= proof.fall + proof.rounding + found.blur <= found.target
        found.met &= not (runs_off and proof.leaps)
    exists = proof.whole and (found.met or (gap < math.inf and not proof.leaps))
    if runs_off and (proof.drifts or not exists):
        try:
            found.separating = separating_columns(objective, sweep, proof.step)
        except TooLargeError:
            found.met = False
        found.met &= found.separating is None


def gradient_target(objective: Objective, tol: float) -> float:
    """The estimated gap at a gradient `tol` times the null model's, or at one lost in rounding."""
    null = objective.null_sweep
    start = estimated_gap(objective, null.w[:-1], null.pull, null.value)
    rounding = (10 * EPS) ** 2 * objective.p * null.size / (2 * objective.typical_curvature)
    return max(tol**2 * start, rounding) if tol else 0.0


def _test_gradient(objective: Objective, found: Certificate, tol: float) -> None:
    sweep = found.sweep
    size = estimated_gap(objective, sweep.w[:-1], sweep.pull, sweep.value)
    found.gradient_test = size, gradient_target(objective, tol)
    found.met = size <= found.gradient_test[1]


def polish(objective: Objective, found: Certificate, tol: float) -> Certificate:
    """The certificate after one more step, if that is better.

    For least squares it is the proof's Newton step. Otherwise it is steepest descent: the tangent's
    gap overstates an error in the stiffest direction most, and that step removes just that.
    """
    w = found.w
    if (proof := found.proof) is not None and proof.step is not None:
        if proof.weakest >= 1e-3:  # the step is sure to go down, so the old gap still holds
            return replace(found, w=w + proof.step, fun=max(found.fun - proof.fall, 0.0))
        assert isinstance(objective, LinearObjective)
        # Large residuals leave rounding in the gradient, which weak directions magnify.
        noisy = found.sweep.size > 1e8 * proof.weakest**2 * (objective.null_value - found.fun)
        step = refined_step(objective, found.sweep) if noisy else proof.step
        moved = certify(objective, w + step, tol, thorough=True)
        return moved if moved.met else found
    step = -objective.l2 * w
    step[:-1] -= found.sweep.pull
    step[-1] = -objective.at_center(step[:-1])
    slope = objective.along(w, step)
    tilt, bend = objective.slope(w, step), objective.slope(step, step)  # of the L2 term

    def total(t: float) -> float:
        return slope(t) + tilt + t * bend

    moved_to = line_minimum(total, limit=1 / objective.l2, accuracy=0.01) * step
    moved_to += w
    return min(found, certify(objective, moved_to, tol), key=lambda one: one.gap)


def _least_drop(objective: Objective, sweep: Sweep, fun: float) -> float:
    """A lower bound on g(null) - g*, or the rounding error of g(null) if that is larger."""
    if objective.has_value:
        null = objective.null_value
        drop, rounding = null - fun - 4 * EPS * abs(null), EPS * abs(null)
        if drop > 1e3 * rounding:
            return drop
    else:
        rounding = EPS * sweep.size
    # On the way back from w to the null model the slope of g only rises, so over each half of
    # the way g gains at least half the slope at that half's start.
    w, back = sweep.w, objective.null - sweep.w
    first = dot(sweep.gradient, back) + objective.slope(w, back)
    second = objective.along(w, back)(0.5) + objective.slope(w + back / 2, back)
    return max((first + second) / 2, rounding)
