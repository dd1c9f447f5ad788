"""Score a model by the fraction of its own loss that it explains."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sagopt._arrays import Array
from sagopt._datafit.choose import datafit_for
from sagopt._inference.deviance import saturated_risk, share_explained
from sagopt._input.numbers import as_array
from sagopt._input.survival import check_survival
from sagopt._input.targets import (
    check_labels,
    check_numeric_targets,
    check_total_weight,
    check_weights,
)
from sagopt._problem.intercept import profile_intercept
from sagopt._problem.local import constant_risk
from sagopt._threads.pool import Pool
from sagopt.estimators._base import LinearModel
from sagopt.estimators._chunks import gathered
from sagopt.estimators._data import check_indicators, check_new_data, shape_offset
from sagopt.estimators._internals import row_losses
from sagopt.losses._registry import resolve


def loss_scorer(
    estimator: Any, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
) -> float:
    """The fraction of the model's own loss that it explains on these rows. Pass it as `scoring`.

    It is 1 for the saturated model, and 0 for the best constant beside any offset. For the squared
    loss it is R^2, and for a likelihood it is D^2, the fraction of the deviance. With several
    problems, their losses are summed.

    Args:
        estimator: One of the four estimators, fitted, or a pipeline or search that ends in one.

    Examples:
        >>> X, y = [[0], [1], [2], [3]], [1, 0, 3, 8]
        >>> round(loss_scorer(SAGRegressor("poisson").fit(X, y), X, y), 2)
        0.79
    """
    model, X = _unwrapped(estimator, X)
    check_is_fitted(model)
    if not (loss := resolve(model.loss_)).has_value:
        raise ValueError(f"loss_scorer needs the loss {loss.name} to have a method `value`.")
    if loss.learns_theta and not loss.has_infimum:
        raise ValueError(f"loss_scorer needs the loss {loss.name} to have a method `infimum`.")
    data = check_new_data(model, X, offset, check_survival(y)[0] if loss.cox else y, sample_weight)
    offset = model._implied_offset if data.offset is None else data.offset
    y, u, weights, offset = gathered(data.y, model._scores_of(data), data.weights, offset)
    u = u.reshape(n := len(u), -1)
    if (weights := check_weights(weights, n)) is not None:
        check_total_weight(weights.sum())
    offset = shape_offset(offset, n, u.shape[1])
    offsets = np.broadcast_to(0.0 if offset is None else offset, u.shape)
    K, totals = u.shape[1] if loss.multinomial else 1, np.zeros(3)
    with np.errstate(all="ignore"):
        for k, targets in enumerate(model._targets(_checked_targets(model, y, u, weights))):
            own = offsets.copy() if loss.multinomial else offsets[:, k].copy()
            targets, theta = np.array(targets, float), model._thetas()[k]
            if theta is not None:  # the model's own, where the null model below gets its best
                counted = np.ones(n) if weights is None else weights
                values = row_losses(loss.source, u[:, k], [targets], [theta])
                value = np.average(values[counted > 0], weights=counted[counted > 0])
                if loss.ordinal:  # some classes may be absent
                    targets = 1.0 * np.searchsorted(np.unique(targets[counted > 0])[:-1], targets)
            risk = constant_risk(datafit_for(loss, K, targets, weights, own, Pool(1)))
            w = risk.zeros()
            w[-1] = risk.guess_intercept()
            if theta is None:
                value = risk.datafit.value(u[:, k : k + K] - own.reshape(n, K))
            totals += value, profile_intercept(risk.evaluate(w)).value, saturated_risk(risk)
    return float(share_explained(*totals))


def _unwrapped(estimator: Any, X: Any) -> tuple[Any, Any]:
    while not isinstance(estimator, LinearModel):
        if isinstance(estimator, Pipeline):
            X, estimator = estimator[:-1].transform(X) if len(estimator) > 1 else X, estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise TypeError(
                f"loss_scorer needs a sagopt estimator, not {type(estimator).__name__}."
            )
    return estimator, X


def _checked_targets(model: Any, y: Any, u: Array, weights: Array | None) -> Array:
    if not hasattr(model, "classes_"):
        return check_numeric_targets(y, len(u), columns=max(u.shape[1], model._target_columns))
    if model._label_type is not None:
        y = check_indicators(as_array(y.toarray() if sp.issparse(y) else y, "y"))
        return check_numeric_targets(y, len(u), columns=u.shape[1])
    y = check_labels(y, len(u))
    if (unseen := ~np.isin(y, model.classes_) & (True if weights is None else weights > 0)).any():
        raise ValueError(
            f"y has the label {y[unseen].tolist()[0]!r}, which the model has not seen."
        )
    return y
