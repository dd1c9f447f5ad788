"""The pass loop that every method runs under."""

import math
import os
import sys
import warnings
from time import perf_counter
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._certify.certificate import Certificate, certify, is_worse, polish
from sagopt._inference.covariance import add_covariance, check_covariance
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Point
from sagopt._progress import progress_bar
from sagopt._result import ConvergenceWarning, Result, Status, held_warnings
from sagopt._run.audit import amend, is_hopeless, missed_level
from sagopt._run.policy import Run, advance
from sagopt._run.report import describe
from sagopt._run.resume import capture
from sagopt._run.stopping import Stopping
from sagopt._solvers.base import Outcome

_FAILURES = (Status.DIVERGED, Status.NO_MINIMIZER, Status.STALLED)


def finish(run: Run, started: float) -> tuple[Result, Point]:
    """Take steps until the run ends. Returns the result, and the point that it reports."""
    problem, options = run.solver.problem, run.solver.options
    check_covariance(problem, options)
    # A replay, or tol=0, asks for the method's own iterate after a set amount of work.
    may_stop = options.tol > 0 and options.replay is None
    status, nit, start = None, 0, run.state.w
    stopping = Stopping(problem, options.tol, start)
    history = _History(problem, started) if options.history else None
    hopeless = may_stop and is_hopeless(problem)

    def check(thorough: bool) -> Certificate:
        profile = may_stop and run.outcome != Outcome.DIVERGED
        found = certify(problem, _point(run), options.tol, profile=profile, thorough=thorough)
        if profile and stopping.should_polish(run, found):
            return polish(problem, found, options.tol)
        return found

    most = options.max_passes if options.replay is None else None
    with progress_bar(options.progress, most, "pass") as bar:
        while status is None:
            before, found = run.state.w, None
            for point in (problem.null, problem.constant):
                if point is not None and point is not run.state.point:
                    point.release_rows()
            advance(run)
            nit += 1
            if run.outcome == Outcome.DIVERGED:
                status = Status.DIVERGED
            elif hopeless:
                status = Status.STALLED
            elif may_stop and stopping.is_due(run):
                found = check(stopping.is_thorough())
                status = stopping.verdict(run, found, before, nit == options.max_passes)
            if history is not None:
                history.record(run, found)
            if options.progress:
                _show(run, bar)
            if _callback_stops(run, nit) and status is None:
                status = Status.STOPPED
            if status is None and run.solver.rows_ended:
                status = Status.ROWS_ENDED
            if status is None and nit == options.max_passes and options.replay is None:
                status = Status.MAX_PASSES

    found = found or check(False)
    if status == Status.MAX_PASSES and may_stop and _may_be_done(problem, before, found):
        found = check(True)
    if options.tol > 0 and status in (Status.MAX_PASSES, Status.STOPPED, Status.ROWS_ENDED):
        verdict = stopping.verdict(run, found, before, True)
        status = status if verdict is None else verdict
    if options.tol and status in (Status.MAX_PASSES, Status.ROWS_ENDED):
        status = Status.DIVERGED if _was_diverging(run, start, found) else status

    result = _result(status, run, found, nit)
    amend(result, problem, found.point)
    result["history"] = None if history is None else history.arrays(result.gap)
    result.message += (caveat := missed_level(problem, found.point) if result.success else "")
    if options.covariance:
        add_covariance(result, problem, found.point, options)
    ran_out = result.status == Status.MAX_PASSES and options.tol > 0
    if result.status in _FAILURES or ran_out or caveat:
        if (held := held_warnings.get()) is None:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=_callers_level())
        else:
            held.append(result.message)
    return result, found.point


def _point(run: Run) -> Point:
    return run.solver.point(run.state)


def _result(status: Status, run: Run, found: Certificate, nit: int) -> Result:
    problem = run.solver.problem
    return Result(
        message=describe(status, run.solver, found, nit),
        success=status == Status.CONVERGED,
        status=status,
        method=run.solver.method,
        fun=found.fun + problem.layout.constant(problem.penalty),
        gap=found.gap,
        **problem.layout.present(found.w),
        theta=found.point.theta,
        names=problem.layout.names,
        classes=problem.layout.classes,
        nit=nit,
        **problem.risk.work(),
        history=None,
        state=capture(run, goes_on=run.solver.options.fits > 1),
    )


def _may_be_done(problem: Problem, before: Array, found: Certificate) -> bool:
    """Whether the last pass gained so little that only a better proof may be missing."""
    if found.met:
        return False
    return not abs(problem.objective(problem.risk.evaluate(before)) - found.fun) > found.target


def _was_diverging(run: Run, start: Array, found: Certificate) -> bool:
    """Whether it blew up, or ended above its start and, as noise may spoil a good one, the null."""
    problem = run.solver.problem
    if run.solver.has_blown_up(run.state):
        return True
    # A first pass at the method's own step only fills its table, and may well go uphill.
    if run.state.passes <= 1 and run.solver.options.step == "auto":
        return False
    if not problem.risk.traits.smooth:  # so may any step, until the dual point is nearly right
        return False
    return is_worse(problem, found) and not found.fun <= problem.objective(
        problem.risk.evaluate(start)
    )


def _callback_stops(run: Run, nit: int) -> bool:
    problem, callback = run.solver.problem, run.solver.options.callback
    if callback is None:
        return False
    so_far = problem.layout.present(run.state.w)
    try:
        callback(Result(**so_far, nit=nit, **problem.risk.work(), state=capture(run)))
    except StopIteration:
        return True
    return False


class _History:
    """The objective after each pass. The cost of measuring it is left out of both clocks."""

    def __init__(self, problem: Problem, started: float) -> None:
        self.problem, self.started = problem, started
        self.entries: list[tuple[float, float, float, float]] = []

    def record(self, run: Run, found: Certificate | None) -> None:
        problem, now, passes = self.problem, perf_counter(), self.problem.risk.meter.passes
        value = problem.objective(_point(run)) if found is None else found.fun
        value += problem.layout.constant(problem.penalty)
        self.entries.append(
            (passes, value, now - self.started, math.nan if found is None else found.gap)
        )
        self.started += perf_counter() - now

    def arrays(self, last_gap: float) -> Result:
        passes, objective, seconds, gap = np.array(self.entries).T.copy()
        gap[-1 if last_gap < math.inf else 0 :] = last_gap  # a faulty loss voids them all
        return Result(passes=passes, objective=objective, seconds=seconds, gap=gap)


def _show(run: Run, bar: Any) -> None:
    bar.set_description(run.solver.method, refresh=False)
    if math.isfinite(run.state.estimate):
        bar.set_postfix_str(f"error about {run.state.estimate:.1e}", refresh=False)
    bar.update()


def _callers_level() -> int:
    """The `stacklevel` at which a warning points to the first line outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: Any = sys._getframe(1)
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
