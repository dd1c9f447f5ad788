"""The solutions of a path, found without the pass loop and then only proven."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile

from sagopt._arrays import Array
from sagopt._input.options import Options
from sagopt._memory import TooLargeError
from sagopt._methods.base import Solver
from sagopt._methods.newton.hessian import HessianNewton
from sagopt._methods.newton.steps import best_step
from sagopt._methods.paths.follower import LONGEST, Follower
from sagopt._methods.paths.lassos import Lassos, WideLassos
from sagopt._problem.certificate import Certificate
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import Objective
from sagopt._problem.penalty import Penalty
from sagopt._problem.tangent import has_tangent_gap


class Solved(Solver):
    """A point that is only to be proven. Its state resumes as Newton's method from there."""

    name = method = "newton"
    saved = ("w",)
    overwrites = False

    def start(self, w: Array | None) -> None:
        assert w is not None
        self.w, self.passes = w, 1

    def run_pass(self) -> None:
        raise AssertionError("A solved point takes no pass.")


def solved_ahead(
    problem: Objective, penalties: list[Penalty], options: Options
) -> Iterator[tuple[Solver, Certificate | None]]:
    """The first solutions of a path, for as long as one of these ways of finding them applies.

    Some come with their certificates.
    """
    if not (isinstance(problem, LinearProblem) and options.only_the_answer):
        return
    penalties = list(takewhile(lambda one: one.l1 or one.l2, penalties))
    if len(penalties) < 2 or problem.K > 1 or problem.loss.builtin is None:
        return
    problem = problem.with_penalty(penalties[0])
    if not (narrow := best_step(problem) is HessianNewton):
        if problem.penalty.bounded or not problem.l1:
            return
        penalties = list(takewhile(lambda one: one.l1, penalties))
    with suppress(TooLargeError):
        finder: Lassos | Follower
        if problem.quadratic and (narrow or not problem.rows.sparse):
            finder = (Lassos if narrow else WideLassos)(problem, options.tol)
        else:
            finder = Follower(problem, options.tol, min(LONGEST, options.max_passes), narrow)
        for penalty, (sweep, proven) in zip(penalties, finder.solutions(penalties), strict=False):
            problem = problem.with_penalty(penalty)
            problem.n_passes = finder.passes
            solved = Solved(problem, options)
            solved.start(sweep.w)
            # A proof from the curvature needs a sweep of the rows, which a Gram matrix is not.
            if proven or has_tangent_gap(problem) or isinstance(finder, Follower):
                solved.sweep = sweep
            yield solved, proven and Certificate(sweep.w, sweep, *proven, met=True)
