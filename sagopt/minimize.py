"""The front door: check, choose, run, report."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sagopt._hints import with_hints
from sagopt._input.options import check_options
from sagopt._input.problem import check_start
from sagopt._run.loop import finish
from sagopt._run.policy import begin
from sagopt._run.resume import restore
from sagopt._run.set_up import open_pool, set_up
from sagopt._state import State

__all__ = ["minimize"]


@with_hints
def minimize(
    X: Any,
    y: ArrayLike,
    loss: Any = "logistic",
    *,
    l2: float | None = None,
    l1: float = 0.0,
    penalty_factor: Any = None,
    bounds: Any = None,
    column_groups: Any = None,
    standardize: bool = False,
    fit_intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariance: str | None = None,
    clusters: ArrayLike | None = None,
    method: str = "auto",
    step: str | float = "auto",
    sampling: str | ArrayLike = "auto",
    average: str = "seen",
    batch_size: int = 1,
    x0: ArrayLike | None = None,
    state: State | None = None,
    tol: float = 1e-8,
    max_passes: int = 1000,
    rng: Any = None,
    callback: Callable[[OptimizeResult], Any] | None = None,
    history: bool = False,
    progress: bool = False,
    n_threads: int | None = None,
) -> OptimizeResult:
    """Fit a linear model, and prove how close the fit is to the best one.

    With weights w_i that sum to S, the objective is

        g(x, b) = (1/S) sum_i w_i loss(a_i.x + b + offset_i, y_i)
                  + (l2/2) |x|^2 + l1 |x|_1

    Args:
        X: The rows a_i: an array, a SciPy sparse matrix, a data frame, a Dask array, or a
            dense PyTorch, CuPy or JAX array on a GPU.
        y: A target for each row. Classification losses take labels of any type. "multinomial"
            also takes an (n, K) array of class probabilities. "cox" takes the columns time, event
            and optionally stratum, or scikit-survival's record array.
        loss: A registered name, or a loss object, such as one with `derivative` and `curvature`.
        l2: The L2 penalty. None means 1/S.
        l1: The L1 penalty.
        penalty_factor: A number >= 0 for each column, which multiplies its two penalty terms.
            For a data frame it may be a dict or a Series by name, in which the default is 1.
        bounds: A `scipy.optimize.Bounds`, or `(lower, upper)` with each a number or one value for
            each column; or a dict from names to such pairs. They do not apply to b.
        column_groups: A label for each column, for the group lasso. The L1 term becomes l1 times
            the sum over groups of sqrt(columns in the group) * penalty factor * the group's norm.
        standardize: Whether the penalty applies to the coefficients of columns scaled to unit
            weighted variance. `x`, `x0` and `bounds` stay in the units of X.
        fit_intercept: Whether to fit b, which is never penalised. It is 0 for "cox" and
            "ordinal", which cannot see one.
        sample_weight: A weight >= 0 for each row.
        offset: A number added to each row's prediction; one per class for "multinomial".
        covariance: "model" for the inverse of the information, or "robust" for the sandwich (HC0).
            Weights count as repeated rows.
        clusters: A label for each row, which makes the "robust" covariance a clustered one.
        method: "auto", "sag", "saga", "point-saga", "incremental-newton" or "newton". If any of
            the next four options is set, "auto" means "sag", or "saga" when l1 > 0.
        step: `"auto"`, a number, `"line-search"`, `"1/L"`, `"2/(L+n*mu)"`, `"1/(16*L)"`,
            `"1/(2*n*L)"` or `"1/(2*n*mu)"`. L is the largest Lipschitz constant of a row's
            gradient, penalty included, and mu is l2.
        sampling: "auto", "uniform", "cyclic", "importance", or an array of row numbers, which is
            followed to its end whatever `tol` and `max_passes` are.
        average: Divide the sum of stored gradients by the rows "seen" so far, or by "all" n.
        batch_size: The rows in one step.
        x0: Where to start, shaped like the result's `x`.
        state: An earlier run's `state`, to continue it exactly. It replaces `x0` and `rng`.
        tol: Stop once `gap` is at most `tol` times the decrease in g from the null model, which has
            x = 0, or from the best constant if that is less. With 0, run `max_passes` passes.
        max_passes: The most passes of updates in this call.
        rng: A seed or a `numpy.random.Generator`.
        callback: Called after each pass with `x`, `intercept`, `nit`, `n_passes` and `state`.
            It may raise `StopIteration`.
        history: Record `passes`, `objective`, `seconds` and any `gap` after each pass.
        progress: Show a tqdm progress bar.
        n_threads: None uses the available cores, up to OMP_NUM_THREADS and BLAS's own limit. On
            Dask data it counts the threads of one task, and None means 1.

    Returns:
        A result with `x`, `intercept`, `fun`, `gap` (a proven bound on `fun` minus the optimum),
        `success`, `status`, `message`, `method`, `names` (of a frame's columns), `classes`, `theta`
        (if the loss learns parameters), `nit`
        (passes of updates), `n_passes` (rows visited over n, checks included), `history` and
        `state`. On Dask data it also has `n_rounds`, the number of times that the fit waited for
        the chunks. With `covariance` it has `covariance` and `standard_errors`, in which any
        intercept follows x and any theta is last, and `summary()` gives a table of them.

    Warns:
        ConvergenceWarning: If the run ends short of `tol`.

    Examples:
        >>> X, y = [[0], [1], [2], [3]], [1, 3, 5, 7]
        >>> result = sagopt.minimize(X, y, "squared", l2=0, fit_intercept=True)
        >>> print(result.status, result.x.round(3), round(result.intercept, 3))
        CONVERGED [2.] 1.0
    """
    started = perf_counter()
    options = check_options(
        method=method,
        step=step,
        sampling=sampling,
        average=average,
        batch_size=batch_size,
        state=state,
        tol=tol,
        max_passes=max_passes,
        rng=rng,
        callback=callback,
        history=history,
        progress=progress,
        covariance=covariance,
        clusters=clusters,
    )
    # Searches and diverging runs overflow as a matter of course, and the solvers look for that.
    with open_pool(X, n_threads, options) as pool, np.errstate(all="ignore"):
        problem = set_up(
            X,
            y,
            loss,
            l2=l2,
            l1=l1,
            penalty_factor=penalty_factor,
            bounds=bounds,
            column_groups=column_groups,
            standardize=standardize,
            fit_intercept=fit_intercept,
            sample_weight=sample_weight,
            offset=offset,
            pool=pool,
        )
        start = check_start(x0, problem)
        run = begin(problem, options, start) if state is None else restore(problem, options)
        return finish(run, started)[0]
