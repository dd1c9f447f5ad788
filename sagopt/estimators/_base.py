"""What all four estimators share: their options, one fit, and the linear scores."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Integral
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from sklearn.utils import Tags, check_random_state
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_is_fitted

from sagopt import minimize
from sagopt._arrays import Array
from sagopt._device.check import check_matrix as check_device_matrix
from sagopt._hints import with_hints
from sagopt._input.devices import device_of, to_host
from sagopt._input.names import Named
from sagopt._input.numbers import LARGEST, as_finite
from sagopt._input.scalars import check_flag
from sagopt._many_targets import minimize_targets
from sagopt._progress import progress_bar
from sagopt._summary import Summary, labels, require_covariance
from sagopt._threads.pool import Pool
from sagopt.estimators import _convergence
from sagopt.estimators._chunks import gathered, in_float64, is_dask, map_rows
from sagopt.estimators._data import (
    Data,
    check_chunk,
    check_fit_data,
    check_new_data,
    is_elsewhere,
    shape_offset,
)
from sagopt.estimators._loss_parameters import TunesLoss
from sagopt.losses import Multinomial

M = TypeVar("M", bound="LinearModel")
_OPTIONS = (
    *("method", "step", "sampling", "average", "batch_size", "tol", "max_passes"),
    *("callback", "progress", "n_threads"),
)


# A dataclass's __init__ only stores its arguments, which is what scikit-learn asks for.
@dataclass(eq=False, repr=False)
class LinearModel(TunesLoss, ABC):
    """Outputs are the columns of the scores. Each is a problem, unless the loss is multinomial."""

    loss: Any
    _: KW_ONLY
    l2: Any = None
    l1: Any = 0.0
    # Defaults are class attributes, so they also serve pickles made before a parameter existed.
    penalty_factor: Any = None
    bounds: Any = None
    column_groups: Any = None
    standardize: bool = False
    categorical_features: Any = None
    drop_first: bool = False
    handle_unknown: str = "error"
    offset_column: Any = None
    fit_intercept: bool = True
    method: str = "auto"
    step: str | float = "auto"
    sampling: str | ArrayLike = "auto"
    average: str = "seen"
    batch_size: int = 1
    tol: float = 1e-8
    max_passes: int = 1000
    random_state: Any = None
    callback: Callable[[OptimizeResult], Any] | None = None
    progress: bool = False
    n_threads: int | None = None

    # Scorers call `predict(X)` and the like, so a fold's model has to know the fold's offset.
    _implied_offset = None
    _left_out_scores = None  # in leave-one-out, they stand for the training rows'
    _encoder = None  # if X has factors or an offset

    @abstractmethod
    def _study(self, data: Data) -> int:
        """Set `loss_` and whatever else the targets decide. Returns the number of outputs."""

    @abstractmethod
    def _targets(self, y: Any) -> Iterator[Any]:
        """The y of each problem."""

    @abstractmethod
    def _predict(self, scores: Any) -> Any:
        """What `predict` makes of the linear scores."""

    @abstractmethod
    def predict(self, X: Any, offset: Any = None) -> Any: ...

    @abstractmethod
    def _study_fold(self, whole: Any, train: Data, outputs: int) -> Array:
        """Take the outputs of the model `whole`. Returns those that `train` has rows to fit."""

    def _read_targets(self, X: Any, y: Any) -> Any:
        """y for `fit`, after noting whatever an array would lose."""
        return y

    def _conclude(self, data: Data) -> None:
        """Learn whatever else needs both the fitted model and its rows."""

    def _thetas(self) -> list[Any]:
        """What the loss learnt in each problem, or None for each."""
        if not hasattr(self, "theta_"):
            return [None] * np.size(self.intercept_)
        return list(np.atleast_2d(self.theta_))

    @property
    def penalty(self) -> str | None:
        """scikit-learn's word for the penalties, which `SelectFromModel` reads."""
        l1, l2 = (getattr(self, f"{name}_", getattr(self, name)) for name in ("l1", "l2"))
        sparse, smooth = (bool(np.any(np.asarray(one, object) != 0)) for one in (l1, l2))
        return ("elasticnet" if smooth else "l1") if sparse else "l2" if smooth else None

    @property
    def coef_names_(self) -> Array:
        """A name for each column of `coef_`. That of a factor's level is like "region[north]"."""
        check_is_fitted(self)
        names = getattr(self, "feature_names_in_", None)
        if self._encoder is not None:
            names = self._encoder.names.columns
        return np.array(labels(names, self.n_features_in_, intercept=False), object)

    def _weights(self, data: Data) -> Any:
        """The weight of each row in the objective."""
        return data.weights

    def sparsify(self) -> Self:
        """Store `coef_` as a 2-D sparse matrix, which saves memory after a strong L1 penalty."""
        check_is_fitted(self)
        self.coef_: Any = sp.csr_array(self.coef_.reshape(-1, self.coef_.shape[-1]))
        return self

    def densify(self) -> Self:
        """Store `coef_` as an array again."""
        check_is_fitted(self)
        if sp.issparse(self.coef_):
            self.coef_ = self.coef_.toarray().reshape(*np.shape(self.intercept_), -1)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _begin(
        self, X: Any, y: Any, sample_weight: Any, offset: Any, extra: dict[str, Any]
    ) -> tuple[Data, int]:
        """The checked data and the number of outputs. A fit that fails leaves no stale model."""
        for name in ("coef_", "theta_", "event_times_", "_baseline"):
            if name in vars(self):
                delattr(self, name)
        data = check_fit_data(self, X, y, sample_weight, offset, extra)
        return data, self._study(data)

    def _problems(self, data: Data, outputs: int) -> Iterator[dict[str, Any]]:
        """The arguments of `minimize` that describe each problem, but for l2 and l1."""
        weights, offset = self._weights(data), shape_offset(data.offset, len(data.y), outputs)
        shape = self._shape_of_penalty()
        for k, y in enumerate(self._targets(data.y)):
            own = data.offset  # one shared by all classes would change nothing, so is refused
            if offset is not None and not isinstance(self.loss_, Multinomial):
                own = offset[:, k % offset.shape[1]]
            yield {
                "X": Named(data.X, data.names),
                "y": y,
                "loss": self.loss_,
                "sample_weight": weights,
                "offset": own,
                "fit_intercept": self.fit_intercept,
                "standardize": self.standardize,
                **shape,
            }

    def _shape_of_penalty(self) -> dict[str, Any]:
        """The options that have an entry for each column, for the columns as they are encoded."""
        factors, bounds, groups = self.penalty_factor, self.bounds, self.column_groups
        by_factor = isinstance(groups, str) and groups == "factors"
        if by_factor and self.categorical_features is None:
            raise ValueError("column_groups='factors' needs categorical_features to name them.")
        if (encoder := self._encoder) is not None:
            factors = encoder.widened(factors)
            groups = encoder.sources if by_factor else encoder.widened(groups)
            bounds = tuple(map(encoder.widened, bounds)) if isinstance(bounds, tuple) else bounds
        return {"penalty_factor": factors, "bounds": bounds, "column_groups": groups}

    def _joint_problem(self, data: Data, outputs: int) -> dict[str, Any] | None:
        """All of `_problems` as one, if they are the columns of y and can share work on X."""
        if outputs == 1 or data.y.ndim == 1 or is_elsewhere(data.X):
            return None
        offset = shape_offset(data.offset, len(data.y), outputs)
        return next(self._problems(data, outputs)) | {
            "y": self._all_targets(data.y),
            "offset": offset,
        }

    def _all_targets(self, y: Array) -> Array:
        """`_targets` as the columns of one array."""
        return y

    def _problem_count(self, outputs: int) -> int:
        return 1 if isinstance(self.loss_, Multinomial) else outputs

    def _options(self) -> dict[str, Any]:
        """The arguments of `minimize` that say how to solve."""
        return {name: getattr(self, name) for name in _OPTIONS} | {"rng": self._seed()}

    def _seed(self) -> int:
        if isinstance(self.random_state, np.random.Generator):
            return int(self.random_state.integers(2**32))
        source = check_random_state(self.random_state)
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(source.randint(2**32, dtype=np.int64))

    def _solve(
        self, data: Data, outputs: int, l2: Any, l1: Any, start: Array | None, **changes: Any
    ) -> list[Any]:
        """Fit at one penalty, with `changes` to the options. `start` has a row for each output."""
        count = self._problem_count(outputs)
        starts = [None] * count if start is None else [start.T] if count < outputs else list(start)
        l2s, l1s = _for_each(l2, "l2", count), _for_each(l1, "l1", count)
        options, results = self._options() | changes, []
        with _convergence.held() as messages:
            if (joint := self._joint_problem(data, outputs)) is not None:
                results = minimize_targets(**joint, l2=l2s, l1=l1s, x0=starts, **options)
            else:
                counts_fits = count > 1 and check_flag(options.pop("progress"), "progress")
                problems = zip(self._problems(data, outputs), l2s, l1s, starts, strict=True)
                with progress_bar(counts_fits, count) as bar:
                    for problem, l2, l1, x0 in problems:
                        results.append(minimize(**problem, l2=l2, l1=l1, x0=x0, **options))
                        results[-1].state = None  # it holds numbers for every row
                        bar.update()
        self._adopt(results)
        self._conclude(data)
        _convergence.warn(messages, count)
        return results

    def _adopt(self, results: list[OptimizeResult]) -> None:
        """Become the model that has these results, one for each problem."""
        self.coef_ = np.ascontiguousarray(np.vstack([result.x.T for result in results]))
        self.intercept_: Any = np.ravel([result.intercept for result in results])
        if results[0].theta is not None:
            thetas = np.array([result.theta for result in results])
            self.theta_ = thetas[0] if len(thetas) == 1 else thetas
        self.n_iter_ = np.array([result.nit for result in results])
        self.objective_ = sum(result.fun for result in results)
        self.gap_ = sum(result.gap for result in results)

    def _scores(self, X: Any, offset: Any) -> Any:
        """X coef + intercept + offset: a vector if there is one output."""
        check_is_fitted(self)
        return self._scores_of(check_new_data(self, X, offset))

    def _scores_of(self, data: Data) -> Any:
        if self._left_out_scores is not None:
            return self._left_out_scores
        coef = self.coef_.reshape(-1, data.X.shape[1])
        outputs = coef.shape[0]
        offset = self._implied_offset if data.offset is None else data.offset
        return map_rows(
            partial(_checked_scores if is_dask(data.X) else _linear_scores, coef, self.intercept_),
            data.X,
            shape_offset(offset, data.X.shape[0], outputs),
            dtype=np.float64,
            tail=(outputs,) if outputs > 1 else (),
        )

    def _outcomes(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Any, Any, Any]:
        """The targets, predictions and weights in memory, all from one reading of the data."""
        if is_dask(X):
            check_is_fitted(self)
            data = check_new_data(self, X, offset, y, sample_weight)
            y, predicted, sample_weight = data.y, self._predict(self._scores_of(data)), data.weights
        else:
            predicted, y = self.predict(X, offset), to_host(y) if device_of(y) else y
        y, predicted, weights = gathered(y, predicted, sample_weight)
        return y, predicted, None if weights is None else as_finite(weights, "sample_weight")


