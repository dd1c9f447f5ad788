"""The user's data and loss, assembled into a checked risk."""

from dataclasses import replace
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._datafit.base import Datafit
from sagopt._datafit.choose import datafit_for
from sagopt._datafit.separable import class_totals
from sagopt._design.by_rows import RowDesign
from sagopt._input import targets
from sagopt._input.matrix import check_matrix
from sagopt._input.numbers import as_finite
from sagopt._input.scalars import check_flag
from sagopt._input.survival import check_survival
from sagopt._input.tables import declared_order
from sagopt._memory import require_memory
from sagopt._problem.local import LocalRisk
from sagopt._problem.problem import Layout, Problem
from sagopt._threads.pool import Pool
from sagopt.losses._contract import Loss


def check_risk(X: Any, *, fit_intercept: Any, pool: Pool, **rest: Any) -> tuple[LocalRisk, Layout]:
    """X may be the design of an earlier risk, with the same weights and intercept."""
    fit_intercept = check_flag(fit_intercept, "fit_intercept")
    matrix = X.matrix if isinstance(X, RowDesign) else check_matrix(X, pool)
    shape = matrix.n, matrix.full_p
    datafit, layout = check_datafit(shape, fit_intercept, pool, rows_held=matrix.n, **rest)
    fit_intercept |= datafit.traits.shift_invariant  # which centres the columns
    if not isinstance(X, RowDesign) or X.fit_intercept != fit_intercept:
        X = RowDesign(matrix.without_empty_columns(), datafit.weights, fit_intercept)
    return LocalRisk(X, datafit), replace(layout, kept=X.matrix.kept)


def check_datafit(
    shape: tuple[int, int],
    fit_intercept: bool,
    pool: Pool,
    *,
    rows_held: int,
    y: Any,
    loss: Loss,
    sample_weight: Any,
    offset: Any,
) -> tuple[Datafit, Layout]:
    """All that goes with an X of this shape, if the host is to hold so many rows' predictions."""
    (n, p), classes, K = shape, None, 1
    weights = targets.check_weights(sample_weight, n)
    total = n if weights is None else targets.check_total_weight(float(weights.sum()))
    if loss.has_classes:
        labels = targets.check_class_targets(y, n, loss)
        classes = targets.distinct_labels(labels, weights)
        targets.check_classes(classes, loss, fit_intercept)
        if loss.ordinal:
            classes = classes[targets.ranking(classes, declared_order(y))]
            subject = f"An ordinal loss with {len(classes)} classes"
            remedy = "Merge classes, or for numeric targets choose a regression loss."
            require_memory(48 * len(classes) ** 2, subject, remedy)
        y = targets.encode_labels(labels, classes, loss)
    elif loss.cox:
        y = check_survival(y, n)[0]
    else:
        y = targets.check_numeric_targets(y, n, columns=loss.columns)
    targets.let_loss_check(y, loss)
    if classes is not None and loss.multinomial:
        K = len(classes)
        require_memory(
            8 * K * (4 * rows_held + 10 * p + 6 * K * fit_intercept),
            f"The multinomial loss with {n} rows, {p} columns and {K} classes",
            "Merge rare classes or use fewer rows; for numeric targets, choose a regression loss.",
        )
        targets.check_class_totals(class_totals(y, weights, K), fit_intercept)
    offsets = targets.check_offsets(offset, n, K)
    datafit = datafit_for(loss, K, y, weights, offsets, pool)
    shape_of_x = (p, K) if loss.multinomial else (p,)
    return datafit, Layout(
        shape_of_x, total, classes, hides_intercept=datafit.traits.shift_invariant
    )


def check_start(x0: Any, problem: Problem) -> Array | None:
    """`x0` as the solvers' w, with an intercept of zero."""
    if x0 is None:
        return None
    x, layout, K = as_finite(x0, "x0"), problem.layout, problem.risk.K
    if x.shape != layout.x_shape:
        raise ValueError(
            f"x0 has shape {x.shape}, but must have the shape of the solution, "
            f"{layout.x_shape}. It does not include the intercept."
        )
    x = x.reshape(-1, K)
    return np.vstack([x if layout.kept is None else x[layout.kept], np.zeros(K)])
