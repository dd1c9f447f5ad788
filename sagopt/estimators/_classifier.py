"""The classifiers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from sagopt._arrays import Array
from sagopt._input.tables import declared_order
from sagopt._input.targets import check_labels, ranking
from sagopt.estimators._base import LinearModel, OnePenalty, hinting
from sagopt.estimators._chunks import map_rows
from sagopt.estimators._data import Data
from sagopt.estimators._labels import (
    check_each_label,
    look_up,
    varying_labels,
    weigh_classes,
    weigh_fold,
)
from sagopt.estimators._links import (
    has_probabilities,
    is_logistic,
    label_probabilities,
    ordinal_probabilities,
    probabilities,
)
from sagopt.estimators._loss_names import refuses_negatives
from sagopt.estimators._search import PenaltySearch
from sagopt.losses import Cox, Logistic, Multinomial
from sagopt.losses._registry import resolve


def _defines_probabilities(classifier: _Classifier) -> bool:
    fitted = hasattr(classifier, "coef_") and hasattr(classifier, "loss_")
    if not has_probabilities(classifier.loss_ if fitted else classifier._find_loss()):
        raise AttributeError(
            f"The loss {classifier.loss!r} defines no probabilities. Use loss='logistic', or give "
            "your loss a method probability(u)."
        )
    return True


class _Classifier(ClassifierMixin, LinearModel):
    class_weight: Any
    _label_type = None  # that of y, if it is multi-label
    _ranks: Any = None  # with an ordinal loss, each class's place in the order

    def decision_function(self, X: Any, offset: Any = None) -> Any:
        """The score of each row and class. With two classes, only that of `classes_[1]`.

        An ordinal loss has one score for each row, which rises with the class.
        """
        return self._scores(X, offset)

    def predict(self, X: Any, offset: Any = None) -> Any:
        """The class of each row, or a 0 or 1 for each row and label."""
        return self._predict(self._scores(X, offset))

    @available_if(_defines_probabilities)
    def predict_proba(self, X: Any, offset: Any = None) -> Any:
        """The probability of each row and class, if the loss defines one."""
        return self._probabilities(self._scores(X, offset), log=False)

    @available_if(_defines_probabilities)
    def predict_log_proba(self, X: Any, offset: Any = None) -> Any:
        """The logarithm of `predict_proba`. With the logistic loss it does not underflow."""
        return self._probabilities(self._scores(X, offset), log=True)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The weighted fraction of rows that `predict` gets right."""
        y, predicted, weights = self._outcomes(X, y, sample_weight, offset)
        if self._label_type is None:
            y = check_labels(y, len(predicted))
        return accuracy_score(y, predicted, sample_weight=weights)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _predict(self, scores: Any) -> Any:
        if self._label_type is not None:
            return (scores > 0).astype(self._label_type)
        if self._ranks is not None:
            scores = self._probabilities(scores, log=False)
        return map_rows(partial(_choose, self.classes_), scores, dtype=self.classes_.dtype)

    def _probabilities(self, scores: Any, log: bool) -> Any:
        kind: Any = probabilities if self._label_type is None else label_probabilities
        if self._ranks is not None:
            kind = partial(ordinal_probabilities, self._ranks)
        function = partial(kind, self.loss_, self._thetas(), log)
        return map_rows(function, scores, dtype=scores.dtype, tail=self.classes_.shape)

    def _read_targets(self, X: Any, y: Any) -> Any:
        self._declared_order = declared_order(y) if resolve(self._find_loss()).ordinal else None
        return y

    def _study(self, data: Data) -> int:
        loss = self._find_loss()
        if refuses_negatives(loss) and not is_logistic(loss):
            name = type(loss).__name__
            raise ValueError(f"The {name} loss is for counts or amounts. Use SAGRegressor.")
        if getattr(loss, "target_columns", 1) != 1 or isinstance(loss, Cox):
            raise ValueError("A loss with several target columns is for SAGRegressor.")
        self._label_type = data.y.dtype if data.y.ndim == 2 else None
        if self._label_type is not None:
            self.classes_ = check_each_label(data.y, data.weights, self.class_weight)
        else:
            self.classes_, self._class_factors = weigh_classes(
                data.y, data.weights, self.class_weight
            )
        two = len(self.classes_) == 2 and self._label_type is None
        if is_logistic(loss):
            loss = Logistic() if two or self._label_type is not None else Multinomial()
        self.loss_, self._ranks = loss, None
        if resolve(loss).ordinal:
            if self._label_type is not None:
                raise ValueError(
                    "An ordinal loss takes one class for each row, not a multi-label y."
                )
            self._ranks = np.argsort(ranking(self.classes_, self._declared_order))
        return 1 if two or self._ranks is not None else len(self.classes_)

    def _study_fold(self, whole: Any, train: Data, outputs: int) -> Array:
        self.loss_, self.classes_, self._ranks = whole.loss_, whole.classes_, whole.ranks
        if train.y.ndim == 2:
            self._label_type = train.y.dtype
            return np.flatnonzero(varying_labels(train.y, train.weights))
        self._class_factors = weigh_fold(train.y, train.weights, self.class_weight, self.classes_)
        present = np.flatnonzero(self._class_factors)
        needed = 2 if self._ranks is None else len(self.classes_)  # each has a threshold
        return present[:0] if len(present) < needed else present[:outputs]

    def _all_targets(self, y: Array) -> Array:
        return 2.0 * y - 1

    def _targets(self, y: Any) -> Iterator[Any]:
        if self._label_type is not None:
            yield from (2.0 * column - 1 for column in y.T)
            return
        numbers = np.arange(len(self.classes_))
        codes = look_up(y, self.classes_, numbers)
        if self._ranks is not None:
            yield look_up(y, self.classes_, self._ranks)
        elif isinstance(self.loss_, Multinomial):
            yield codes
        else:
            yield from (2.0 * (codes == k) - 1 for k in ([1] if len(numbers) == 2 else numbers))

    def _weights(self, data: Data) -> Any:
        if self._label_type is not None or (self.class_weight is None and data.weights is None):
            return data.weights
        return look_up(data.y, self.classes_, self._class_factors, data.weights)


