"""The user's data and loss, assembled into a checked risk."""

from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._datafit.separable import separable
from sagopt._design.by_rows import RowDesign
from sagopt._input import targets
from sagopt._input.matrix import check_matrix
from sagopt._input.numbers import as_finite
from sagopt._input.scalars import check_flag
from sagopt._memory import require_memory
from sagopt._problem.local import LocalRisk
from sagopt._problem.problem import Layout, Problem
from sagopt._threads.pool import Pool
from sagopt.losses._registry import resolve


def check_risk(
    X: Any, y: Any, loss: Any, *, fit_intercept: Any, sample_weight: Any, offset: Any, pool: Pool
) -> tuple[LocalRisk, Layout]:
    """X may be the design of an earlier risk, with the same weights and intercept."""
    loss, fit_intercept = resolve(loss), check_flag(fit_intercept, "fit_intercept")
    if loss.holds_gil:
        pool.count = 1

    matrix = X.matrix if isinstance(X, RowDesign) else check_matrix(X, pool)
    n = matrix.n
    weights = targets.check_weights(sample_weight, n)
    total = n if weights is None else targets.check_total_weight(float(weights.sum()))
    classes, K = None, 1
    if loss.two_class or loss.multinomial:
        labels = targets.check_labels(y, n)
        classes = targets.distinct_labels(labels, weights)
        targets.check_classes(classes, loss, fit_intercept)
        y = targets.encode_labels(labels, classes, loss)
    else:
        y = targets.check_numeric_targets(y, n, columns=loss.columns)
    targets.let_loss_check(y, loss)
    if classes is not None and loss.multinomial:
        K = len(classes)
        require_memory(
            8 * K * (4 * n + 10 * matrix.p),
            f"The multinomial loss with {n} rows, {matrix.p} columns and {K} classes",
            "Merge rare classes or use fewer rows; for numeric targets, choose a regression loss.",
        )
    offsets = targets.check_offsets(offset, n, K)

    weights = None if weights is None else weights / total * n
    if not isinstance(X, RowDesign):
        X = RowDesign(matrix.without_empty_columns(), weights, fit_intercept)
    layout = Layout(
        (matrix.full_p, K) if loss.multinomial else (matrix.full_p,), total, classes, X.matrix.kept
    )
    return LocalRisk(X, separable(loss, K, y, weights, offsets, pool)), layout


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
