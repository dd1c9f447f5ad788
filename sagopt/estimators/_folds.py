"""Fit one fold along a path, and score its held-out rows."""

import copy
from collections.abc import Sequence
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from sagopt import Status
from sagopt._arrays import Array
from sagopt._many_targets import minimize_target_paths
from sagopt.estimators import _convergence, _grids
from sagopt.estimators._base import OnePenalty
from sagopt.estimators._data import Data, shape_offset
from sagopt.estimators._internals import row_losses, solve_paths
from sagopt.estimators._survival import cox_fit
from sagopt.losses import Cox, Multinomial
from sagopt.losses._registry import resolve

UNSEEN = -100.0  # the score of a class that the training rows lack


class Whole(NamedTuple):
    """What a fold's model takes from all the rows."""

    loss_: Any
    classes_: Array | None
    outputs: int
    ranks: Array | None  # of the classes, for an ordinal loss


class Fold(NamedTuple):
    number: int
    train: Array | None  # both are None for approximate leave-one-out
    test: Array | None


class Judge(NamedTuple):
    scorer: Any  # None for minus the mean loss
    fixed: dict[str, Any]  # arguments of the scorer that are the same on every fold
    by_row: list[str]  # the names of its other arguments, which are the data's `extra`


class Scored(NamedTuple):
    scores: list[float]  # for each penalty. NaN if the fold has nothing to fit or to score
    weight: float  # of the held-out rows, as the score counts them
    messages: list[str]  # one for each fit that fell short
    has_minimizer: bool = True  # at some penalty
    errors: Sequence[float] = ()  # of the scores, if they are means over left-out rows
    event_rate: float = 1.0  # the part of the weight that has a term in the score, for Cox


def score_path(
    model: OnePenalty, whole: Whole, data: Data, fold: Fold, l2: Any, l1: Any, judge: Judge
) -> Scored:
    leave_out = fold.train is None
    train, test = (data, data) if leave_out else (data.take(fold.train), data.take(fold.test))
    model.n_features_in_ = data.X.shape[1]
    present = model._study_fold(whole, train, whole.outputs) if len(train.y) else np.arange(0)
    if not (len(present) and len(test.y)):
        return Scored([np.nan] * np.broadcast(l2, l1).size, 0.0, [])
    problems = list(model._problems(train, whole.outputs))
    if not isinstance(whole.loss_, Multinomial):
        problems = [problems[k] for k in present]
    elif train.offset is not None:
        problems[0]["offset"] = train.offset[:, present]
    with _convergence.held() as messages:
        options, left_out = model._options(), list[Array]()
        joint = model._joint_problem(train, whole.outputs)
        if joint is None or leave_out or len(present) < whole.outputs:
            paths, left_out = solve_paths(problems, l2, l1, options, leave_out)
        else:
            paths = minimize_target_paths(**joint, **options, l2=l2, l1=l1)
    scores, errors = [], []
    has_minimizer = all(any(r.status != Status.NO_MINIMIZER for r in path) for path in paths)
    for index, results in enumerate(zip(*paths, strict=True)):
        model._adopt(list(results))
        model.l2, model.l1 = results[0].l2, results[0].l1
        for result in results:
            result.clear()  # x may be very wide
        if len(present) < whole.outputs:
            coef, intercept = model.coef_, model.intercept_
            model.coef_ = np.zeros((whole.outputs, coef.shape[1]))
            model.intercept_ = np.full(whole.outputs, UNSEEN)
            model.coef_[present], model.intercept_[present] = coef, intercept
            if hasattr(model, "theta_"):  # an absent class borrows one
                model.theta_ = np.atleast_2d(model.theta_)[
                    np.searchsorted(present[:-1], range(whole.outputs))
                ]
        if leave_out:
            offset = shape_offset(data.offset, len(data.y), whole.outputs)
            u: Any = left_out[index] if offset is None else left_out[index] + offset
            model._left_out_scores = u[:, 0] if whole.outputs == 1 else u
        if judge.scorer is None:
            values, weights = _row_scores(model, test)
            scores.append(np.average(values, weights=weights) if len(values) else np.nan)
            errors += [_grids.standard_errors(values, weights)] if leave_out else []
        else:
            scores.append(_verdict(model, test, judge, whole.classes_, fold.number))
    rate = 1.0
    if judge.scorer is None:
        weights = _default_weights(model, test)
        if isinstance(model.loss_, Cox) and weights.any():
            rate = float(np.average(test.y[:, 1], weights=weights))
    else:
        given = dict(zip(judge.by_row, test.extra, strict=True))
        weights = given.get("sample_weight", np.ones(len(test.y)))
    return Scored(scores, float(np.sum(weights)), messages, has_minimizer, errors, rate)


def _default_weights(model: OnePenalty, test: Data) -> Array:
    """Explicit ones, so that a class which the training rows lack gets none."""
    given = np.ones(len(test.y)) if test.weights is None else test.weights
    return model._weights(test._replace(weights=given))


def _row_scores(model: OnePenalty, test: Data) -> tuple[Array, Array]:
    """Minus the loss of each row that counts, and its weight. The others' losses may overflow."""
    weights = _default_weights(model, test)
    u = np.asarray(model._scores_of(test))
    if isinstance(model.loss_, Cox):  # the held-out rows' own partial likelihood, as one row
        if not (weights * test.y[:, 1]).any():
            return np.zeros(0), np.zeros(0)
        value = cox_fit(resolve(model.loss_), test.y, weights).value(u[:, None])
        return np.array([-value]), np.ones(1)
    values = row_losses(model.loss_, u, list(model._targets(test.y)), model._thetas())
    return -values[weights > 0], weights[weights > 0]


def _verdict(model: OnePenalty, test: Data, judge: Judge, classes: Any, number: int) -> float:
    arguments = judge.fixed | dict(zip(judge.by_row, test.extra, strict=True))
    if not np.any(arguments.get("sample_weight", 1)):
        return np.nan
    model._implied_offset = test.offset
    lacking = (
        [] if classes is None or test.y.ndim > 1 else classes[~np.isin(classes, test.y)].tolist()
    )
    scorer = _told_classes(judge.scorer, classes) if lacking else judge.scorer
    try:
        return scorer(model, test.X, test.y, **arguments)
    except ValueError as error:
        if not lacking:
            raise
        raise ValueError(
            f"Fold {number} cannot be scored, because its held-out rows lack the classes "
            f"{lacking}. Use fewer folds, merge rare classes, or choose another scorer. The "
            f"scorer said: {error}"
        ) from error


def _told_classes(scorer: Any, classes: Array) -> Any:
    """A metric of probabilities or scores must be told the classes that it cannot see in y."""
    metric = getattr(scorer, "_score_func", None)
    if metric is None or "labels" not in signature(metric).parameters:
        return scorer
    if getattr(scorer, "_response_method", "predict") == "predict":
        return scorer
    scorer = copy.copy(scorer)
    scorer._kwargs = {"labels": classes} | scorer._kwargs
    return scorer
