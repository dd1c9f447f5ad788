"""From the caller's arguments to a `Problem`, for data in memory, on Dask or on a device."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sagopt._device.check import check_risk as check_device_risk
from sagopt._input.devices import device_of, require_beside
from sagopt._input.names import named
from sagopt._input.options import Options, check_threads
from sagopt._input.penalty import check_shape_of_penalty
from sagopt._input.problem import check_risk
from sagopt._input.scalars import check_flag, check_number
from sagopt._penalty.elastic_net import ElasticNet
from sagopt._penalty.group_lasso import GroupLasso
from sagopt._problem.problem import Layout, Problem
from sagopt._problem.risk import LinearRisk
from sagopt._problem.scales import column_scales
from sagopt._run.null_model import with_null_model
from sagopt._threads.pool import Pool
from sagopt.losses._registry import resolve


def is_chunked(X: Any) -> bool:
    # xarray and Pint objects have the first too, whatever they hold.
    return hasattr(X, "__dask_graph__") and hasattr(X, "npartitions")


def open_pool(X: Any, n_threads: Any, options: Options) -> Pool:
    """On Dask data it has the threads of one task, since Dask already runs one on each core."""
    X = named(X).X
    chunked = is_chunked(X)
    is_named = options.method not in ("auto", "newton")
    asked = [f"method={options.method!r}"] * is_named + options.row_options
    if asked and (chunked or device_of(X)):
        place, cure = ("Dask data", "with X.compute()") if chunked else ("a device", "on the host")
        raise ValueError(
            f"A fit on {place} cannot honour {' or '.join(asked)}: it takes each step from all the "
            "chunks of rows at once, by Newton's method or L-BFGS. Leave that out, or bring the "
            f"data into memory {cure}."
        )
    return Pool(check_threads(1 if chunked and n_threads is None else n_threads))


def set_up(
    X: Any,
    y: Any,
    loss: Any,
    *,
    l2: Any,
    l1: Any,
    penalty_factor: Any = None,
    bounds: Any = None,
    column_groups: Any = None,
    standardize: Any = False,
    **data: Any,
) -> Problem:
    """`data` has the other arguments of `check_risk`."""
    l2, l1 = None if l2 is None else check_number(l2, "l2"), check_number(l1, "l1")
    (X, names), standardize = named(X), check_flag(standardize, "standardize")
    require_beside(X, y=y, sample_weight=data["sample_weight"], offset=data["offset"])
    loss = resolve(loss)
    check: Callable[..., tuple[LinearRisk, Layout]] = check_risk
    if is_chunked(X):
        from sagopt._distributed.check import check_risk as check  # Dask is optional
    elif device_of(X):
        check = check_device_risk
    if loss.holds_gil and not is_chunked(X):
        data["pool"].count = 1
    risk, layout = check(X, y=y, loss=loss, **data)
    layout, p = replace(layout, names=names.columns if names else None), layout.x_shape[0]
    fields = check_shape_of_penalty(penalty_factor, bounds, column_groups, p, names)
    if standardize:
        fields["scales"] = np.ones((p, 1))
        fields["scales"][slice(None) if layout.kept is None else layout.kept] = column_scales(risk)
    kind = GroupLasso if "groups" in fields else ElasticNet
    penalty = kind(1 / layout.total_weight if l2 is None else l2, l1, **fields)
    if (kept := layout.kept) is not None:
        layout, penalty = replace(layout, given=penalty), penalty.take(kept)
    return with_null_model(risk, penalty, layout)
