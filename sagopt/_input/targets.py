"""Targets, weights and offsets."""

from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._input.numbers import (
    LARGEST,
    as_array,
    as_finite,
    is_missing,
    one_per_row,
    refuse_missing,
    refuse_value,
)
from sagopt.losses._contract import Loss

ROUNDING = 0.011  # of a sum of probabilities that were printed, or kept in half precision


def check_weights(sample_weight: Any, n: int, first_row: int = 0) -> Array | None:
    if sample_weight is None:
        return None
    weights = one_per_row(as_finite(sample_weight, "sample_weight", first_row), "sample_weight", n)
    if weights.min() < 0:
        row = int(np.argmax(weights < 0))
        raise ValueError(
            f"sample_weight is negative ({weights[row]:g}) at row {first_row + row}. Weights must "
            "be >= 0; use 0 to leave a row out."
        )
    return weights


def check_total_weight(total: float) -> float:
    if total == 0:
        raise ValueError("sample_weight is zero for every row. Give some row a positive weight.")
    if total < 1 / LARGEST:
        raise ValueError(f"sample_weight sums to {total:g}, which is too small. Rescale it.")
    return total


def check_offsets(offset: Any, n: int, K: int, first_row: int = 0) -> Array | None:
    if offset is None:
        return None
    offsets = as_finite(offset, "offset", first_row)
    if K == 1:
        return one_per_row(offsets, "offset", n)
    if offsets.shape != (n, K):
        raise ValueError(
            f"offset has shape {offsets.shape}, but the multinomial loss needs one entry for each "
            f"row and class: shape {(n, K)}."
        )
    return offsets


def check_numeric_targets(y: Any, n: int, first_row: int = 0, columns: int = 1) -> Array:
    targets = as_finite(y, "y", first_row)
    if columns == 1:
        return one_per_row(targets, "y", n)
    if targets.shape != (n, columns):
        raise ValueError(
            f"y has shape {targets.shape}, but X has {n} rows and the loss has target_columns = "
            f"{columns}. Give y the shape {(n, columns)}, for instance with np.column_stack."
        )
    return targets


def check_labels(y: Any, n: int, first_row: int = 0) -> Array:
    """Labels of any type, none of them missing."""
    labels = one_per_row(as_array(y, "y", first_row), "y", n)
    if labels.dtype.kind in "cV":
        held = "complex numbers" if labels.dtype.kind == "c" else "records"
        raise TypeError(f"y holds {held}. Labels must be real numbers or strings.")
    if labels.dtype.kind in "fmM" and not np.isfinite(labels).all():
        row = int(np.argmin(np.isfinite(labels)))
        value = labels[row] if labels.dtype.kind == "f" else np.nan
        raise refuse_value("y", value, f"row {first_row + row}")
    if labels.dtype.kind in "OT":  # T is NumPy's StringDType, which can hold missing values
        values = labels.tolist()
        if set(map(type, values)) == {str}:
            return np.array(values)
        for row, label in enumerate(values, first_row):
            if is_missing(label):
                raise refuse_missing("y", f"a missing value ({label})", f"row {row}")
            if isinstance(label, list | tuple | set | frozenset | dict | np.ndarray):
                raise TypeError(f"y has several labels at row {row}. Give each row one label.")
        if all(isinstance(label, int | float | np.number | np.bool_) for label in values):
            plain = np.array(values)
            return labels if plain.dtype.kind == "O" else check_labels(plain, n, first_row)
    return labels


def check_class_targets(y: Any, n: int, loss: Loss, first_row: int = 0) -> Array:
    """Labels or, for the multinomial loss, a line of class probabilities for each row."""
    y = as_array(y, "y", first_row)
    if not (loss.multinomial and y.ndim == 2 and y.shape[1] > 1):
        return check_labels(y, n, first_row)
    if len(y) != n:
        raise ValueError(f"y has {len(y)} rows of probabilities, but X has {n} rows.")
    y = as_finite(y, "y", first_row)
    sums = y.sum(axis=1)
    if (wrong := (y.min(axis=1) < 0) | (np.abs(sums - 1) > ROUNDING)).any():
        row = int(wrong.argmax())
        fault = f"holds {y[row].min():g}" if y[row].min() < 0 else f"sums to {sums[row]:g}"
        raise ValueError(
            f"y has a column for each class, so its rows must be probabilities that sum to 1. Row "
            f"{first_row + row} {fault}. Normalise the rows, or pass one label for each."
        )
    return y / sums[:, None]


def check_class_totals(totals: Array, fit_intercept: bool) -> None:
    if fit_intercept and not totals.all():
        raise ValueError(
            f"Column {totals.argmin()} of y gives its class no probability in any row with "
            "positive weight, so that class has no best intercept. Drop the column."
        )


def distinct_labels(labels: Array, weights: Array | None) -> Array:
    """The sorted labels of the rows that count. Columns of probabilities are numbered."""
    if labels.ndim == 2:
        return np.arange(labels.shape[1])
    if weights is not None:
        labels = labels[weights > 0]
    if labels.dtype.kind in "biuf" and labels.size:  # spare two classes a sort
        least, most = labels.min(), labels.max()
        if ((labels == least) | (labels == most)).all():
            return np.unique([least, most])
    try:
        return np.unique(labels)
    except TypeError as error:
        raise TypeError(
            "y mixes labels that cannot be sorted together. Make them all numbers or all strings."
        ) from error


def ranking(classes: Array, declared: list[Any] | None) -> Array:
    """The places of the sorted classes, in the `declared_order` if there is one."""
    if declared is None:
        return np.arange(len(classes))
    ranks = {label: rank for rank, label in enumerate(declared)}
    return np.argsort([ranks[label] for label in classes.tolist()])


def check_classes(classes: Array, loss: Loss, fit_intercept: bool) -> None:
    shown = ", ".join(map(repr, classes[:4].tolist())) + (", ..." if len(classes) > 4 else "")
    if len(classes) > 2 and loss.two_class:
        raise ValueError(
            f"y has {len(classes)} distinct labels ({shown}), but the loss {loss.name} is for two "
            "classes. Use loss='multinomial' for more, or a regression loss for numbers."
        )
    if len(classes) == 1 and (fit_intercept or not loss.two_class):
        remedy = ", or pass fit_intercept=False" * loss.two_class
        raise ValueError(
            f"y has a single class ({shown}) among the rows with positive weight, so there is no "
            f"best model. Include a second class{remedy}."
        )


def encode_labels(labels: Array, classes: Array, loss: Loss) -> Array:
    """-1 and +1 for a two-class loss, and otherwise class numbers. Probabilities pass."""
    if labels.ndim == 2:
        return labels
    if not loss.two_class:
        order = np.argsort(classes)
        # Only a row of zero weight can have a label beyond the last class.
        places = np.minimum(np.searchsorted(classes, labels, sorter=order), len(classes) - 1)
        return order[places].astype(np.float64)
    if len(classes) == 1 and classes.dtype.kind in "biuf" and classes[0] <= 0:
        return np.full(len(labels), -1.0)
    y = (labels == classes[-1]).astype(np.float64)
    y *= 2
    y -= 1
    return y


def let_loss_check(y: Array, loss: Loss) -> None:
    if check := getattr(loss.source, "check_targets", None):
        view = y.view()
        view.flags.writeable = False
        check(view)
