"""Fit each column of a two-dimensional y on its own, and share what depends only on X."""

from collections.abc import Sequence
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._input.options import check_options, check_threads
from sagopt._input.problem import check_problem, check_start
from sagopt._input.scalars import check_number
from sagopt._methods.ridges import Ridges, pays
from sagopt._path import minimize_path
from sagopt._problem.together import Proven, prove_together
from sagopt._result import Result
from sagopt._run.choose import first_choice
from sagopt._run.loop import run
from sagopt._run.null import shaped
from sagopt._workers import Workers

_PROBLEM = ("loss", "fit_intercept", "sample_weight")


def minimize_targets(
    X: Any, y: Array, *, l2: Sequence[Any], l1: Sequence[Any], x0: Sequence[Any], **rest: Any
) -> list[Result]:
    """`minimize` for each column of y, which has an entry of its own in l2, l1 and x0.

    X is in memory, and y has passed `as_finite`. `offset` has one column or as many as y. Only
    `x`, `intercept`, `fun`, `gap`, `nit` and `success` are sure to be in a result.
    """
    with Workers(check_threads(rest.pop("n_threads"))) as workers, np.errstate(all="ignore"):
        targets = _Targets(X, y, workers, rest)
        l2s = [targets.l2_of(one) for one in l2]
        l1s = [check_number(one, "l1") for one in l1]
        found = targets.together(np.array([l2s]), np.array([l1s]))[0]
        return [result or targets.alone(k, l2s[k], l1s[k], x0[k]) for k, result in enumerate(found)]


def minimize_target_paths(X: Any, y: Array, *, l2: Any, l1: Any, **rest: Any) -> list[list[Any]]:
    """`minimize_path` for each column of y, on the terms of `minimize_targets`."""
    l2s, l1s = (np.outer(a, np.ones(y.shape[1])) for a in np.broadcast_arrays(l2, l1))
    n_threads = rest.pop("n_threads")
    with Workers(check_threads(n_threads)) as workers, np.errstate(all="ignore"):
        targets = _Targets(X, y, workers, rest)
        paths = [list(path) for path in zip(*targets.together(l2s, l1s), strict=True)]
    for k, path in enumerate(paths):
        if not all(path):
            own = rest | targets.column(k)
            paths[k] = minimize_path(X, **own, l2=l2, l1=l1, n_threads=n_threads)
    return paths


class _Targets:
    def __init__(self, X: Any, Y: Array, workers: Workers, arguments: dict[str, Any]) -> None:
        arguments = arguments.copy()
        self.Y, self.offset = Y, arguments.pop("offset")
        self.shape = arguments.pop("penalty_factor", None), arguments.pop("bounds", None)
        shared = {name: arguments.pop(name) for name in _PROBLEM}
        self.options = check_options(**arguments)
        self.check = partial(check_problem, **shared, workers=workers)
        self.last = self.check(X=X, **self.column(0), l2=None, l1=0.0)
        self.default_l2 = self.last.l2

    def l2_of(self, given: Any) -> float:
        return self.default_l2 if given is None else check_number(given, "l2")

    def column(self, k: int) -> dict[str, Any]:
        offset = None if self.offset is None else self.offset[:, k % self.offset.shape[1]]
        return {"y": self.Y[:, k], "offset": offset}

    def together(self, l2s: Array, l1s: Array) -> list[list[Result | None]]:
        """For each line of penalties and each target, a proven ridge solution, or else None."""
        problem = self.last.with_penalty(self.last.given.under(float(l2s.min()), 0.0))
        plain = problem.quadratic and all(part is None for part in self.shape)
        ridge = plain and l2s.all() and not l1s.any() and self.options.only_the_answer
        if not (ridge and pays(problem, l2s.size)):
            return np.full(l2s.shape, None).tolist()
        self.last = problem  # the targets that are left to fit alone can use what it learns
        ridges = Ridges(problem, self.Y if self.offset is None else self.Y - self.offset)
        return [self._results(ridges, line) for line in l2s]

    def _results(self, ridges: Ridges, l2s: Array) -> list[Result | None]:
        problem, (w, measures) = ridges.problem, ridges.solve(l2s)
        nulls, tol = ridges.null_values * (1 - problem.noise), self.options.tol
        proofs = prove_together(problem, w, measures, l2s, np.zeros_like(l2s), nulls, tol)
        return [
            found and _result(problem.present(point[:, None], copy=False), found, l2)
            for point, found, l2 in zip(w.T, proofs, l2s.tolist(), strict=True)
        ]

    def alone(self, k: int, l2: float, l1: float, x0: Any) -> Result:
        started, last = perf_counter(), self.last
        problem = self.check(X=last.rows, **self.column(k), l2=l2, l1=l1)
        problem.learn_from(last)
        problem = self.last = shaped(problem, *self.shape)
        solver = first_choice(problem, self.options)(problem, self.options)
        solver.start(check_start(x0, problem))
        result = run(solver, started)[0]
        result.state = None  # it holds numbers for every row
        return result


def _result(solution: dict[str, Any], found: Proven, l2: float) -> Result:
    return Result(**solution, fun=found.fun, gap=found.gap, nit=1, success=True, l2=l2, l1=0.0)
