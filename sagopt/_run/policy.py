"""Every choice of method: which runs first, and which takes over. See docs/methods.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from sagopt._arrays import Array
from sagopt._input.options import Options
from sagopt._memory import TooLargeError
from sagopt._problem.local import LocalRisk
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk, Point
from sagopt._solvers import costs
from sagopt._solvers.base import Outcome, Solver
from sagopt._solvers.incremental_newton import IncrementalNewton
from sagopt._solvers.multipliers import Multipliers
from sagopt._solvers.point_saga import PointSaga
from sagopt._solvers.prox_newton import ProxNewton
from sagopt._solvers.ridges import Presolved
from sagopt._solvers.sag import Sag, Saga
from sagopt._solvers.subproblems.base import Subproblem
from sagopt._solvers.subproblems.cholesky import Cholesky
from sagopt._solvers.subproblems.lbfgs import Lbfgs
from sagopt._solvers.subproblems.newton_cg import NewtonCG
from sagopt._solvers.subproblems.rank_revealing import RankRevealing
from sagopt._solvers.subproblems.row_space import InRowSpace
from sagopt._solvers.subproblems.working_set import WorkingSet
from sagopt._solvers.sum_sag import SumSag

FIRST_WINDOW, WINDOW = 3, 10  # passes over which Point-SAGA is judged: single ones are erratic
SLOW = 40  # its passes for a whole run. Beyond that conjugate gradients were as quick

Kind = type[Solver[Any]] | type[Subproblem]  # a subproblem stands for Newton's method with it
KINDS: dict[str, Kind] = {
    kind.name: kind
    for kind in (
        *(Sag, Saga, PointSaga, IncrementalNewton, SumSag, Multipliers),
        *(Cholesky, InRowSpace, NewtonCG, WorkingSet, RankRevealing, Lbfgs),
    )
}


@dataclass
class Run:
    """A solver part of the way through a problem."""

    solver: Solver[Any]
    state: Any
    outcome: Outcome = Outcome.PROGRESS  # of the last step
    previous: str = ""  # the solver that handed over to this one


def build(kind: Kind, problem: Problem, options: Options) -> Solver[Any]:
    if kind is InRowSpace:
        return ProxNewton(InRowSpace(problem, options, _narrow_subproblem))
    if kind is Multipliers:
        return Multipliers(problem, options, minimize_smooth)
    if issubclass(kind, Subproblem):
        return ProxNewton(kind(problem, options))
    return kind(problem, options)


# The first choice.


def first_choice(problem: Problem, options: Options) -> Kind:
    risk, penalty = problem.risk, problem.penalty
    _refuse_unsuited(problem, options)
    if options.method == "newton" or risk.place or not risk.traits.separable:
        return newton_method(problem, options)
    assert isinstance(risk, LocalRisk)
    if options.method != "auto":
        return KINDS[options.method]
    if options.row_options:
        return Saga if penalty.l1 else Sag

    passes = subproblem_costs(problem, options)
    newton = min(passes, key=passes.__getitem__)
    # Point-SAGA calls the loss for one row at a time, which is slow unless it is compiled.
    row_by_row = penalty.is_smooth and not (penalty.options or risk.loss.holds_gil)
    rival = passes[newton] if risk.traits.smooth else min(passes[newton], costs.HARD)
    if row_by_row and costs.point_saga_passes(risk, penalty.l2) < rival:
        return PointSaga
    if not risk.traits.smooth:
        return Multipliers
    is_tall = risk.n >= 10 * (risk.p + 1) * risk.K
    return IncrementalNewton if newton is Cholesky and is_tall and options.fits == 1 else newton


def _refuse_unsuited(problem: Problem, options: Options) -> None:
    risk, shaping, method = problem.risk, problem.penalty.options, options.method
    asked = " or ".join([f"method={method!r}"] * (method != "auto") + options.row_options)
    suited = "newton" if risk.traits.smooth else "point-saga"
    if isinstance(risk, LinearRisk) and asked and (options.row_options or method != suited):
        subject = f"SAG, which {asked} selects," if method == "auto" else asked
        risk.loss.require_smooth_sum(subject, f"Use method='auto' or {suited!r}.")
    if shaping and (options.row_options or method in ("sag", "saga", "point-saga")):
        cure = "'newton' or 'auto'" if risk.traits.smooth else "'auto'"
        raise ValueError(
            f"{' and '.join(shaping)} cannot be used with {asked}. Use method={cure}, without the "
            "options of SAG."
        )


def newton_method(problem: Problem, options: Options, passes: float = 0) -> Kind:
    """With its best subproblem, or for a loss with a kink, inside the method of multipliers."""
    return best_subproblem(problem, options, passes) if problem.risk.traits.smooth else Multipliers


def subproblem_costs(problem: Problem, options: Options, passes: float = 0) -> dict[Kind, float]:
    """`passes` is what Point-SAGA takes, if that is known."""
    risk = problem.risk
    assert isinstance(risk, LocalRisk)
    others: dict[Kind, float] = {WorkingSet: costs.working_set_passes(options.fits)}
    if smooth := problem.penalty.is_smooth:
        cg = costs.cg_ratio(risk) * (passes or costs.point_saga_passes(risk, problem.penalty.l2))
        others = {InRowSpace: costs.row_space_passes(risk), NewtonCG: cg}
    cholesky = costs.cholesky_passes(risk, smooth, options.fits, min(others.values()))
    runs = 1 if risk.traits.smooth else costs.KINK
    return {kind: runs * cost for kind, cost in {Cholesky: cholesky, **others}.items()}


def best_subproblem(problem: Problem, options: Options, passes: float = 0) -> Kind:
    risk = problem.risk
    if not risk.place:
        found = subproblem_costs(problem, options, passes)
        return min(found, key=found.__getitem__)
    if risk.has_hessian:
        return Cholesky
    is_grouped = problem.penalty.groups is not None and not problem.penalty.is_smooth
    if options.method == "newton" or is_grouped:
        asked = "column_groups" if is_grouped else "method='newton'"
        cure = "Use fewer columns" if is_grouped else "Use method='auto', which runs L-BFGS"
        raise ValueError(
            f"A fit on {risk.place} cannot honour {asked} here: a Hessian of "
            f"{(risk.p + 1) * risk.K} coefficients is too large for each chunk to form and send. "
            f"{cure}, or bring the data into host memory."
        )
    return Lbfgs


def _narrow_subproblem(problem: Problem, options: Options) -> Subproblem:
    assert isinstance(problem.risk, LocalRisk)
    return (Cholesky if costs.cholesky_passes(problem.risk, True) < 500 else NewtonCG)(
        problem, options
    )


# The hand-overs.


def _has_failed(run: Run) -> bool:
    return run.outcome in (Outcome.STUCK, Outcome.UNSTABLE)


def _point_saga_is_beaten(run: Run) -> bool:
    """Whether it blew up, or at its recent rate ten digits cost more than a run of Newton's."""
    problem, options = run.solver.problem, run.solver.options
    if options.method != "auto" or problem.penalty.l1:  # then no working set would fit
        return False
    recent = run.state.least_estimates[-1 - WINDOW :]
    recent = recent[recent < math.inf]
    if len(recent) <= FIRST_WINDOW or not recent[-1] > 0:
        return _has_failed(run)
    cost = subproblem_costs(problem, options, SLOW)[best_subproblem(problem, options, costs.HARD)]
    if not problem.risk.traits.smooth and run.state.passes < cost / 3:
        return _has_failed(run)  # it gains in bursts, as rows settle on their kinks
    return math.log10(recent[0] / recent[-1]) * cost < 10 * (len(recent) - 1)


