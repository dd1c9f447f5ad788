"""From a solver to a `State`, and back."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np

from sagopt._input.options import Options
from sagopt._methods.base import Solver
from sagopt._methods.newton.steps import best_step
from sagopt._problem.finite_sum import FiniteSum
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import Objective
from sagopt._state import State

# States of data in memory that Newton's method takes up from their point alone: those of solvers
# that only version 1 had, and those of a path that was solved ahead.
RETIRED = ("newton", "l-bfgs", "working-set")


def _identity(objective: Objective, options: Options) -> dict[str, Any]:
    # A finite sum stores one gradient for each batch, so its table belongs to one batch size.
    if isinstance(objective, FiniteSum):
        return objective.identity() | {"batch_size": options.batch_size}
    return objective.identity()


def capture(solver: Solver, goes_on: bool = True) -> State:
    """Unless the run or its path `goes_on`, the state can have the solver's own arrays."""
    header = {
        "solver": solver.name,
        "method": solver.method,
        "passes": solver.passes,
        "seed": solver.options.seed,
        "problem": _identity(solver.objective, solver.options),
    }
    keep = np.array if solver.overwrites and goes_on else np.asarray
    return State(header, {name: keep(attrgetter(name)(solver)) for name in solver.saved})


def restore(objective: Objective, options: Options, kinds: Mapping[str, type[Solver]]) -> Solver:
    """The solver that `options.state` was captured from, with arrays of its own."""
    assert options.state is not None
    header, arrays = options.state._header, options.state._arrays
    identity = _identity(objective, options)
    recorded = {"penalty_factor": 0, "bounds": 0} | header["problem"]  # version 1 had neither
    differing = [name for name in identity if recorded.get(name) != identity[name]]
    retired = header["solver"] in RETIRED and isinstance(objective, LinearProblem)
    if differing or not (retired or header["solver"] in kinds):
        raise ValueError(
            f"state comes from another problem: it differs in {', '.join(differing) or 'kind'}. "
            "Pass the same data and penalties, or start near the earlier solution with x0."
        )
    method = header["method"]
    # A run of incremental Newton may have handed over, and is resumed with the same options.
    fitting = {"auto", method} | ({"newton", "incremental-newton"} if retired else set())
    if header["solver"] in ("newton-hessian", "newton-careful"):
        fitting.add("incremental-newton")
    if options.method not in fitting or (options.row_options and method not in ("sag", "saga")):
        asked = ", ".join([f"method={options.method!r}", *options.row_options])
        raise ValueError(
            f"state comes from the method {method!r}, which does not go with {asked}. Pass the "
            "options of the earlier run, or start near its solution with x0."
        )

    kind = best_step(objective) if isinstance(objective, LinearProblem) and retired else None
    solver = (kind or kinds[header["solver"]])(objective, options)
    solver.passes = header["passes"]
    unusable = ValueError("state is damaged, or its run diverged. Start again without it.")
    for name in ("w",) if retired else solver.saved:
        if name in solver.added_later and name not in arrays:
            continue
        path, _, attribute = name.rpartition(".")
        owner = getattr(solver, path) if path else solver
        blank, stored = np.asarray(getattr(owner, attribute)), arrays.get(name)
        if stored is None or (stored.shape, stored.dtype.kind) != (blank.shape, blank.dtype.kind):
            raise unusable
        value = np.array(stored, blank.dtype, order="C")
        setattr(owner, attribute, value if value.ndim else value.item())
    if not (np.isfinite(solver.w).all() and solver.check_restored()):
        raise unusable
    if retired:
        solver.start(solver.w)
    return solver
