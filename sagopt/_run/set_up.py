"""From the caller's arguments to a `Problem`, for data in memory or in Dask chunks."""

from dataclasses import replace
from typing import Any

from sagopt._input.options import Options, check_threads
from sagopt._input.penalty import check_shape_of_penalty
from sagopt._input.problem import check_risk
from sagopt._input.scalars import check_number
from sagopt._penalty.elastic_net import ElasticNet
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk
from sagopt._run.null_model import with_null_model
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
    return with_null_model(risk, penalty, layout)
