"""Class labels: counting, weighting and encoding them, a chunk at a time."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets

from sagopt._arrays import Array
from sagopt._input.scalars import check_number
from sagopt._input.targets import check_labels, check_total_weight, check_weights, distinct_labels
from sagopt.estimators._chunks import map_rows, summarize


def weigh_classes(y: Any, weights: Any, class_weight: Any) -> tuple[Array, Array]:
    """The sorted labels that have any weight, and the factor that `class_weight` gives each."""
    if not len(y):
        raise ValueError("y is empty. Give it at least one row of each class.")
    classes, totals = _totals(y, weights)
    check_total_weight(totals.sum())
    _refuse_stray_keys(class_weight, classes.tolist())
    factors = _factors(class_weight, classes.tolist(), totals)
    counted = totals * factors > 0
    if counted.sum() < 2:
        raise ValueError(
            "A classifier needs at least two classes with positive weight, but y has "
            + (f"only one class: {classes[counted].tolist()[0]!r}." if counted.any() else "none.")
        )
    text = y.dtype == object and classes.dtype.kind in "US"
    return classes[counted].astype(object if text else classes.dtype), factors[counted]


def weigh_fold(y: Array, weights: Any, class_weight: Any, classes: Array) -> Array:
    """The factor of each of the whole data's classes. It is 0 for those that the fold lacks."""
    labels, totals = _totals(y, weights)
    return look_up(classes, labels, _factors(class_weight, labels.tolist(), totals) * (totals > 0))


def varying_labels(y: Array, weights: Array | None) -> Array:
    """For each column of a multi-label y, whether it has both 0 and 1 in rows that count."""
    counted = y if weights is None else y[weights > 0]
    return np.asarray(counted.any(axis=0) & ~counted.all(axis=0))


def check_each_label(y: Array, weights: Array | None, class_weight: Any) -> Array:
    """The numbers of the labels of a multi-label y."""
    if class_weight is not None:
        raise ValueError("class_weight cannot apply to a multi-label y. Use OneVsRestClassifier.")
    if not (varies := varying_labels(y, weights)).all():
        raise ValueError(
            f"Column {varies.argmin()} of the multi-label y is the same in every row with positive "
            "weight, so that label has no best model. Drop the column."
        )
    return np.arange(y.shape[1])


def look_up(y: Any, classes: Array, values: Array, weights: Any = None) -> Any:
    """The value of each row's class, times its weight. A label outside `classes` gets 0."""
    return map_rows(partial(_look_up, classes, values), y, weights, dtype=np.float64)


def _totals(y: Any, weights: Any) -> tuple[Array, Array]:
    labels, totals = map(np.concatenate, zip(*summarize(_tally, y, weights), strict=True))
    classes = distinct_labels(labels, None)
    return classes, np.bincount(np.searchsorted(classes, labels), totals)


def _tally(first_row: int, y: Array, weights: Array | None) -> tuple[Array, Array]:
    y = check_labels(y, len(y), first_row)
    labels = distinct_labels(y, None)
    # Repeated, because scikit-learn warns of labels that are mostly distinct.
    check_classification_targets(np.tile(labels, 3))
    weights = check_weights(weights, len(y), first_row)
    return labels, np.bincount(np.searchsorted(labels, y), weights)


def _factors(class_weight: Any, classes: list[Any], totals: Array) -> Array:
    if class_weight is None:
        return np.ones(len(classes))
    if isinstance(class_weight, str) and class_weight == "balanced":
        share = totals.sum() / max(np.count_nonzero(totals), 1)
        return np.divide(share, totals, out=np.zeros(len(classes)), where=totals > 0)
    if not isinstance(class_weight, Mapping):
        raise ValueError(
            f"class_weight must be None, 'balanced' or a dict of labels, not {class_weight!r}."
        )
    return np.array([check_number(class_weight.get(c, 1), f"class_weight[{c!r}]") for c in classes])


def _refuse_stray_keys(class_weight: Any, classes: list[Any]) -> None:
    if not isinstance(class_weight, Mapping):
        return
    # A fold may lack a class, so a stray key is a mistake only if some class is left without one.
    stray = [label for label in class_weight if label not in classes]
    if stray and any(label not in class_weight for label in classes):
        raise ValueError(f"class_weight has the keys {stray}, but the labels in y are {classes}.")


def _look_up(classes: Array, values: Array, first_row: int, y: Array, weights: Any) -> Array:
    at = np.minimum(np.searchsorted(classes, y), len(classes) - 1)
    found = np.where(classes[at] == y, values[at], 0.0)
    return found if weights is None else found * np.asarray(weights, np.float64)