@dataclass(eq=False, repr=False, kw_only=True)
class OnePenalty(LinearModel):
    """An estimator that is told its penalty."""

    warm_start: bool = False
    covariance: str | None = None

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, clusters: Any = None
    ) -> Self:
        """Fit the model.

        Args:
            X: An array, a SciPy sparse matrix, a data frame, a Dask array or data frame, or a
                dense array on a GPU.
            y: The target of each row.
            sample_weight: A weight >= 0 for each row.
            offset: A number added to each row's score, or one for each row and output.
            clusters: A label for each row, which makes the "robust" covariance a clustered one.
        """
        is_warm = check_flag(self.warm_start, "warm_start") and hasattr(self, "coef_")
        start = self._dense_coef() if is_warm else None
        data, outputs = self._begin(X, y, sample_weight, offset, {})
        # The start changes only the work, so one that does not suit is simply dropped.
        shape = outputs, data.X.shape[1]
        if start is not None and not (start.shape == shape and np.abs(start).max() < LARGEST):
            start = None
        for name in ("covariance_", "standard_errors_", "_statistics"):
            if hasattr(self, name):
                delattr(self, name)
        changes = {"covariance": self.covariance, "clusters": clusters}
        results = self._solve(data, outputs, self.l2, self.l1, start, **changes)
        if self.covariance is not None:
            self._adopt_covariance(results)
        return self

    def _dense_coef(self) -> Array:
        return np.atleast_2d(self.coef_.toarray() if sp.issparse(self.coef_) else self.coef_)

    def _adopt_covariance(self, results: list[Any]) -> None:
        errors = [result.standard_errors.T for result in results]
        # A result's coefficients go column by column, and ours class by class.
        order = np.arange(errors[0].size).reshape(errors[0].T.shape).T.ravel()
        covariances = [result.covariance[np.ix_(order, order)] for result in results]
        self.standard_errors_, self.covariance_ = (
            parts[0] if len(parts) == 1 else np.array(parts) for parts in (errors, covariances)
        )
        self._statistics = [result["_statistics"] for result in results]

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the estimates, with their standard errors, tests and intervals.

        It needs a fit with `covariance`. `level` is the coverage of the intervals.
        """
        check_is_fitted(self)
        require_covariance(getattr(self, "_statistics", None))
        errors, coef = np.atleast_2d(self.standard_errors_), self._dense_coef()
        p, outputs = coef.shape[-1], getattr(self, "classes_", range(len(errors)))
        theta = np.reshape(getattr(self, "theta_", []), (len(errors), -1))
        has_intercept = errors.shape[1] > p + theta.shape[1]
        known = np.c_[coef.reshape(-1, p), np.ravel(self.intercept_)][:, : p + has_intercept]
        estimates, outputs = np.c_[known, theta], outputs if len(errors) > 1 else None
        names = labels(list(self.coef_names_), p, has_intercept, outputs, theta.shape[1])
        return Summary(names, estimates.ravel(), errors.ravel(), self._statistics, level)


def hinting(kind: type[M]) -> type[M]:
    """Make the constructor answer scikit-learn's names for parameters with a hint."""
    kind.__init__ = with_hints(kind.__init__)  # type: ignore[method-assign]
    return kind


