"""Dask collections and penalties, assembled into a checked problem."""

from dataclasses import replace
from functools import partial
from typing import Any

from sagopt._distributed.objective import ChunkedProblem
from sagopt._distributed.parcel import Parcel
from sagopt._distributed.rounds import Rounds
from sagopt._distributed.survey import merge, survey
from sagopt._distributed.tasks import Setting, prepare
from sagopt._input import targets
from sagopt._input.scalars import check_count, check_flag, check_number
from sagopt._memory import require_memory
from sagopt._workers import Workers
from sagopt.losses._registry import resolve


def check_threads(n_threads: Any) -> int:
    """The threads of one task. Dask already runs a task on each core."""
    return 1 if n_threads is None else check_count(n_threads, "n_threads")


def check_problem(
    X: Any,
    y: Any,
    loss: Any,
    *,
    l2: Any,
    l1: Any,
    fit_intercept: Any,
    sample_weight: Any,
    offset: Any,
    workers: Workers,
) -> ChunkedProblem:
    """As for data in memory. Each task runs on as many threads as `workers` has."""
    loss = resolve(loss)
    l2 = None if l2 is None else check_number(l2, "l2")
    l1 = check_number(l1, "l1")
    fit_intercept = check_flag(fit_intercept, "fit_intercept")

    optional = {"sample_weight": sample_weight, "offset": offset}
    rounds = Rounds(X, {"y": y} | {name: v for name, v in optional.items() if v is not None})
    parcel = Parcel(loss)
    if rounds.client is not None:
        parcel.seal()  # so that a failure has our message rather than Dask's
    _require_room(rounds.p, 1)
    setting = Setting(parcel, rounds.p, fit_intercept, workers.count)
    found = rounds.ask("survey", partial(survey, setting), merge)
    if isinstance(found, Exception):
        raise found

    total = targets.check_total_weight(float(found["weight"]))
    classes = found.get("labels")
    if classes is not None:
        targets.check_classes(classes, loss, fit_intercept)
        _require_room(rounds.p, len(classes) if loss.multinomial else 1)
    rounds.hold(partial(prepare, setting), found["bytes"])
    setting = replace(setting, n=rounds.spans[-1].stop, total_weight=total, classes=classes)
    return ChunkedProblem(rounds, setting, loss, found, l2=1 / total if l2 is None else l2, l1=l1)


def _require_room(p: int, K: int) -> None:
    require_memory(
        8 * 40 * p * K,  # the solver's vectors, and their copy in the result's state
        f"A fit on Dask data with {p} columns" + (f" and {K} classes" if K > 1 else ""),
        "Drop the empty columns, or merge rare classes.",
    )