def _cholesky_is_due(run: Run) -> bool:
    """Once CG has cost what a factorisation would, changing to one at most doubles the time."""
    risk = run.solver.problem.risk
    assert isinstance(risk, LocalRisk)
    cost = costs.cholesky_passes(risk, True, run.solver.options.fits)
    return cost < (math.inf if _has_failed(run) else run.state.memory.passes)


def _row_space_is_due(run: Run) -> bool:
    risk = run.solver.problem.risk
    assert isinstance(risk, LocalRisk)
    if run.previous == InRowSpace.name or costs.cholesky_passes(risk, True) < math.inf:
        return False
    return costs.row_space_passes(risk) < run.state.memory.passes


def _needs_no_copy(run: Run) -> bool:
    problem = run.solver.problem
    is_free = run.solver.options.method == "auto" and not problem.penalty.options
    return is_free and problem.risk.traits.separable and run.outcome == Outcome.OUT_OF_MEMORY


class HandOver(NamedTuple):
    source: Kind
    when: Callable[[Run], bool]
    target: Kind | None  # None for `newton_method`


# The first that applies is taken. Each is judged from the run's state, so resuming is exact.
HAND_OVERS = (
    HandOver(PointSaga, _point_saga_is_beaten, None),
    HandOver(Presolved, _has_failed, None),
    HandOver(IncrementalNewton, _has_failed, Cholesky),
    HandOver(InRowSpace, _has_failed, NewtonCG),
    HandOver(NewtonCG, _cholesky_is_due, Cholesky),
    HandOver(NewtonCG, _row_space_is_due, InRowSpace),
    HandOver(WorkingSet, _needs_no_copy, PointSaga),
    *(
        HandOver(kind, _has_failed, RankRevealing)
        for kind in (Cholesky, NewtonCG, WorkingSet, Lbfgs)
    ),
)


def due_hand_over(run: Run) -> HandOver | None:
    name = run.solver.name
    return next((rule for rule in HAND_OVERS if rule.source.name == name and rule.when(run)), None)


def is_stalled(run: Run) -> bool:
    """Whether no method can do more."""
    return run.outcome == Outcome.STUCK and due_hand_over(run) is None


def advance(run: Run) -> None:
    """Hand over if that is due, and take one step."""
    if (rule := due_hand_over(run)) is not None:
        problem, options = run.solver.problem, run.solver.options
        point, passes = run.solver.point(run.state), run.state.passes
        run.previous, run.state = run.solver.name, None
        run.solver = build(
            rule.target or newton_method(problem, options, costs.HARD), problem, options
        )
        run.state = run.solver.take_over(point)
        run.state.passes = passes
    try:
        run.outcome = run.solver.step(run.state)
    except TooLargeError:
        run.outcome = Outcome.OUT_OF_MEMORY
        if due_hand_over(run) is None:
            raise
    run.state.passes += 1


def minimize_smooth(
    problem: Problem, options: Options, is_enough: Callable[[Point], bool]
) -> Point:
    """Newton's steps from the null point, until a point is good enough or progress ends."""
    options = replace(options, method="newton" if not problem.risk.place else "auto")
    run = begin(problem, options, None, best_subproblem(problem, options))
    for _ in range(100):
        advance(run)
        if is_stalled(run) or is_enough(run.solver.point(run.state)):
            break
    return run.solver.point(run.state)


def begin(problem: Problem, options: Options, w: Array | None, kind: Kind | None = None) -> Run:
    solver = build(kind or first_choice(problem, options), problem, options)
    return Run(solver, solver.init(w))
