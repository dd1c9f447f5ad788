"""The estimators' input: scikit-learn's checks in memory, and checks of shape alone on Dask."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_regressor
from sklearn.utils import get_tags
from sklearn.utils.validation import validate_data

from sagopt._input.numbers import as_finite, one_per_row
from sagopt._input.targets import check_total_weight, check_weights
from sagopt.estimators._chunks import as_rows, is_dask, take_rows

FLOATS = [np.float64, np.float32]


class Data(NamedTuple):
    X: Any
    y: Any
    weights: Any
    offset: Any

    def take(self, rows: Any) -> "Data":
        """These rows, in their order in the data. Only X may be a Dask array."""
        rows = np.sort(np.arange(len(self.y))[rows])
        rest = (None if part is None else part[rows] for part in self[1:])
        return Data(take_rows(self.X, rows), *rest)


def check_fit_data(estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any) -> Data:
    """Check what `fit` was given, and record the columns of X. `minimize` checks its values."""
    several = get_tags(estimator).target_tags.multi_output
    if is_dask(X):
        _check_dask_columns(estimator, X, y=y, reset=True)
        y = as_rows(y)
        if y.ndim != 2 or not several:
            y = one_per_row(y, "y", len(y))
    else:
        X, y = validate_data(
            estimator,
            X,
            y,
            accept_sparse="csr",
            dtype=FLOATS,
            order="C",
            ensure_all_finite=False,
            multi_output=several,
        )
        if is_regressor(estimator):
            y = as_finite(y, "y")
    n = len(y)
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n, float(sample_weight))
    weights: Any
    if is_dask(X) and is_dask(sample_weight):
        weights = one_per_row(as_rows(sample_weight), "sample_weight", n)
    elif (weights := check_weights(sample_weight, n)) is not None:
        check_total_weight(weights.sum())
    return Data(X, y, weights, check_offset(offset, X))


def check_new_rows(estimator: Any, X: Any) -> Any:
    """Check an X to predict from. The values in Dask's chunks are checked when they are used."""
    if not is_dask(X):
        return validate_data(estimator, X, accept_sparse="csr", dtype=FLOATS, reset=False)
    _check_dask_columns(estimator, X, reset=False)
    return as_rows(X)


def check_offset(offset: Any, X: Any) -> Any:
    if offset is None:
        return None
    return as_rows(offset) if is_dask(X) and is_dask(offset) else as_finite(offset, "offset")


def shape_offset(offset: Any, n: int, outputs: int) -> Any:
    """The offset as a matrix of one column, which all outputs share, or of one for each."""
    if offset is None:
        return None
    if offset.shape not in [(n,), (n, 1), (n, outputs)]:
        wanted = f"{(n,)}" + (f", or {(n, outputs)} for one per output" if outputs > 1 else "")
        raise ValueError(f"offset has shape {offset.shape}, but must have shape {wanted}.")
    return offset[:, None] if offset.ndim == 1 else offset


def _check_dask_columns(estimator: Any, X: Any, **options: Any) -> None:
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, rows by columns, but has {X.ndim}.")
    no_rows = X._meta if hasattr(X, "columns") else np.empty((0, X.shape[1]))
    validate_data(estimator, no_rows, skip_check_array=True, **options)
