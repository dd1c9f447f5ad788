"""Fit each column of a two-dimensional y on its own, and share what depends only on X."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from sagopt._arrays import Array
from sagopt._input.names import Named, named
from sagopt._input.options import check_options, check_threads
from sagopt._input.problem import check_start
from sagopt._input.scalars import check_number
from sagopt._problem.gram import PrecomputedPoint
from sagopt._problem.local import LocalPoint, LocalRisk
from sagopt._problem.problem import Problem
from sagopt._progress import progress_bar
from sagopt._result import Result
from sagopt._run.loop import finish
from sagopt._run.path import follow_path
from sagopt._run.policy import Run, begin
from sagopt._run.set_up import set_up
from sagopt._solvers.ridges import Presolved, Ridges, Sums, pays
from sagopt._threads.pool import Pool, side_by_side

T = TypeVar("T")
_PROBLEM = (
    *("loss", "fit_intercept", "sample_weight"),
    *("penalty_factor", "bounds", "column_groups", "standardize"),
)


def minimize_targets(
    X: Any, y: Array, *, l2: Sequence[Any], l1: Sequence[Any], x0: Sequence[Any], **rest: Any
) -> list[Result]:
    """`minimize` for each column of y, which has an entry of its own in l2, l1 and x0.

    X is in memory, and y has passed `as_finite`. `offset` has one column or as many as y. The
    results have no `state`, which would hold numbers for every row.
    """
    with Pool(check_threads(rest.pop("n_threads"))) as pool, np.errstate(all="ignore"):
        targets = _Targets(X, y, pool, rest)
        l2s, l1s = [targets.l2_of(one) for one in l2], [check_number(one, "l1") for one in l1]

        def fit(problem: Problem, k: int) -> Result:
            started, problem = perf_counter(), problem.at(l2s[k], l1s[k])
            run = begin(problem, targets.options, check_start(x0[k], problem))
            result = finish(run, started)[0]
            result.state = None
            bar.update()
            return result

        with progress_bar(targets.progress, y.shape[1]) as bar:
            if not targets.are_ridges(np.array([l2s]), np.array(l1s)):
                return targets.each(fit)
            results = targets.ridges(np.array([l2s]))[0]
            bar.update(len(results))
            return results


def minimize_target_paths(X: Any, y: Array, *, l2: Any, l1: Any, **rest: Any) -> list[list[Any]]:
    """`minimize_path` for each column of y, on the terms of `minimize_targets`."""
    l2s, l1s = np.broadcast_arrays(l2, l1)
    pairs, count = list(zip(l2s.tolist(), l1s.tolist(), strict=True)), y.shape[1]
    with Pool(check_threads(rest.pop("n_threads"))) as pool, np.errstate(all="ignore"):
        targets = _Targets(X, y, pool, rest)
        if targets.are_ridges(table := np.outer(l2s, np.ones(count)), l1s):
            return [list(path) for path in zip(*targets.ridges(table), strict=True)]
        options = targets.options
        return targets.each(lambda one, k: follow_path(one, pairs, options, None, perf_counter()))


class _Targets:
    def __init__(self, X: Any, Y: Array, pool: Pool, arguments: dict[str, Any]) -> None:
        arguments, (self.X, self.names), self.pool = arguments.copy(), named(X), pool
        self.Y, self.offset = Y, arguments.pop("offset")
        shared = {name: arguments.pop(name) for name in _PROBLEM if name in arguments}
        options = check_options(**arguments)
        self.progress, self.options = options.progress, replace(options, progress=False)
        shared |= {"l2": None, "l1": 0.0, "pool": pool}
        self.shared = shared
        self.first = self._set_up(self.X, 0)
        assert isinstance(self.first.risk, LocalRisk)
        self.risk = self.first.risk

    def _set_up(self, X: Any, k: int, **changes: Any) -> Problem:
        offset = None if self.offset is None else self.offset[:, k % self.offset.shape[1]]
        return set_up(Named(X, self.names), self.Y[:, k], offset=offset, **self.shared | changes)

    def l2_of(self, given: Any) -> float:
        return self.first.penalty.l2 if given is None else check_number(given, "l2")

    def each(self, fit: Callable[[Problem, int], T]) -> list[T]:
        """fit(problem, k) for every target. Fits that run side by side share no design."""
        options, count, entries = self.options, self.Y.shape[1], self.risk.rows.matrix.values.size
        groups = side_by_side(self.pool.count, count, entries, 12 * entries)
        calls_python = self.risk.loss.holds_gil or options.callback is not None
        if groups == 1 or calls_python:
            return [fit(self._set_up(self.risk.design, k), k) for k in range(count)]

        def fit_group(first: int) -> list[T]:
            with Pool(self.pool.count // groups) as pool:
                X, results = self.X, []
                for k in range(first, count, groups):
                    problem = self._set_up(X, k, pool=pool)
                    X = problem.risk.columns  # the design, so that X is checked only once
                    results.append(fit(problem, k))
                return results

        found = self.pool.map(fit_group, range(groups))
        return [found[k % groups][k // groups] for k in range(count)]

    def are_ridges(self, l2s: Array, l1s: Array) -> bool:
        """Whether one factorisation should serve them all."""
        options, risk = self.options, self.risk
        is_open = options.method in ("auto", "newton") and not options.row_options and options.tol
        plain = risk.traits.least_squares and not self.first.penalty.options
        return bool(
            is_open and plain and l2s.all() and not l1s.any() and pays(risk, l2s.min(), l2s.size)
        )

    def ridges(self, l2s: Array) -> list[list[Result]]:
        """A result for each line of penalties and each target."""
        Y = self.Y if self.offset is None else self.Y - self.offset
        ridges, design, fit = Ridges(self.risk.rows, Y), self.risk.design, self.risk.terms
        nulls, null = [], ridges.null
        for k, y in enumerate(np.ascontiguousarray(Y.T)):
            risk, w = LocalRisk(design, fit.with_targets(y)), self.risk.zeros()
            w[-1] = ridges.levels[k]
            nulls.append(LocalPoint(risk, w, value=float(null.value[k]), size=float(null.size[k])))
        lines = zip(l2s.tolist(), map(ridges.solve, l2s), strict=True)
        return [
            [self._prove(nulls[k], l2, sums, k) for k, l2 in enumerate(line)]
            for line, sums in lines
        ]

    def _prove(self, null: LocalPoint, l2: float, sums: Sums, k: int) -> Result:
        problem = Problem(null.risk, self.first.penalty.scaled(l2, 0.0), null, self.first.layout)
        w, gradient = sums.w[:, k, None].copy(), sums.gradient[:, k, None].copy()
        solution = PrecomputedPoint(null.risk, w, sums.value[k], gradient, sums.size[k])
        solver = Presolved(problem, self.options, solution)
        result = finish(Run(solver, solver.init(None)), perf_counter())[0]
        result.update(state=None, l2=l2, l1=0.0)
        return result
