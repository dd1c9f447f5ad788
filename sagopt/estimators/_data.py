"""The estimators' input: scikit-learn's checks in memory, and of shape alone elsewhere."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.base import is_regressor
from sklearn.utils import check_array, check_X_y, get_tags
from sklearn.utils.validation import validate_data

from sagopt._arrays import Array
from sagopt._input.devices import device_of, require_beside, to_host
from sagopt._input.frames import from_frame
from sagopt._input.matrix import check_matrix
from sagopt._input.names import Names, named
from sagopt._input.numbers import as_array, as_finite, as_real, one_per_row
from sagopt._input.scalars import check_flag, check_name
from sagopt._input.tables import Table, column_names
from sagopt._input.targets import check_labels, check_total_weight, check_weights
from sagopt._threads.pool import Pool
from sagopt.estimators._chunks import as_rows, gathered, is_dask, take_rows
from sagopt.estimators._factors import as_columns, learn_encoder, warn_of_categoricals

_FORM: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class Data(NamedTuple):
    X: Any
    y: Any
    weights: Any
    offset: Any
    extra: tuple[Any, ...] = ()  # whatever else has an entry for each row
    names: Names | None = None

    def take(self, rows: Any) -> "Data":
        """These rows, in their order in the data. Only X may be a Dask array."""
        rows = np.sort(np.arange(len(self.y))[rows])
        y, weights, offset, *extra = (
            None if part is None else part[rows] for part in (*self[1:4], *self.extra)
        )
        return Data(take_rows(self.X, rows), y, weights, offset, tuple(extra), self.names)


def check_fit_data(
    estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any, extra: dict[str, Any]
) -> Data:
    """Check what `fit` was given, and record the columns of X. `minimize` checks its values."""
    given, names, lazy = X, named(X).names, is_elsewhere(X)
    is_checked = lazy or names is not None or _encodes(estimator)  # not by scikit-learn
    estimator._encoder, y = None, estimator._read_targets(X, y)
    if _encodes(estimator):
        X, offset = _encoded(estimator, X, offset, y=y, reset=True)
        names = estimator._encoder.names
    elif is_checked:
        _check_columns(estimator, X, y=y, reset=True)
    X, y, sample_weight, offset, *rest = _read(
        X=X, y=y, sample_weight=sample_weight, offset=offset, **extra
    )
    if estimator.categorical_features is None and column_names(given) is not None:
        warn_of_categoricals(given._meta if is_dask(given) else given)
    several = get_tags(estimator).target_tags.multi_output
    if not is_regressor(estimator) and y is not None and not is_dask(y):
        y = y.toarray() if sp.issparse(y) else y
        labels = as_array(y, "y")
        if several := labels.ndim == 2 and labels.shape[1] > 1:
            y = check_indicators(labels)
    if lazy:
        y = y if is_dask(y) else np.asarray(y)
        if y.ndim == 2 and y.shape[1] > 1 and is_dask(X) and not is_regressor(estimator):
            raise ValueError(
                "A fit on Dask data cannot take a multi-label y. Fit each label alone."
            )
        if y.ndim != 2 or not several:
            y = one_per_row(y, "y", len(y))
    else:
        if _is_columnar(y):
            y = as_finite(y, "y") if is_regressor(estimator) else check_labels(y, len(y))
        form = _FORM | {"order": "C", "ensure_all_finite": False, "multi_output": several}
        if is_checked:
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
    return Data(X, y, weights, _check_offset(offset), tuple(rest), names)


def check_new_data(estimator: Any, X: Any, offset: Any, y: Any = None, weights: Any = None) -> Data:
    """Check an X to predict from. The values in Dask's chunks are checked when they are used."""
    is_checked = is_elsewhere(X) or _is_table(X) or estimator._encoder is not None
    if estimator._encoder is not None:
        X, offset = _encoded(estimator, X, offset, reset=False)
    elif is_checked:
        _check_columns(estimator, X, reset=False)
    X, y, weights, offset = _read(X=X, y=y, sample_weight=weights, offset=offset)
    if not is_checked:
        X = validate_data(estimator, X, reset=False, **_FORM)
    return Data(X, y, weights, _check_offset(offset))


def check_indicators(y: Array) -> Array:
    """A multi-label y, which has a column of 0 and 1 for each label."""
    if y.dtype.kind not in "biuf" or not np.isin(y, (0, 1)).all():
        raise ValueError(
            f"y has {y.shape[1]} columns, so each must hold only 0 and 1, as in a multi-label "
            "problem. For several outputs with other labels, use MultiOutputClassifier."
        )
    return y


def _encodes(estimator: Any) -> bool:
    check_flag(estimator.drop_first, "drop_first")
    check_name(estimator.handle_unknown, "handle_unknown", ("error", "ignore"))
    return estimator.categorical_features is not None or estimator.offset_column is not None


def _encoded(estimator: Any, X: Any, offset: Any, **options: Any) -> tuple[Any, Any]:
    """X with its factors encoded, and the offset. With `reset`, the estimator learns the levels."""
    if is_elsewhere(X):
        option = (
            "offset_column" if estimator.categorical_features is None else "categorical_features"
        )
        raise ValueError(
            f"{option} needs X in host memory, not on Dask or a device. Encode the factors first, "
            "and pass any offset as offset=."
        )
    columns, coded = as_columns(X), None
    _check_columns(estimator, X if isinstance(columns, Table) else columns, **options)
    if options["reset"]:
        estimator._encoder, coded = learn_encoder(
            columns,
            estimator.categorical_features,
            bool(estimator.drop_first),
            estimator.offset_column,
        )
    X, own = estimator._encoder.transform(columns, estimator.handle_unknown == "ignore", coded)
    if own is not None and offset is not None:
        raise ValueError("offset_column takes the offset from X, so do not pass offset as well.")
    return check_chunk(X, 0, estimator._encoder.names.columns), offset if own is None else own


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
    table = Table(part, column_names(part) or [])
    try:
        X = from_frame(table, first_row, parse=True)
    except TypeError as error:
        if "has text" not in str(error):
            raise
        raise TypeError(f"{error} To fit it as a factor, pass categorical_features.") from None
    return check_chunk(X, first_row, table.names)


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
