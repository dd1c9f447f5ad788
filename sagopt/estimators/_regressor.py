"""The regressors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sagopt._arrays import Array
from sagopt._input.numbers import as_finite
from sagopt._input.survival import check_survival
from sagopt._input.targets import check_numeric_targets, check_total_weight, check_weights
from sagopt.estimators._base import LinearModel, OnePenalty, hinting
from sagopt.estimators._chunks import gathered, is_dask, map_rows
from sagopt.estimators._data import Data, check_new_data
from sagopt.estimators._internals import row_losses
from sagopt.estimators._links import predictions
from sagopt.estimators._search import PenaltySearch
from sagopt.estimators._survival import Baseline, concordance, cox_fit
from sagopt.losses import Cox
from sagopt.losses._registry import resolve


class _Regressor(RegressorMixin, LinearModel):
    def predict(self, X: Any, offset: Any = None) -> Any:
        """The linear score of each row, passed through the loss's `prediction` if it has one.

        For the Poisson, Gamma, Tweedie, negative binomial and binomial losses that is the mean.
        For the Cox loss it is the risk score, the logarithm of the hazard ratio.
        """
        return self._predict(self._scores(X, offset))

    def _predict(self, scores: Any) -> Any:
        function = partial(predictions, self.loss_, self._thetas())
        return map_rows(function, scores, dtype=scores.dtype, tail=scores.shape[1:])

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The coefficient of determination, R^2, of `predict`.

        If the loss has several `target_columns`, it is minus the mean loss. For the Cox loss it is
        Harrell's concordance index, over the pairs of rows within a stratum.
        """
        check_is_fitted(self)
        if isinstance(self.loss_, Cox):
            y, scores, weights = self._outcomes(X, check_survival(y)[0], sample_weight, offset)
            y, weights = check_survival(y, len(scores))[0], check_weights(weights, len(scores))
            return concordance(y, scores, weights)
        if self._target_columns > 1:
            return -self._mean_loss(check_new_data(self, X, offset, y, sample_weight))
        y, predicted, weights = self._outcomes(X, y, sample_weight, offset)
        return r2_score(as_finite(y, "y"), predicted, sample_weight=weights)

    @available_if(lambda self: isinstance(getattr(self, "loss_", None) or self._find_loss(), Cox))
    def predict_survival_function(
        self, X: Any, times: Any = None, strata: Any = None, offset: Any = None
    ) -> Array:
        """With the Cox loss, each row's probability of lasting beyond each of the `times`.

        Args:
            X: The rows.
            times: By default `event_times_`.
            strata: Each row's stratum, or one for all, if the model was fitted with strata.
            offset: A number added to each row's score.
        """
        (scores,) = gathered(self._scores(X, offset))
        return self._baseline.survival(
            scores, self.event_times_ if times is None else times, strata
        )

    def _read_targets(self, X: Any, y: Any) -> Any:
        if y is None or is_dask(X) or not isinstance(self._find_loss(), Cox):
            return y
        y, self._strata = check_survival(y)
        return y

    def _conclude(self, data: Data) -> None:
        if isinstance(self.loss_, Cox):
            fit = cox_fit(resolve(self.loss_), data.y, data.weights)
            self._baseline = Baseline.of(fit, self._scores_of(data), self._strata)
            self.event_times_ = np.unique(self._baseline.times)

    @property
    def _target_columns(self) -> int:
        return 3 if isinstance(self.loss_, Cox) else getattr(self.loss_, "target_columns", 1)

    def _mean_loss(self, data: Data) -> float:
        loss = resolve(self.loss_)
        if not loss.has_value:
            raise ValueError(
                f"The loss {loss.name} has several target columns, so the score is minus its mean "
                "value. Give it a method `value`, or use a scorer of your own."
            )
        y, u, weights = gathered(data.y, self._scores_of(data), data.weights)
        y = check_numeric_targets(y, len(u), columns=loss.columns)
        if (weights := check_weights(weights, len(u))) is None:
            weights = np.ones(len(u))
        total, counted = check_total_weight(weights.sum()), weights > 0
        return float(
            weights[counted]
            @ row_losses(loss.source, u[counted], [y[counted]], self._thetas())
            / total
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._needs_positive_targets()
        # To scikit-learn, a regressor of several targets is one that takes negative ones.
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags

    def _study(self, data: Data) -> int:
        loss = resolve(self._find_loss())
        if loss.has_classes:
            raise ValueError(f"The loss {loss.name} is for classes. Use SAGClassifier.")
        self.loss_ = loss.source
        return 1 if data.y.ndim == 1 or self._target_columns > 1 else data.y.shape[1]

    def _study_fold(self, whole: Any, train: Data, outputs: int) -> Array:
        self.loss_ = whole.loss_
        counted = np.ones(len(train.y)) if train.weights is None else train.weights
        counted = counted * train.y[:, 1] if isinstance(self.loss_, Cox) else counted
        return np.arange(outputs if counted.any() else 0)

    def _targets(self, y: Any) -> Iterator[Any]:
        whole = y.ndim == 1 or self._target_columns > 1
        return iter([y] if whole else (y[:, k] for k in range(y.shape[1])))

    def _adopt(self, results: list[OptimizeResult]) -> None:
        super()._adopt(results)
        if len(results) == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]


