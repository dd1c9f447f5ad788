"""From the caller's arguments to a `Problem`, for data in memory or in Dask chunks."""

from dataclasses import replace
from typing import Any

import numpy as np

from sagopt._arrays import column_dots
from sagopt._input.options import Options, check_options, check_threads
from sagopt._input.penalty import check_shape_of_penalty
from sagopt._input.problem import check_risk
from sagopt._input.scalars import check_number
from sagopt._penalty.elastic_net import ElasticNet
from sagopt._problem.intercept import profile_intercept
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk
from sagopt._run.policy import advance, begin, best_subproblem, is_stalled
from sagopt._solvers.base import Outcome
from sagopt._threads.pool import Pool


def is_chunked(X: Any) -> bool:
    # xarray and Pint objects have the first too, whatever they hold.
    return hasattr(X, "__dask_graph__") and hasattr(X, "npartitions")


def open_pool(X: Any, n_threads: Any, options: Options) -> Pool:
    """On Dask data it has the threads of one task, since Dask already runs one on each core."""
    if not is_chunked(X):
        return Pool(check_threads(n_threads))
    named = options.method not in ("auto", "newton")
    if asked := [f"method={options.method!r}"] * named + options.row_options:
        raise ValueError(
            f"A fit on Dask data cannot honour {' or '.join(asked)}: it takes each step from all "
            "the chunks at once, by Newton's method or L-BFGS. Leave that out, or bring the data "
            "into memory with X.compute()."
        )
    return Pool(check_threads(1 if n_threads is None else n_threads))


def set_up(
    X: Any, y: Any, loss: Any, *, l2: Any, l1: Any, penalty_factor: Any, bounds: Any, **data: Any
) -> Problem:
    """`data` has the other arguments of `check_risk`."""
    l2, l1 = None if l2 is None else check_number(l2, "l2"), check_number(l1, "l1")
    risk: LinearRisk
    if is_chunked(X):
        from sagopt._distributed import check  # Dask is optional

        risk, layout = check.check_risk(X, y, loss, **data)
    else:
        risk, layout = check_risk(X, y, loss, **data)
    fields = check_shape_of_penalty(penalty_factor, bounds, layout.x_shape[0])
    penalty = ElasticNet(1 / layout.total_weight if l2 is None else l2, l1, **fields)
    if (kept := layout.kept) is not None:
        layout, penalty = replace(layout, given=penalty), penalty.take(kept)

    w, constant = risk.zeros(), risk.zeros()
    w[:-1], constant[-1] = penalty.project(w[:-1]), risk.guess_intercept()
    if risk.columns.fit_intercept:
        w[-1] = constant[-1]
        w[-1] -= 0.0 if penalty.allows_zero else column_dots(risk.columns.means, w[:-1])
    problem = Problem(risk, penalty, profile_intercept(risk.evaluate(w, risk.first_radius)), layout)
    if (w != constant).any():
        problem = replace(problem, constant=risk.evaluate(constant))
    return _fit_unpenalised(problem, penalty) if np.any(penalty.factors == 0) else problem


def _fit_unpenalised(problem: Problem, penalty: ElasticNet) -> Problem:
    """The problem whose null model fits the unpenalised columns, with the others held by bounds."""
    null, free = problem.null, penalty.factors == 0
    ends = (np.where(free, end, null.x[:, :1]) for end in (penalty.lower, penalty.upper))
    held = replace(problem, penalty=ElasticNet(0, 0, 1.0, *ends))
    options = check_options(tol=0, rng=0)
    run = begin(held, options, None, best_subproblem(held, options))
    for _ in range(100):  # to rounding, unless these columns alone separate the data
        advance(run)
        is_idle = run.outcome == Outcome.NO_PROGRESS and not run.state.ill_conditioned
        if is_idle or is_stalled(run):
            break
    fitted = profile_intercept(problem.risk.evaluate(run.state.w, run.state.damping.radius))
    baseline = abs(null.value) if problem.risk.traits.has_value else null.size
    return replace(problem, null=fitted, baseline=baseline)
