"""How threads share out the columns in Point-SAGA's steps.

The leader holds the first part, and solves for each row. So that nobody waits, the helpers predict
some rows ahead, without the steps in between. One missed step does little harm. More overshoot if
the rows are alike, so the leader gets the common columns, and the lag is as short as the rest need.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._kernels import core
from sagopt._memory import TooLargeError, require_memory
from sagopt._problem.linear import LinearProblem
from sagopt._problem.rows import Rows

# The rows in one message, and the messages under way. More of both even out more delays.
SCHEDULES = (8, 3), (4, 3), (2, 3), (1, 3), (1, 1)
MOST_COMMON = 0.6  # the share of the entries that the leader can take, being the cheap ones
OVERLAP = 0.1  # missed steps times the rows' mean squared cosine. At 0.5, some runs stalled
BLOCK_WORK = 6000  # beyond this, a helper's lines leave the cache between prediction and step
SOLVE = 32  # the work of the leader's solve, for each class and once more
CACHED = 2**17  # fewer coefficients stay in cache, and one thread is then hard to beat
ROUNDS = 16  # of dealing. Long runs of columns share no cache line, and many of them mix well


class Sharing(NamedTuple):
    parts: list[tuple[core.Matrix, Array | None]]  # with their columns' places, if not all
    block: int = 1
    lag: int = 1


def share_columns(problem: LinearProblem, rows: Rows, scales: Array | None) -> Sharing:
    """`rows` are the problem's, or a centred view. `scales` are those of the columns' steps."""
    alone, workers = Sharing([(rows.kernel, None)]), rows.workers
    streams = scales is None and not rows.sparse
    per_entry = 0.5 if streams else 2 if rows.p * problem.K < CACHED else 4
    work, solve = rows.per_row * problem.K * per_entry, SOLVE * (1 + problem.K)
    count = workers.team_size(rows.n, work if rows.sparse else work / 3)  # a message for each row
    # Under L1 a column's step ends in a threshold, which must come before its next prediction.
    if problem.l1 or not (1 < count <= rows.p and problem.terms.in_kernels):
        return alone
    if not rows.sparse:
        lead = max(round(rows.p * _leaders_part(solve / work, count)), 1)
        ends = pairwise([0, *np.linspace(lead, rows.p, count).astype(int).tolist()])
        return Sharing([(rows.kernel.between(*pair), np.arange(*pair)) for pair in ends])
    block, lag, common = _schedule(problem, rows, scales)
    # A sparse step is short unless it waits for memory, so it takes a longer one to hide a message.
    if workers.team_size(rows.n, work * block / 6) == 1 or not _may_copy(problem):
        return alone
    owners = _deal(problem.rows.shares, common, count, solve / (4 * problem.K))
    places = [np.flatnonzero(owners == part) for part in np.flatnonzero(np.bincount(owners))]
    parts: list[tuple[core.Matrix, Array | None]] = [
        ((some if rows.center is None else some.minus(rows.center[own])).kernel, own)
        for some, own in zip(problem.rows.selected(*places), places, strict=True)
    ]
    return Sharing(parts, block, lag)


def _schedule(problem: LinearProblem, rows: Rows, scales: Array | None) -> tuple[int, int, Array]:
    """The longest that is safe and leaves the helpers enough, and the columns too common for it."""
    shares = problem.rows.shares
    for block, lag in SCHEDULES[:-1]:
        missed = block * lag + (block - 1) / 2
        common = shares * missed > 1
        if (
            (block == 1 or block * rows.work(problem.K) < BLOCK_WORK)
            and shares[common].sum() < MOST_COMMON * shares.sum()
            and missed * _likeness(problem, rows.center, scales, common) < OVERLAP
        ):
            return block, lag, common
    return *SCHEDULES[-1], np.zeros(len(shares), bool)


def _likeness(
    problem: LinearProblem, center: Array | None, scales: Array | None, common: Array
) -> float:
    """The mean squared cosine of two rows, less the common columns' part. NaN if it is unknown."""
    A = problem.rows.picked(problem.sample[:: math.ceil(16 * len(problem.sample) / problem.n)])
    if center is not None:
        A.data -= center[A.indices]
    if scales is not None:
        A.data *= np.sqrt(scales[A.indices])
    lengths = np.sqrt((A * A).sum(axis=1))
    A.data /= np.repeat(lengths + 1e-300, np.diff(A.indptr))
    A.data[common[A.indices]] = 0
    A.eliminate_zeros()
    chances = np.triu(np.outer(lengths, lengths), 1)  # long rows are drawn more often
    return float(dot(chances, (A @ A.T).toarray() ** 2) / chances.sum())


def _deal(shares: Array, common: Array, count: int, solve: float) -> Array:
    """Each column's thread. The solve costs as so many entries do, and a common one half."""
    dealt = np.where(common, 0, shares).cumsum()
    lead = _leaders_part((solve + shares[common].sum() / 2) / dealt[-1], count)
    turns = dealt * (ROUNDS / dealt[-1])
    turns -= np.floor(turns) + lead
    owners = 1 + (turns * ((count - 1) / (1 - lead))).astype(np.int64)
    owners[common | (turns < 0)] = owners[shares.argmax()] = 0
    return np.minimum(owners, count - 1)


def _leaders_part(own: float, count: int) -> float:
    """Of the work that any thread could do, if the leader has `own` times that besides."""
    return max((1 + own) / count - own, 0)


def _may_copy(problem: LinearProblem) -> bool:
    """The parts make one copy of X. It is only for speed, so it must leave as much again free."""
    values = problem.rows.values
    try:
        require_memory(2 * (values.nbytes + 4 * values.size), "", "")
    except TooLargeError:
        return False
    return not problem.has_copy