@hinting
@dataclass(eq=False, repr=False)
class SAGRegressor(_Regressor, OnePenalty):
    """A linear regressor with any loss, and a proof of how well it was fitted.

    The defaults give the model of scikit-learn's `Ridge()`. Each column of a two-dimensional y is
    fitted on its own, unless the loss has `target_columns`. The built-in losses for counts, amounts
    and proportions take one column. Parameters not listed here are those of `sagopt.minimize`.

    Args:
        loss: A registered name or a loss object.
        l2: The L2 penalty on the mean loss, or one for each column of y. None means 1/S, where S
            is the total weight.
        l1: The L1 penalty, or one for each column of y.
        penalty_factor: A number >= 0 for each column of X, which multiplies its penalty terms.
        bounds: Limits on each row of `coef_`, as `(lower, upper)` or a `scipy.optimize.Bounds`.
        categorical_features: The columns of X that are factors: a list of names or positions, or
            "from_dtype" for a frame's categorical and text columns. Each level gets a column.
        drop_first: Whether each factor's first level goes without a column.
        handle_unknown: "error", or "ignore" to count a level that `fit` did not see as zero.
        offset_column: The name or position of a column of X that holds the offset.
        column_groups: As in `minimize`, or "factors" for a group of each factor's levels.
        warm_start: Start from the `coef_` of the last fit.
        random_state: None, a seed, or a NumPy `RandomState` or `Generator`.

    Attributes:
        coef_: Shape (p,), or (targets, p) if y has several columns.
        intercept_: A number, or one for each column of y.
        theta_: The parameters that the loss learnt, if it learns any.
        event_times_: With the Cox loss, the distinct times of the events.
        coef_names_: A name for each column of `coef_`.
        standard_errors_: With `covariance`, one for each coefficient, then any intercept and
            theta. With several rows in `coef_`, it has a row for each.
        covariance_: In the order of `standard_errors_.ravel()`, or one matrix for each problem.
        objective_: The objective at the fit, summed over the columns of y.
        gap_: A proven bound on how far `objective_` is above its minimum.
        n_iter_: The passes of updates, for each column of y.
        loss_: The loss object that was minimised.

    Examples:
        >>> model = SAGRegressor("poisson", l2=0).fit([[0], [1], [2]], [1, 2, 4])
        >>> print(model.predict([[3]]).round(2))
        [8.]
    """

    loss: Any = "squared"


@hinting
@dataclass(eq=False, repr=False)
class SAGRegressorCV(_Regressor, PenaltySearch):
    """A `SAGRegressor` that chooses its penalties by cross-validation.

    It has that class's parameters, except `warm_start` and `covariance`. The columns of y
    share one choice.

    Args:
        l2: The L2 penalties to try. "auto" follows the scale of X, and grows if need be.
        l1: The L1 penalties to try with each. "auto" is 16 over three decades, from the least
            that leaves the null model optimal, as in `minimize_path`.
        cv: A number of folds (5 by default), a splitter, or pairs of row numbers.
            "alo" is approximate leave-one-out, from a single path.
        l1_ratio: If given, each l1 is tried only with l2 = l1 (1 - l1_ratio) / l1_ratio.
        selection: "min" for the best mean score, or "1se" for the strongest penalty within one
            standard error of it.
        scoring: A scikit-learn scorer or its name. None means minus the held-out mean loss, or
            R^2 if the loss has no `value`.
        n_jobs: The processes that share the folds.

    Attributes:
        l2_: The chosen L2 penalty.
        l1_: The chosen L1 penalty.
        l2s_: The L2 penalties that were tried.
        l1s_: The L1 penalties that were tried.
        scores_: The score for each fold, entry of `l2s_` and entry of `l1s_`.

    Examples:
        >>> X = np.arange(20.0)[:, None]
        >>> SAGRegressorCV(l2=[10, 0.1], cv="alo").fit(X, 2 * X[:, 0]).l2_
        0.1
    """

    loss: Any = "squared"
    _: KW_ONLY
    l2: Any = "auto"

    _fold_type = SAGRegressor
