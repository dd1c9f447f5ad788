"""The options that say how to solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._cached import cached_property
from sagopt._input.numbers import as_array, is_missing, refuse_missing
from sagopt._input.scalars import check_count, check_flag, check_name, check_number
from sagopt._state import State
from sagopt._threads.cores import usable_cores

METHODS = ("auto", "sag", "saga", "point-saga", "incremental-newton", "newton")
STEPS = ("auto", "line-search", "1/L", "2/(L+n*mu)", "1/(16*L)", "1/(2*n*L)", "1/(2*n*mu)")
SAMPLINGS = ("auto", "uniform", "cyclic", "importance")


@dataclass(frozen=True)
class Options:
    method: str
    step: str | float
    sampling: str  # "replay" when `replay` is given
    replay: Array | None
    average: str
    batch_size: int
    seed: int
    state: State | None
    tol: float
    max_passes: int
    callback: Callable[..., Any] | None
    history: bool
    progress: bool
    covariance: str | None
    clusters: Array | None  # each row's number of a cluster
    fits: int = 1  # the penalties of the path that this fit belongs to

    @cached_property
    def row_options(self) -> list[str]:
        """The options set by the caller that only SAG and SAGA can honour."""
        defaults = {"step": "auto", "sampling": "auto", "average": "seen", "batch_size": 1}
        return [name for name, default in defaults.items() if getattr(self, name) != default]


def check_options(
    *,
    method: Any = "auto",
    step: Any = "auto",
    sampling: Any = "auto",
    average: Any = "seen",
    batch_size: Any = 1,
    state: Any = None,
    tol: Any = 1e-8,
    max_passes: Any = 1000,
    rng: Any = None,
    callback: Any = None,
    history: Any = False,
    progress: Any = False,
    covariance: Any = None,
    clusters: Any = None,
) -> Options:
    if isinstance(step, str):
        check_name(step, "step", STEPS, "a number")
    else:
        step = check_number(step, "step", positive=True)
    replay = None
    if isinstance(sampling, str):
        check_name(sampling, "sampling", SAMPLINGS, "an array of row numbers")
    else:
        sampling, replay = "replay", _check_replay(sampling)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, not {callback!r}.")
    if state is not None and not isinstance(state, State):
        raise TypeError(
            f"state must be a result's `state` or come from State.load, not {type(state).__name__}."
        )
    if covariance is not None:
        check_name(covariance, "covariance", ("model", "robust"), "None")
    options = Options(
        method=check_name(method, "method", METHODS),
        step=step,
        sampling=sampling,
        replay=replay,
        average=check_name(average, "average", ("seen", "all")),
        batch_size=check_count(batch_size, "batch_size"),
        seed=_draw_seed(rng) if state is None else state._header["seed"],
        state=state,
        tol=check_number(tol, "tol"),
        max_passes=check_count(max_passes, "max_passes"),
        callback=callback,
        history=check_flag(history, "history"),
        progress=check_flag(progress, "progress"),
        covariance=covariance,
        clusters=_check_clusters(clusters, covariance),
    )
    if options.row_options and method not in ("auto", "sag", "saga"):
        raise ValueError(
            f"method={method!r} chooses its own steps and rows, so it cannot honour "
            f"{' or '.join(options.row_options)}. Leave that out, or use method='sag' or 'saga'."
        )
    return options


def _check_clusters(clusters: Any, covariance: str | None) -> Array | None:
    if clusters is None:
        return None
    if covariance != "robust":
        raise ValueError(f"clusters needs covariance='robust', not {covariance!r}.")
    labels = as_array(clusters, "clusters")
    if labels.shape[1:] not in [(), (1,)] or not labels.ndim:
        raise ValueError(
            f"clusters has shape {labels.shape}, but must have one label for each row."
        )
    numbers: dict[Any, int] = {}
    codes = np.array([numbers.setdefault(label, len(numbers)) for label in labels.ravel().tolist()])
    if missing := [number for label, number in numbers.items() if is_missing(label)]:
        raise refuse_missing("clusters", "a missing value", f"row {np.argmax(codes == missing[0])}")
    return codes


def _draw_seed(rng: Any) -> int:
    try:
        if isinstance(rng, np.random.RandomState):
            return int(rng.randint(2**63, dtype=np.uint64))
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, an integer >= 0 or a numpy.random.Generator, not {rng!r}."
        ) from error


def _check_replay(sampling: Any) -> Array:
    rows = as_array(sampling, "sampling")
    if rows.ndim != 1 or rows.size == 0 or rows.dtype.kind not in "iu":
        raise ValueError(
            f"sampling must be one of {', '.join(map(repr, SAMPLINGS))}, or a non-empty vector of "
            f"integer row numbers. It has shape {rows.shape} and type {rows.dtype}."
        )
    return rows.astype(np.int64)  # a copy, so that a callback cannot change it once checked


def check_replay_range(options: Options, limit: int, unit: str = "row") -> None:
    rows = options.replay
    if rows is not None and not 0 <= rows.min() <= rows.max() < limit:
        at = int(np.argmax((rows < 0) | (rows >= limit)))
        raise ValueError(
            f"sampling[{at}] is {rows[at]}, which is out of range. Use {unit} numbers from 0 to "
            f"{limit - 1}."
        )


def check_threads(n_threads: Any) -> int:
    return usable_cores() if n_threads is None else check_count(n_threads, "n_threads")
