"""Dask collections and a loss, assembled into a checked risk."""

from dataclasses import replace
from functools import partial
from typing import Any

from sagopt._distributed.parcel import Parcel
from sagopt._distributed.risk import ChunkedRisk
from sagopt._distributed.rounds import Rounds
from sagopt._distributed.survey import merge, survey
from sagopt._distributed.tasks import Setting, prepare
from sagopt._input import targets
from sagopt._input.scalars import check_flag
from sagopt._memory import require_memory
from sagopt._problem.problem import Layout
from sagopt._threads.pool import Pool
from sagopt.losses._contract import Loss


def check_risk(
    X: Any, *, y: Any, loss: Loss, fit_intercept: Any, sample_weight: Any, offset: Any, pool: Pool
) -> tuple[ChunkedRisk, Layout]:
    """As for data in memory. Each task runs on as many threads as the pool has."""
    fit_intercept = check_flag(fit_intercept, "fit_intercept")
    loss.require_smooth_sum("A fit on Dask data", "Bring the data into memory with X.compute().")

    optional = {"sample_weight": sample_weight, "offset": offset}
    rounds = Rounds(X, {"y": y} | {name: v for name, v in optional.items() if v is not None})
    parcel = Parcel(loss)
    if rounds.client is not None:
        parcel.seal()  # so that a failure has our message rather than Dask's
    _require_room(rounds.p, 1)
    setting = Setting(parcel, rounds.p, fit_intercept, pool.count)
    found = rounds.ask("survey", partial(survey, setting), merge)
    if isinstance(found, Exception):
        raise found

    total = targets.check_total_weight(float(found["weight"]))
    classes = found.get("labels")
    if classes is not None:
        targets.check_classes(classes, loss, fit_intercept)
        targets.check_class_totals(found["totals"], fit_intercept)
        _require_room(rounds.p, len(classes) if loss.multinomial else 1)
    rounds.hold(partial(prepare, setting), found["bytes"])
    setting = replace(setting, n=rounds.spans[-1].stop, total_weight=total, classes=classes)
    risk = ChunkedRisk(rounds, setting, loss, found)
    return risk, Layout((risk.p, risk.K) if loss.multinomial else (risk.p,), total, classes)


def _require_room(p: int, K: int) -> None:
    require_memory(
        8 * 40 * p * K,  # the solver's vectors, and their copy in the result's state
        f"A fit on Dask data with {p} columns" + (f" and {K} classes" if K > 1 else ""),
        "Drop the empty columns, or merge rare classes.",
    )
