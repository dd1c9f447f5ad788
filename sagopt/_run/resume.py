"""From a run to a `State`, and back. docs/checkpoints.md describes the format.

A solver's `members` are the format. Whatever else its state holds is saved under "tuning/", so that
this release continues exactly. Another release may ignore those entries, or do without them.
"""

from collections.abc import Iterator
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._input.options import Options
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Point
from sagopt._run.policy import KINDS, Kind, Run, best_subproblem, build
from sagopt._solvers.base import Outcome
from sagopt._solvers.subproblems.base import NewtonState, Subproblem
from sagopt._state import VERSION, State

TUNING = "tuning/"
# The tuning of the row methods in versions 1 and 2. Newton's methods go on from w alone.
_OLD_NAMES = {
    "estimate": "estimate",
    **{"L": "L", "caution": "step_scale", "waited": "idle_steps"},
    **{"first": "first_estimate", "best": "least_estimate", "recent": "least_estimates"},
    **{"boost": "step_scale", "ceiling": "largest_scale", "owed": "visits_due"},
    **{"curvatures": "curvatures", "move": "move", "cosine": "cosine"},
}


def capture(run: Run, goes_on: bool = True) -> State:
    """Unless the run or its path `goes_on`, the state can have the solver's own arrays."""
    solver, keep = run.solver, np.array if goes_on else np.asarray
    header = {
        "version": VERSION,
        "solver": solver.name,
        "method": solver.method,
        "passes": run.state.passes,
        "seed": solver.options.seed,
        "problem": solver.problem.identity(),
    }
    arrays = {name: keep(getattr(run.state, name)) for name in solver.members}
    # A path would otherwise keep a Hessian for each of its points.
    if solver.options.fits == 1 or not isinstance(run.state, NewtonState):
        header["tuning"] = {"outcome": run.outcome.name, "previous": run.previous}
        for name, owner, field in _tuning(run.state, ("passes", *solver.members), TUNING):
            if (value := getattr(owner, field)) is not None:
                arrays[name] = keep(value)
    return State(header, arrays)


def _tuning(owner: Any, besides: tuple[str, ...], prefix: str) -> Iterator[tuple[str, Any, str]]:
    """The name of each entry, with the object and the field that hold it."""
    for field, value in vars(owner).items():
        if is_dataclass(value):
            yield from _tuning(value, (), f"{prefix}{field}/")
        elif not isinstance(value, Point) and field not in besides:
            yield prefix + field, owner, field


def restore(problem: Problem, options: Options) -> Run:
    """The run that `options.state` was captured from, with arrays of its own."""
    assert options.state is not None
    header, arrays = options.state._header, options.state._arrays
    is_old = header.get("version", 2) < VERSION
    _require_same_problem(problem, header, is_old)
    kind = _kind(problem, options, header, is_old)
    solver = build(kind, problem, options)
    if is_old and len(solver.members) > 1:
        arrays = arrays | {TUNING + _OLD_NAMES[k]: v for k, v in arrays.items() if k in _OLD_NAMES}

    unusable = ValueError("state is damaged, or its run diverged. Start again without it.")
    state = solver.blank()
    for name in solver.members:
        if not _load(state, name, arrays.get(name)):
            raise unusable
    if not np.isfinite(state.w).all():
        raise unusable
    tuning = header.get("tuning")
    if not isinstance(tuning, dict) and len(solver.members) == 1:
        state = solver.init(state.w)
    for name, owner, field in _tuning(state, ("passes", *solver.members), TUNING):
        if name in arrays and not _load(owner, field, arrays[name]):
            raise unusable
    if not solver.is_valid(state):
        raise unusable
    state.passes, run = header["passes"], Run(solver, state)
    if isinstance(tuning, dict):
        run.outcome = Outcome.__members__.get(str(tuning.get("outcome")), Outcome.PROGRESS)
        run.previous = str(tuning.get("previous"))
    return run


def _load(owner: Any, field: str, stored: Array | None) -> bool:
    """Whether it has the shape and type of the blank. For a blank of None, `is_valid` must tell."""
    if stored is None:
        return False
    blank = getattr(owner, field)
    blank = np.zeros(stored.shape if stored.ndim else 1) if blank is None else np.asarray(blank)
    if (stored.shape, stored.dtype.kind) != (blank.shape, blank.dtype.kind):
        return False
    value = np.array(stored, blank.dtype, order="C")
    setattr(owner, field, value if value.ndim else value.item())
    return True


def _require_same_problem(problem: Problem, header: dict[str, Any], is_old: bool) -> None:
    if is_old and (given := problem.layout.given) is not None:  # they counted the empty columns too
        problem = replace(problem, penalty=given)
    identity = problem.identity()
    unset = "l1", "penalty_factor", "bounds", "standardize", "column_groups"  # in older states
    recorded = dict.fromkeys(unset, 0) | header["problem"]
    if isinstance(identity.get("X"), list) and not isinstance(recorded.get("X"), list):
        raise ValueError(
            "state comes from a fit in host memory, and cannot go on on a device. Start near the "
            "earlier solution with x0."
        )
    if problem.risk.has_matrix(recorded.get("X")):
        identity.pop("X", None)
    differing = [name for name in identity if recorded.get(name) != identity[name]]
    if differing or ("chunks" in recorded) != ("chunks" in identity):
        raise ValueError(
            f"state comes from another problem: it differs in {', '.join(differing) or 'kind'}. "
            "Pass the same data and penalties, or start near the earlier solution with x0."
        )


def _kind(problem: Problem, options: Options, header: dict[str, Any], is_old: bool) -> Kind:
    method, kind = header["method"], KINDS.get(header["solver"])
    is_newton = kind is None or issubclass(kind, Subproblem)
    # A run of incremental Newton may have handed over, and is resumed with the same options.
    fitting = {"auto", method} | ({"newton", "incremental-newton"} if is_newton else set())
    if options.method not in fitting or (options.row_options and method not in ("sag", "saga")):
        asked = ", ".join([f"method={options.method!r}", *options.row_options])
        raise ValueError(
            f"state comes from the method {method!r}, which does not go with {asked}. Pass the "
            "options of the earlier run, or start near its solution with x0."
        )
    return best_subproblem(problem, options) if kind is None or (is_old and is_newton) else kind
