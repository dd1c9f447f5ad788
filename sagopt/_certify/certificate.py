"""`certify`, the one place that decides whether a point is good enough."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sagopt._arrays import EPS, Array, column_dots, largest
from sagopt._certify.face import may_diverge
from sagopt._certify.gap import estimate_at, gradient_gap
from sagopt._certify.newton_point import NewtonBound, newton_bound, refined_step
from sagopt._certify.rounding import above_infimum, kink_rounding, rounding_floor, widened
from sagopt._certify.separation import intercept_diverges, separating_columns
from sagopt._memory import TooLargeError
from sagopt._problem.intercept import profile_intercept
from sagopt._problem.line import Line
from sagopt._problem.local import LocalPoint, PrimalDualPoint
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk, Point


@dataclass
class Certificate:
    point: Point  # with its best intercept
    w: Array  # what the claims are about
    fun: float
    gap: float
    target: float  # the gap that counts as success
    rounding: float  # the part of the gap that comes from rounding the predictions
    met: bool = False
    newton: NewtonBound | None = None  # if the Newton dual point was tried
    # Where no gap can be had, the scaled gradient's square, and the one that counts as success.
    gradient_test: tuple[float, float] | None = None
    separating: Array | None = None  # the columns along which the objective falls for ever


def certify(
    problem: Problem, given: Point, tol: float, *, profile: bool = True, thorough: bool = False
) -> Certificate:
    """Certify a point with its best intercept, or as it is if not `profile`.

    The Newton dual point is tried if the gradient can prove nothing, or if it proves too little and
    the check is `thorough`.
    """
    if not problem.risk.traits.smooth:
        return _certify_kinked(problem, given, tol, thorough)
    given = given.in_float64()
    risk, point = problem.risk, _profiled(given)
    fun = problem.objective(point)
    target = tol * _scale(problem, point, fun) if tol else 0.0
    found = _bound(problem, point, fun, target, tol, thorough)
    if not profile and risk.columns.fit_intercept:
        # By convexity, this is at least what the given intercept costs.
        excess = abs(given.intercept_gradient[0] @ (given.w[-1] - point.w[-1]))
        found.w, found.fun = given.w, problem.objective(given)
        found.gap += excess
        found.met &= (excess if found.gradient_test else found.gap) <= found.target
    if math.isnan(found.gap):
        found.gap = math.inf
    if risk.traits.rounds_against_one:
        found.gap = max(found.gap, min(EPS, found.target) if found.met else EPS)
    found.gap = float(found.gap)
    found.met = bool(found.met and found.target < math.inf) and not is_worse(problem, found)
    return found


def _bound(
    problem: Problem, point: Point, fun: float, target: float, tol: float, thorough: bool
) -> Certificate:
    """The least gap that is worth looking for. With no `tol`, nothing loosens the `target`."""
    rounding = rounding_floor(problem, point.w, target / 1e4)
    gap = widened(gradient_gap(problem, point, target), rounding)
    found = Certificate(point, point.w, fun, gap, target, rounding)
    _allow_for_optimal_null(problem, found, tol, rounding)
    found.met = found.gap <= found.target

    if not isinstance(problem.risk, LinearRisk):
        if problem.penalty.any_unconstrained:
            _test_gradient(problem, found, tol)
    elif intercept_diverges(problem):
        found.met, found.separating = False, np.zeros(0, np.int64)
    elif math.isfinite(point.size) and (
        problem.penalty.any_unconstrained or (thorough and not found.met)
    ):
        _try_newton_point(problem, found, tol, thorough)
    return found


def _certify_kinked(problem: Problem, given: Point, tol: float, thorough: bool) -> Certificate:
    """The augmented risk lies under the true one, so a bound on its optimum serves for both."""
    assert isinstance(given, LocalPoint)
    point = given
    if not isinstance(point, PrimalDualPoint):
        point = PrimalDualPoint.of(given.risk, given.w, given.derivatives)
    fun, rounding = problem.objective(point), kink_rounding(problem, point)
    target = tol * _scale(problem, point, fun) if tol else 0.0
    if tol:  # a decrease that is lost in rounding leaves nothing to take a part of
        whole = max(abs(problem.null_value), problem.baseline)
        target = max(
            target, 10 * rounding if whole < 1e3 * rounding else min(10 * rounding, tol * whole)
        )
    under = _profiled(point.augmented)
    relaxed = replace(problem, risk=under.risk)
    least = relaxed.objective(under)
    excess = max(fun - least, 0.0) + rounding
    found = _bound(relaxed, under, least, abs(target - excess), 0.0, thorough)
    gap = min(excess + found.gap, above_infimum(point) + problem.penalty.value(point.x) + rounding)
    gap = float(gap) if gap == gap else math.inf
    met = gap <= target < math.inf and found.separating is None
    return Certificate(
        point, point.w, fun, gap, target, rounding, met, found.newton, separating=found.separating
    )


def is_worse(problem: Problem, found: Certificate) -> bool:
    """Whether the point is worse than the null model, by more than rounding."""
    if not problem.risk.traits.has_value:
        return False
    null = problem.null_value
    return not found.fun <= null + found.target + 1e-12 * abs(null)


def _profiled(point: Point) -> Point:
    risk = point.risk
    if not risk.columns.fit_intercept:
        return point
    if largest(point.intercept_gradient[0]) <= risk.noise * math.sqrt(point.size) < math.inf:
        return point
    return profile_intercept(point)


def _scale(problem: Problem, point: Point, fun: float) -> float:
    """What tol is a part of: the decrease from the null model, or from a constant if that is less.

    So a column of ones gives the accuracy that an intercept does. A model that cannot beat the
    constant is held to a part of Pearson's dispersion, which is on the scale of its own residuals.
    """
    decrease, constant = _least_decrease(problem, point, fun), problem.constant
    if constant is None:
        return decrease
    has_value = problem.risk.traits.has_value
    gained = constant.value - fun if has_value else _decrease_by_slopes(problem, point, constant)
    if gained < decrease / 2:
        curvature = point.intercept_hessian.trace()
        gained = max(gained, point.size / curvature / 100) if curvature > 0 else decrease
    return float(gained) if gained < decrease else decrease


def _least_decrease(problem: Problem, point: Point, fun: float) -> float:
    """A lower bound on g(null) - g*, or the rounding error of g(null) if that is larger."""
    if problem.risk.traits.has_value:
        null = problem.null_value
        decrease, rounding = null - fun - 4 * EPS * abs(null), EPS * abs(null)
        if decrease > 1e3 * rounding:
            return decrease
    else:
        rounding = EPS * point.size
    if not (problem.null.x - point.x).any():
        return rounding
    return max(_decrease_by_slopes(problem, point, problem.null), rounding)


def _decrease_by_slopes(problem: Problem, point: Point, start: Point) -> float:
    """On the way back the slope only rises, so over each half g gains at least half its first."""
    line = Line(problem, point, start.w - point.w)
    return (line.first_slope + line.slope(0.5)) / 2


def _allow_for_optimal_null(problem: Problem, found: Certificate, tol: float, floor: float) -> None:
    """An optimal null model leaves no decrease to take a part of, so rounding sets the target."""
    if problem.risk.traits.has_value:
        size, whole = abs(found.fun), max(abs(problem.null_value), problem.baseline)
    else:
        size, whole = found.point.size, max(problem.null.size, problem.baseline)
    if tol and found.target <= 1e3 * tol * EPS * whole:
        is_lost = found.target <= 1e3 * tol * EPS * size  # in the rounding of the objective itself
        rounding = max(100 * floor, EPS * size / 2 * is_lost)
        found.target = max(found.target, min(rounding, tol * whole))
    # The null model may fit exactly: to within three roundings of y, whose square is about 10.
    # Only its own rounding counts then, since a wild x has more.
    if tol and whole <= 100 * floor:
        own = rounding_floor(problem, problem.null.w)
        found.target = max(found.target, 100 * own * (whole <= 10 * own))


def _try_newton_point(problem: Problem, found: Certificate, tol: float, thorough: bool) -> None:
    risk, diverges = problem.risk, may_diverge(problem)
    if found.met and not diverges and (risk.n <= risk.p or not risk.traits.least_squares):
        return  # the loss is at its least. Least squares goes on, for the digits of `polish`
    point = found.point = found.point.from_rows()
    try:
        bound = found.newton = newton_bound(problem, point, found.target, thorough)
    except TooLargeError:
        bound = found.newton = NewtonBound()
    gap = widened(bound.gap, found.rounding)
    found.gap = min(found.gap, gap)
    _allow_for_optimal_null(problem, found, tol, bound.rounding + found.rounding)
    found.met = found.gap <= found.target
    if diverges:  # only the dual point shows that a minimiser exists
        found.met = gap <= found.target and not bound.moves_far
    if not (found.met or bound.whole) and problem.penalty.any_unconstrained:
        _test_gradient(problem, found, tol)
        found.met &= bound.decrease + bound.rounding + found.rounding <= found.target
        found.met &= not (diverges and bound.moves_far)
    exists = bound.whole and (found.met or (gap < math.inf and not bound.moves_far))
    if diverges and (bound.has_flat_rows or not exists):
        try:
            found.separating = separating_columns(problem, point, bound.step)
        except TooLargeError:
            found.met = False
        found.met &= found.separating is None


def gradient_target(problem: Problem, tol: float) -> float:
    """The estimated gap at a gradient `tol` times the null model's, or at one lost in rounding."""
    if not tol:
        return 0.0
    null = problem.reference
    rounding = (10 * EPS) ** 2 * problem.risk.p * null.size / (2 * problem.typical_curvature)
    return max(tol**2 * estimate_at(problem, null), rounding)


