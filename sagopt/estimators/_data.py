"""The estimators' input: scikit-learn's checks in memory, and of shape alone elsewhere."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_regressor
from sklearn.utils import check_array, check_X_y, get_tags
from sklearn.utils.validation import validate_data

from sagopt._input.devices import device_of, require_beside, to_host
from sagopt._input.frames import column_names, from_frame
from sagopt._input.matrix import check_matrix
from sagopt._input.numbers import as_array, as_finite, as_real, one_per_row
from sagopt._input.targets import check_labels, check_total_weight, check_weights
from sagopt._threads.pool import Pool
from sagopt.estimators._chunks import as_rows, gathered, is_dask, take_rows

_FORM: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class Data(NamedTuple):
    X: Any
    y: Any
    weights: Any
    offset: Any
    extra: tuple[Any, ...] = ()  # whatever else has an entry for each row

    def take(self, rows: Any) -> "Data":
        """These rows, in their order in the data. Only X may be a Dask array."""
        rows = np.sort(np.arange(len(self.y))[rows])
        y, weights, offset, *extra = (
            None if part is None else part[rows] for part in (*self[1:4], *self.extra)
        )
        return Data(take_rows(self.X, rows), y, weights, offset, tuple(extra))


def check_fit_data(
    estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any, extra: dict[str, Any]
) -> Data:
    """Check what `fit` was given, and record the columns of X. `minimize` checks its values."""
    several = get_tags(estimator).target_tags.multi_output
    lazy, table = is_elsewhere(X), _is_table(X)
    if lazy or table:
        _check_columns(estimator, X, y=y, reset=True)
    X, y, sample_weight, offset, *rest = _read(
        X=X, y=y, sample_weight=sample_weight, offset=offset, **extra
    )
    if lazy:
        y = y if is_dask(y) else np.asarray(y)
        if y.ndim != 2 or not several:
            y = one_per_row(y, "y", len(y))
    else:
        if _is_columnar(y):
            y = as_finite(y, "y") if is_regressor(estimator) else check_labels(y, len(y))
        form = _FORM | {"order": "C", "ensure_all_finite": False, "multi_output": several}
        if table:
            X, y = check_X_y(X, y, estimator=estimator, **form)
        else:
            X, y = validate_data(estimator, X, y, **form)
        if is_regressor(estimator):
            y = as_finite(y, "y")
    n = len(y)
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n, float(sample_weight))
    weights: Any
    if is_dask(sample_weight):
        weights = one_per_row(sample_weight, "sample_weight", n)
    elif (weights := check_weights(sample_weight, n)) is not None:
        check_total_weight(weights.sum())
    return Data(X, y, weights, _check_offset(offset), tuple(rest))


def check_new_data(estimator: Any, X: Any, offset: Any, y: Any = None, weights: Any = None) -> Data:
    """Check an X to predict from. The values in Dask's chunks are checked when they are used."""
    named = is_elsewhere(X) or _is_table(X)
    if named:
        _check_columns(estimator, X, reset=False)
    X, y, weights, offset = _read(X=X, y=y, sample_weight=weights, offset=offset)
    if not named:
        X = validate_data(estimator, X, reset=False, **_FORM)
    return Data(X, y, weights, _check_offset(offset))


def check_chunk(X: Any, first_row: int, names: list[Any] | None = None) -> Any:
    """Some rows as finite floats. A refusal names the row and the column."""
    _refuse_times(X, first_row)
    X = check_array(X, order="C", ensure_all_finite=False, ensure_min_samples=0, **_FORM)
    if X.shape[0]:
        with Pool(1) as pool:
            check_matrix(X, pool, first_row, names)
    return X


def _read(**parts: Any) -> list[Any]:
    """X and what goes with it. Dask's collections stay lazy only beside a Dask X."""
    require_beside(**parts)
    for name, part in parts.items():
        parts[name] = to_host(part) if name != "X" and device_of(part) else part
    X, *rest = as_rows(_read_part, **parts)
    if is_dask(X):
        return [X, *(_read_part("", part, 0) if _is_columnar(part) else part for part in rest)]
    _refuse_times(X, 0)
    return [_read_part("X", X, 0) if _is_table(X) else X, *gathered(*rest)]


def _read_part(name: str, part: Any, first_row: int) -> Any:
    if name != "X":
        return as_array(part, name, first_row)
    # Not by scikit-learn, which names no column and can take dates for numbers.
    names = column_names(part) or []
    return check_chunk(from_frame(part, names, first_row, parse=True), first_row, names)


def is_elsewhere(X: Any) -> bool:
    """Whether X is on Dask or on a device, where scikit-learn's checks cannot go."""
    return is_dask(X) or bool(device_of(X))


def _is_table(X: Any) -> bool:
    return not is_dask(X) and column_names(X) is not None


def _is_columnar(values: Any) -> bool:
    return type(values).__module__.partition(".")[0] in ("pyarrow", "polars")


def _refuse_times(X: Any, first_row: int) -> None:
    if isinstance(X, np.ndarray) and X.dtype.kind in "mM":
        as_real(X, "X", first_row)


def _check_offset(offset: Any) -> Any:
    return offset if offset is None or is_dask(offset) else as_finite(offset, "offset")


def shape_offset(offset: Any, n: int, outputs: int) -> Any:
    """The offset as a matrix of one column, which all outputs share, or of one for each."""
    if offset is None:
        return None
    if offset.shape not in [(n,), (n, 1), (n, outputs)]:
        wanted = f"{(n,)}" + (f", or {(n, outputs)} for one per output" if outputs > 1 else "")
        raise ValueError(f"offset has shape {offset.shape}, but must have shape {wanted}.")
    return offset[:, None] if offset.ndim == 1 else offset


def _check_columns(estimator: Any, X: Any, **options: Any) -> None:
    if is_elsewhere(X):
        if X.ndim != 2:
            raise ValueError(f"X must have two dimensions, rows by columns, but has {X.ndim}.")
        X = X._meta if hasattr(X, "columns") else np.empty((0, X.shape[1]))
    validate_data(estimator, X, skip_check_array=True, **options)
