"""The pass loop that every method runs under."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._extras import require
from sagopt._input.options import Options
from sagopt._methods.base import Solver
from sagopt._problem.certificate import Certificate, certify, is_worse, polish
from sagopt._problem.objective import Objective
from sagopt._result import ConvergenceWarning, Result, Status, held_warnings
from sagopt._run.audit import amend, is_hopeless
from sagopt._run.report import describe
from sagopt._run.resume import capture
from sagopt._run.stopping import Stopping

_FAILURES = (Status.DIVERGED, Status.NO_MINIMIZER, Status.STALLED)


def run(solver: Solver, started: float) -> tuple[Result, Solver]:
    """Run passes until the run ends. Returns the result, and the solver that finished."""
    objective, options = solver.objective, solver.options
    # A replay, or tol=0, asks for the method's own iterate after a set amount of work.
    may_stop = options.tol > 0 and options.replay is None
    stopping = Stopping(solver, options.tol)
    history = _History(started) if options.history else None
    status, nit, start = None, 0, solver.w
    hopeless = may_stop and is_hopeless(objective)

    def check(thorough: bool) -> Certificate:
        settle = may_stop and not solver.diverged
        asked: dict[str, Any] = {"known": solver.sweep, "settle": settle, "thorough": thorough}
        found = certify(objective, solver.w, options.tol, **asked)
        if settle and stopping.should_polish(solver, found):
            return polish(objective, found, options.tol)
        return found

    with _progress_bar(options) as show:
        while status is None:
            solver = solver.successor()
            before, certificate = solver.w, None
            solver.run_pass()
            solver.passes += 1
            nit += 1
            if solver.diverged:
                status = Status.DIVERGED
            elif hopeless:
                status = Status.STALLED
            elif may_stop and stopping.is_due(solver):
                certificate = check(stopping.is_thorough(solver))
                status = stopping.verdict(solver, certificate, before, nit == options.max_passes)
            if history is not None:
                history.record(solver, solver.w if certificate is None else certificate.w)
            show(solver)
            if _callback_stops(solver, nit) and status is None:
                status = Status.STOPPED
            if status is None and solver.rows_ended:
                status = Status.ROWS_ENDED
            if status is None and nit == options.max_passes and options.replay is None:
                status = Status.MAX_PASSES

    if certificate is None:
        certificate = check(False)
    if status == Status.MAX_PASSES and may_stop and _may_be_done(objective, before, certificate):
        certificate = check(True)
    if options.tol > 0 and status in (Status.MAX_PASSES, Status.STOPPED, Status.ROWS_ENDED):
        verdict = stopping.verdict(solver, certificate, before, True)
        status = status if verdict is None else verdict
    ran_out = status in (Status.MAX_PASSES, Status.ROWS_ENDED) and options.tol
    # A first pass at the method's own step only fills its table, and may well go uphill.
    judged = solver.passes > 1 or options.step != "auto"
    if ran_out and (
        solver.has_blown_up() or (judged and _went_uphill(objective, start, certificate))
    ):
        status = Status.DIVERGED
    result = _result(status, solver, certificate, nit)
    result.history = None if history is None else history.arrays()
    amend(result, objective, certificate.w)
    if result.status in _FAILURES or (result.status == Status.MAX_PASSES and options.tol > 0):
        if (held := held_warnings.get()) is None:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=_callers_level())
        else:
            held.append(result.message)
    solver.w, solver.sweep = certificate.w, certificate.sweep  # a path goes on from here
    return result, solver


def accept(solver: Solver, proven: Certificate | None) -> Result | None:
    """The result for a solver that needs no pass, if its point can be proven as it stands."""
    found = proven or certify(solver.objective, solver.w, solver.options.tol, known=solver.sweep)
    return _result(Status.CONVERGED, solver, found, 1) if found.met else None


def _result(status: Status, solver: Solver, found: Certificate, nit: int) -> Result:
    objective = solver.objective
    return Result(
        message=describe(status, solver, found, nit),
        success=status == Status.CONVERGED,
        status=status,
        method=solver.method,
        fun=found.fun,
        gap=found.gap,
        **objective.present(found.w),
        classes=objective.classes,
        nit=nit,
        n_passes=objective.n_passes,
        history=None,
        state=capture(solver, goes_on=objective.fits > 1),
    )


def _may_be_done(objective: Objective, before: Array, found: Certificate) -> bool:
    """Whether the last pass gained so little that only a better proof may be missing."""
    gain = objective.total(before, objective.mean_loss(before)) - found.fun
    return not (found.met or abs(gain) > found.target)


def _went_uphill(objective: Objective, start: Array, found: Certificate) -> bool:
    """Whether the run ended above its start and, as a good start may be jostled, the null too."""
    return is_worse(objective, found) and not found.fun <= objective.total(
        start, objective.mean_loss(start)
    )


def _callback_stops(solver: Solver, nit: int) -> bool:
    objective, callback = solver.objective, solver.options.callback
    if callback is None:
        return False
    so_far = objective.present(solver.w)
    try:
        callback(Result(**so_far, nit=nit, n_passes=objective.n_passes, state=capture(solver)))
    except StopIteration:
        return True
    return False


class _History:
    """The objective after each pass. The cost of measuring it is left out of both clocks."""

    def __init__(self, started: float) -> None:
        self.started = started
        self.entries: list[tuple[float, float, float]] = []

    def record(self, solver: Solver, w: Array) -> None:
        objective, now = solver.objective, perf_counter()
        known = solver.sweep is not None and solver.sweep.w is w
        loss = solver.sweep.value if solver.sweep and known else objective.mean_loss(w)
        self.entries.append((objective.n_passes, objective.total(w, loss), now - self.started))
        self.started += perf_counter() - now

    def arrays(self) -> Result:
        passes, objective, seconds = np.array(self.entries).T.copy()
        return Result(passes=passes, objective=objective, seconds=seconds)


@contextmanager
def _progress_bar(options: Options) -> Iterator[Callable[[Solver], None]]:
    if not options.progress:
        yield lambda solver: None
        return
    total = options.max_passes if options.replay is None else None
    with require("tqdm.auto", "progress").tqdm(total=total, unit="pass") as bar:

        def show(solver: Solver) -> None:
            bar.set_description(solver.method, refresh=False)
            if math.isfinite(solver.estimate):
                bar.set_postfix_str(f"error about {solver.estimate:.1e}", refresh=False)
            bar.update()

        yield show


def _callers_level() -> int:
    """The `stacklevel` at which a warning points to the first line outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: Any = sys._getframe(1)
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
