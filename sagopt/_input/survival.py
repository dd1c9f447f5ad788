"""Censored times, as the Cox loss takes them."""

from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._input.numbers import as_array, as_finite
from sagopt._input.targets import check_labels, distinct_labels

_FORMS = (
    "The Cox loss needs y with the columns time, event and optionally stratum, or a record array "
    "with a boolean field for the event and one for the time, as in scikit-survival"
)


def check_survival(y: Any, n: int | None = None) -> tuple[Array, Array | None]:
    """The columns time, event and number of the stratum, and the strata's labels if y has any."""
    table = as_array(y, "y")
    if table.dtype.names and table.ndim == 1:
        columns = [table[name] for name in table.dtype.names]
        if len(columns) > 1 and columns[0].dtype.kind == "b":
            columns[:2] = columns[1::-1]
    else:
        columns = list(table.T) if table.ndim == 2 else []
    if len(columns) not in (2, 3):
        raise ValueError(f"{_FORMS}, but y has the shape {table.shape}.")
    if n is not None and len(table) != n:
        raise ValueError(f"y has {len(table)} rows, but X has {n}.")
    time, event = (
        as_finite(one, f"y's {name}") for one, name in zip(columns, ("time", "event"), strict=False)
    )
    if (negative := time < 0).any():
        row = int(negative.argmax())
        raise ValueError(
            f"y has a negative time ({time[row]:g}) at row {row}. Times must be >= 0, with "
            "censoring marked in the event column."
        )
    if (wrong := (event != 0) & (event != 1)).any():
        row = int(wrong.argmax())
        raise ValueError(
            f"y has the event {event[row]:g} at row {row}, but an event is 1, or 0 if the time is "
            "censored. The columns are time, then event."
        )
    strata = None
    numbers: Array = np.zeros(len(table))
    if len(columns) == 3:
        strata = distinct_labels(labels := check_labels(columns[2], len(table)), None)
        numbers = np.searchsorted(strata, labels)
    return np.column_stack([time, event, numbers]), strata