def _for_each(penalty: Any, name: str, count: int) -> list[Any]:
    if np.ndim(penalty) == 0:
        return [penalty] * count
    if len(penalty) != count:
        each = f", or one for each of the {count} outputs" if count > 1 else ""
        raise ValueError(
            f"{name} has {len(penalty)} entries, but must be one number{each}. To choose among "
            "several, use SAGClassifierCV or SAGRegressorCV."
        )
    return list(penalty)


def _linear_scores(coef: Any, intercept: Any, first_row: int, X: Any, offset: Any) -> Array:
    if sp.issparse(X) and X.nnz < X.shape[1]:  # the product would copy all of coef
        X = X.tocsr()
        columns, places = np.unique(np.append(X.indices, 0), return_inverse=True)
        X = sp.csr_array((X.data, places[:-1], X.indptr), (X.shape[0], len(columns)))
        coef = coef[:, columns]
    if device_of(X):
        dense = coef.toarray() if sp.issparse(coef) else coef
        scores = check_device_matrix(X, Pool(1)).times(dense.T)
    elif X.dtype == np.float64:
        scores = safe_sparse_dot(X, coef.T, dense_output=True)
    else:
        scores = np.empty((X.shape[0], coef.shape[0]))
        for rows, part in in_float64(X):
            scores[rows] = safe_sparse_dot(part, coef.T, dense_output=True)
    scores += intercept
    if offset is not None:
        scores += as_finite(offset, "offset", first_row)
    return scores[:, 0] if scores.shape[1] == 1 else scores


def _checked_scores(coef: Any, intercept: Any, first_row: int, X: Any, offset: Any) -> Array:
    """The scores of a Dask chunk, whose values nothing has checked yet."""
    return _linear_scores(coef, intercept, first_row, check_chunk(X, first_row), offset)
