"""The first pass of a single L1 fit: a short path from the null model to its penalty.

While few columns are in use, quasi-Newton steps on them cost far less than whole passes.
"""

import math

import numpy as np

from sagopt._methods.paths.follower import LONGEST, Follower
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import Sweep

STRIDE = 10  # from one penalty to the next, at most. From much further, the steps ran out
ROUGH = 1e-2  # the tol on the way, where only the choice of columns matters
FINEST = 1e-10  # and at the end. Beyond it the rounding of plain sums can keep the gap from closing


def opening(problem: LinearProblem, tol: float) -> Sweep | None:
    """The sweep as far as it got, or None if it does not apply."""
    scalar = problem.K == 1 and problem.loss.builtin is not None and not problem.quadratic
    if not (scalar and problem.fits == 1 and problem.l1 and not problem.penalty.bounded):
        return None
    follower, l2, l1 = Follower(problem, ROUGH, LONGEST, narrow=False), problem.l2, problem.l1
    shares = follower.shares()
    # Sparse columns are little alike, so many of those that pull at the start will be used.
    if problem.rows.sparse and not follower.can_hold(np.flatnonzero(shares > 1)):
        return None
    first = float(np.clip(shares[np.isfinite(shares)].max(initial=0), 1, 1 / FINEST))
    count = max(math.ceil(math.log(first, STRIDE)), 1)
    for left in reversed(range(count)):
        follower.tol = ROUGH if left else max(tol, FINEST)
        found = follower.solve(problem.given.under(l2, l1 * first ** (left / count)))
        problem.n_passes += follower.passes
        if not found:
            break
    return follower.last
