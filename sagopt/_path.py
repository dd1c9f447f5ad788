"""Solve for a sequence of penalties."""

from __future__ import annotations

from inspect import signature
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sagopt._arrays import Array
from sagopt._hints import hint
from sagopt._inference.deviance import null_risk, saturated_risk, share_explained
from sagopt._input.options import check_options
from sagopt._input.problem import check_start
from sagopt._input.scalars import L1_RATIO_USE, check_l1_ratio, check_name, check_number
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk, Point
from sagopt._run.path import follow_path, l1_grid
from sagopt._run.set_up import open_pool, set_up


class Path(list[OptimizeResult]):
    """What `minimize_path` returns: a list of results, which prints a line for each."""

    @property
    def coefs(self) -> Array:
        """The results' `x`, stacked along a first axis."""
        return np.array([result.x for result in self])

    @property
    def intercepts(self) -> Array:
        """The results' `intercept`, likewise."""
        return np.array([result.intercept for result in self])

    @property
    def l1s(self) -> Array:
        """The L1 penalties."""
        return np.array([result.l1 for result in self])

    @property
    def l2s(self) -> Array:
        """The L2 penalties."""
        return np.array([result.l2 for result in self])

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return Path(found) if isinstance(index, slice) else found

    def __repr__(self) -> str:
        lines = [f"{'':>4} {'l1':>10} {'l2':>10} {'non-zeros':>10} {'explained':>10} {'gap':>8}"]
        for k, one in enumerate(self):
            share = "-" if np.isnan(one.explained) else f"{one.explained:z.2%}"
            line = f"{k:>4} {one.l1:>10.4g} {one.l2:>10.4g} {np.count_nonzero(one.x):>10}"
            ending = "" if one.success else f"  {one.status.name}"
            lines.append(f"{line} {share:>10} {one.gap:>8.1e}{ending}")
        return "\n".join(lines)


def minimize_path(
    X: Any,
    y: ArrayLike,
    loss: Any = "logistic",
    *,
    l2: ArrayLike | None = None,
    l1: ArrayLike | str = 0.0,
    l1_ratio: float | None = None,
    penalty_factor: Any = None,
    bounds: Any = None,
    column_groups: Any = None,
    standardize: bool = False,
    fit_intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    n_threads: int | None = None,
    **options: Any,
) -> Path:
    """Solve `minimize`'s problem for each of several penalties.

    Each fit starts from the solutions and stored gradients of those before it, so a path costs
    much less than separate fits. The strongest penalty is solved first, whatever the order given.

    Args:
        l2: A number, None, or a sequence of L2 penalties.
        l1: A number or a sequence of L1 penalties. If both are sequences, they are paired.
            "auto" gives 100 values, evenly spaced in the logarithm, from the least l1 that leaves
            the null model optimal down to 1e-4 of it, or 1e-2 with fewer rows than columns.
        l1_ratio: In place of `l2`, this sets each l2 to l1 (1 - l1_ratio) / l1_ratio. It is
            glmnet's alpha.
        **options: Any other option of `minimize` except `state`. Each applies to every fit.

    Returns:
        One result for each penalty, in the order given, with its `l2` and `l1` added, and
        `explained`: the fraction of the loss that it removes, from x = 0 to the saturated model.

    Examples:
        >>> X, y = [[1, 0], [0, 1]], [4, 1]
        >>> path = sagopt.minimize_path(X, y, "squared", l2=0, l1=[1, 0.25])
        >>> print(path.coefs.round(3))
        [[2.  0. ]
         [3.5 0.5]]
    """
    automatic = isinstance(l1, str) and check_name(l1, "l1", ["auto"], "numbers")
    tie = None if l1_ratio is None else check_l1_ratio(l1_ratio)
    if tie is not None and (l2 is not None or not (automatic or np.ndim(l1))):
        raise ValueError(L1_RATIO_USE)
    if automatic and l2 is not None and np.ndim(l2):
        raise ValueError("l1='auto' needs one l2 for the whole path, not a sequence.")
    penalties = _check_penalties(l2, [0.0] if automatic else l1)
    if options.get("state") is not None:
        raise ValueError("minimize_path cannot take a state, which belongs to one penalty. Use x0.")
    if unknown := sorted(options.keys() - signature(check_options).parameters.keys()):
        found = hint(unknown, ()) or repr(unknown[0])
        raise TypeError(f"minimize_path() got an unexpected keyword argument {found}")
    checked = check_options(**options)
    with open_pool(X, n_threads, checked) as pool, np.errstate(all="ignore"):
        started = perf_counter()
        problem = set_up(
            X,
            y,
            loss,
            l2=penalties[0][0] if tie is None else 0.0,
            l1=0.0,
            penalty_factor=penalty_factor,
            bounds=bounds,
            column_groups=column_groups,
            standardize=standardize,
            fit_intercept=fit_intercept,
            sample_weight=sample_weight,
            offset=offset,
            pool=pool,
        )
        start, default = check_start(x0, problem), 1 / problem.layout.total_weight
        pairs = [(default if l2 is None else l2, l1) for l2, l1 in penalties]
        if automatic:
            pairs = [(pairs[0][0], float(l1)) for l1 in l1_grid(problem)]
        if tie is not None:
            pairs = [(check_number(tie * l1, "l2"), l1) for _, l1 in pairs]
        risks: dict[int, float] = {}

        def observe(index: int, own: Problem, point: Point) -> None:
            risks[index] = point.value

        path = Path(follow_path(problem, pairs, checked, start, started, observe))
        assert isinstance(problem.risk, LinearRisk)
        ends = null_risk(problem), saturated_risk(problem.risk)
        for index, result in enumerate(path):
            result["explained"] = share_explained(risks[index], *ends)
        return path


def _check_penalties(l2: Any, l1: Any) -> list[tuple[float | None, float]]:
    lengths = {len(penalty) for penalty in (l2, l1) if np.ndim(penalty) > 0}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "minimize_path needs l2 or l1 to be a non-empty sequence, and if both are, of one "
            "length. l1='auto' lays a grid for you. For a single penalty use minimize."
        )
    count = lengths.pop()
    l2s, l1s = (list(penalty) if np.ndim(penalty) else [penalty] * count for penalty in (l2, l1))
    return [
        (None if l2 is None else check_number(l2, "l2"), check_number(l1, "l1"))
        for l2, l1 in zip(l2s, l1s, strict=True)
    ]