def _test_gradient(problem: Problem, found: Certificate, tol: float) -> None:
    found.gradient_test = estimate_at(problem, found.point), gradient_target(problem, tol)
    found.met = found.gradient_test[0] <= found.gradient_test[1]


def polish(problem: Problem, found: Certificate, tol: float) -> Certificate:
    """The certificate after one more step, if that is better.

    For least squares it is the Newton step, as in iterative refinement. Otherwise it is steepest
    descent: the gradient's gap overstates an error in the direction of most curvature, and that
    step removes just that.
    """
    risk, point = problem.risk, found.point
    if (bound := found.newton) is not None and bound.step is not None:
        if bound.least_curvature >= 1e-3:  # the step is sure to go down, so the old gap still holds
            return replace(found, w=point.w + bound.step, fun=max(found.fun - bound.decrease, 0.0))
        # Large residuals leave rounding in the gradient, which flat directions magnify.
        noisy = point.size > 1e8 * bound.least_curvature**2 * (problem.null_value - found.fun)
        step = refined_step(problem, point) if noisy else bound.step
        moved = certify(problem, risk.evaluate(point.w + step), tol, thorough=True)
        return moved if moved.met else found
    step = np.zeros_like(point.w)
    step[:-1] = -problem.penalty.min_subgradient(point.x, point.reduced_gradient)
    step[-1] = -column_dots(risk.columns.means, step[:-1])
    t = Line(problem, point, step).minimum(limit=1 / problem.penalty.l2, accuracy=0.01)
    moved = certify(problem, risk.evaluate(point.w + t * step), tol)
    return min(found, moved, key=lambda one: one.gap)
