"""Put the end of a run into words."""

import math
from typing import Any

from sagopt._arrays import EPS
from sagopt._certify.certificate import Certificate
from sagopt._certify.rounding import gradient_errors
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk
from sagopt._result import Status
from sagopt._solvers.base import Solver


def describe(status: Status, solver: Solver[Any], found: Certificate, nit: int) -> str:
    return _ending(status, solver, found, nit) + _dependence(solver.problem, found)


def _ending(status: Status, solver: Solver[Any], found: Certificate, nit: int) -> str:
    problem, options = solver.problem, solver.options
    standing = _standing(found)
    match status:
        case Status.CONVERGED:
            return f"Converged: {standing}."
        case Status.STOPPED:
            return f"Stopped by the callback: {standing}."
        case Status.ROWS_ENDED:
            return f"Ran every row in `sampling`: {standing}."
        case Status.DIVERGED:
            cure = "It does not suit this problem: use method='auto' with its default options."
            if options.step != "auto":
                cure = (
                    f"step={options.step!r} is too long for this problem: use a shorter one, or "
                    "step='auto'."
                )
            return f"Diverged after {nit} passes of {solver.method}, so x is not a solution. {cure}"
        case Status.NO_MINIMIZER:
            if found.separating is not None and not found.separating.size:
                return (
                    "No minimiser exists: the objective keeps falling as the intercept grows, as "
                    "it does when every count is zero or every proportion is one. Check y."
                )
            where = "x"
            if found.separating is not None:
                where += f" in {problem.layout.name(found.separating)}"
            is_partly = {"penalty_factor", "bounds"} & set(problem.penalty.options)
            cure = "Penalise or bound those columns" if is_partly else "Set l2 > 0"
            case = "as it does when classes are separable or a group has only zero counts"
            if isinstance(problem.risk, LinearRisk) and problem.risk.loss.cox:
                case = "a monotone likelihood, as when a group has no events or has all the first"
            cause = f"the objective keeps falling as {where} grows, {case}"
            return f"No minimiser exists: {cause}. {cure}."
        case Status.STALLED:
            cure = _rounding(problem, found) or " Raise tol or l2."
            if isinstance(problem.risk, LinearRisk) and problem.risk.loss.needs_audit:
                cure += " sagopt.check_loss can tell whether the loss is at fault."
            cause = "rounding error stops further progress"
            return f"Did not converge, because {cause}: {standing}.{cure}"
    if options.tol == 0:
        return f"Ran max_passes={nit} passes, as tol=0 asks. The gap is {found.gap:.2e}."
    remedies = ["raise max_passes", "loosen tol", "raise l2"]
    if solver.name != "sum" and (options.method != "auto" or options.row_options):
        remedies.insert(0, "use method='auto' with its default options")
    advice = f"You can {', or '.join(remedies)}.{_rounding(problem, found)}"
    return f"Did not converge in max_passes={nit} passes: {standing}. {advice}"


def _standing(found: Certificate) -> str:
    if found.gradient_test is None and found.gap == math.inf:
        return "nothing is proven, since no bound on the gap was found"
    if found.gradient_test is None or (found.met and found.gap <= found.target):
        return f"the gap is {found.gap:.2e} and tol asks for {found.target:.2e}"
    size, wanted = map(math.sqrt, found.gradient_test)
    return (
        "nothing is proven, since with l2 = 0 this problem allows only a test on the gradient. Its "
        f"scaled norm is {size:.2e} and tol asks for {wanted:.2e}"
    )


def _dependence(problem: Problem, found: Certificate) -> str:
    if found.newton is None or not found.newton.dependent.size or found.newton.rounding == math.inf:
        return ""
    return (
        f" In {problem.layout.name(found.newton.dependent)}, a dependence that holds up to the "
        "rounding of the entries was taken as exact."
    )


def _rounding(problem: Problem, found: Certificate) -> str:
    """The columns that float64 fails on, if some do, and the cure."""
    if not isinstance(problem.risk, LinearRisk):
        return ""
    if found.newton is not None and found.newton.doubtful.size:
        return (
            f" float64 cannot tell {problem.layout.name(found.newton.doubtful)} from a combination "
            "of one another and a constant. Centre and scale the variables before you take powers "
            "or products of them, or drop one of these columns, or raise l2."
        )
    penalty = problem.penalty
    if penalty.l1 and not penalty.l2:
        lasso = penalty.lasso
        if (lost := (gradient_errors(found.point) > lasso) & (lasso > 0)).any():
            return (
                f" In {problem.layout.name(lost.nonzero()[0])}, l1 is less than the gradient's "
                "rounding error. Centre and scale those columns, or raise l1."
            )
    if not found.rounding > found.target / 10 > 0:
        return ""
    terms = (problem.risk.columns.mean_squares * found.w[:-1] ** 2).sum(axis=1)
    costly = EPS**2 * problem.typical_curvature * terms > found.rounding / (10 * problem.risk.p)
    if not costly.any():
        return (
            " The predictions are too large for float64. Subtract a constant from y, or raise tol."
        )
    return (
        " The predictions are small differences of huge terms in "
        f"{problem.layout.name(costly.nonzero()[0])}, which float64 cannot hold. Centre or drop "
        "those columns, or raise tol."
    )