@hinting
@dataclass(eq=False, repr=False)
class SAGClassifier(_Classifier, OnePenalty):
    """A linear classifier with any loss, and a proof of how well it was fitted.

    The defaults give the model of scikit-learn's `LogisticRegression()`. With more than two
    classes the logistic loss becomes multinomial, and any other sets each class against the rest.
    A multi-label y, with a column of 0 and 1 for each label, gets a binary problem for each.
    Parameters not listed here are those of `sagopt.minimize`.

    Args:
        loss: A registered name or a loss object. It sees the targets -1 and +1. "ordinal" ranks
            the classes as they sort, or as an ordered categorical y declares.
        l2: The L2 penalty on the mean loss. None means 1/S, where S is the total weight.
        l1: The L1 penalty.
        penalty_factor: A number >= 0 for each column, which multiplies its two penalty terms.
        bounds: Limits on each row of `coef_`, as `(lower, upper)` or a `scipy.optimize.Bounds`.
            With two classes, a positive coefficient favours `classes_[1]`.
        class_weight: None, "balanced", or a dict from labels to factors for their rows' weights.
        categorical_features: The columns of X that are factors: a list of names or positions, or
            "from_dtype" for a frame's categorical and text columns. Each level gets a column.
        drop_first: Whether each factor's first level goes without a column.
        handle_unknown: "error", or "ignore" to count a level that `fit` did not see as zero.
        offset_column: The name or position of a column of X that holds the offset.
        column_groups: As in `minimize`, or "factors" for a group of each factor's levels.
        warm_start: Start from the `coef_` of the last fit.
        random_state: None, a seed, or a NumPy `RandomState` or `Generator`.

    Attributes:
        classes_: The sorted labels that have positive weight.
        coef_: Shape (1, p) for two classes, and otherwise (classes, p).
        intercept_: One for each row of `coef_`.
        theta_: The parameters that the loss learnt, such as the thresholds of "ordinal".
        coef_names_: A name for each column of `coef_`.
        standard_errors_: With `covariance`, one for each coefficient, then any intercept and
            theta. With several rows in `coef_`, it has a row for each.
        covariance_: In the order of `standard_errors_.ravel()`, or one matrix for each problem.
        objective_: The objective at the fit, summed over the problems that were solved.
        gap_: A proven bound on how far `objective_` is above its minimum.
        n_iter_: The passes of updates, for each problem.
        loss_: The loss object that was minimised.

    Examples:
        >>> X, y = [[0], [1], [4], [5]], ["cat", "cat", "dog", "dog"]
        >>> print(SAGClassifier().fit(X, y).predict([[1.5], [3.5]]))
        ['cat' 'dog']
    """

    loss: Any = "logistic"
    _: KW_ONLY
    class_weight: Any = None


@hinting
@dataclass(eq=False, repr=False)
class SAGClassifierCV(_Classifier, PenaltySearch):
    """A `SAGClassifier` that chooses its penalties by cross-validation.

    It has that class's parameters, except `warm_start` and `covariance`.

    Args:
        l2: The L2 penalties to try. "auto" follows the scale of X, and grows if need be.
        l1: The L1 penalties to try with each. "auto" is 16 over three decades, from the least
            that leaves the null model optimal, as in `minimize_path`.
        cv: A number of stratified folds (5 by default), a splitter, or pairs of row numbers.
            "alo" is approximate leave-one-out, from a single path.
        l1_ratio: If given, each l1 is tried only with l2 = l1 (1 - l1_ratio) / l1_ratio.
        selection: "min" for the best mean score, or "1se" for the strongest penalty within one
            standard error of it.
        scoring: A scikit-learn scorer or its name. None means minus the held-out mean loss, or
            accuracy if the loss has no `value`.
        n_jobs: The processes that share the folds.

    Attributes:
        l2_: The chosen L2 penalty.
        l1_: The chosen L1 penalty.
        l2s_: The L2 penalties that were tried.
        l1s_: The L1 penalties that were tried.
        scores_: The score for each fold, entry of `l2s_` and entry of `l1s_`.

    Examples:
        >>> X = np.arange(20.0)[:, None]
        >>> SAGClassifierCV(l2=[100, 1], cv=2).fit(X, X[:, 0] > 9).l2_
        1.0
    """

    loss: Any = "logistic"
    _: KW_ONLY
    l2: Any = "auto"
    class_weight: Any = None

    _fold_type = SAGClassifier


def _choose(classes: Array, first_row: int, scores: Array) -> Array:
    return classes[(scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)]
