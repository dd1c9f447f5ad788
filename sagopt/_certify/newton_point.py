"""The duality gap at the dual point that a Newton step gives.

It serves where the gradient proves nothing, as without a penalty, or too little.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sagopt._arrays import EPS, Array
from sagopt._certify import reductions
from sagopt._certify.face import Face, choose_face, fits, may_diverge
from sagopt._certify.gap import rescaling_gap
from sagopt._certify.rounding import gradient_errors, widened
from sagopt._datafit.base import FARTHEST
from sagopt._linalg.factor import DEPENDENT
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Point

# A derivative that needs a step longer than this many Newton steps to reach the dual point is on
# the edge of its range, and no longer shows that a minimiser exists.
EXISTENCE_MARGIN = 5.0


@dataclass
class NewtonBound:
    """What a Newton step showed."""

    gap: float = math.inf
    whole: bool = False  # the step covered every coefficient that no penalty constrains
    decrease: float = 0.0  # that the step promises
    step: Array | None = None
    moves_far: bool = True  # the step would still move some row far
    has_flat_rows: bool = False  # some rows can move without any curvature
    rounding: float = 0.0  # the part of the gap that no method can remove
    least_curvature: float = 1.0  # for columns scaled to a curvature of 1
    doubtful: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # for float64
    dependent: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # up to rounding


def newton_bound(problem: Problem, point: Point, target: float, thorough: bool) -> NewtonBound:
    """A coefficient that the step pushes off its kink or bound joins the face for another try.

    If none can, the L1 term is taken as weaker than it is, which costs little when it is weak.
    """
    x, penalty, risk = point.x, problem.penalty, problem.risk
    free, whole = choose_face(problem, point, thorough)
    signs, best = np.sign(x), NewtonBound()
    for _ in range(6):
        bound, gaps, r = _bound_on(Face(problem, point, free, signs), free, target)
        best = bound if bound.gap <= best.gap else best
        best.whole = whole
        if not whole or bound.gap <= target or bound.decrease > target:
            break
        joining = ~free & ~penalty.free_set(x) & (gaps > target / (4 * x.size))
        # Near a solution few want to join, and never more than the rows can determine.
        if 0 < np.count_nonzero(joining) <= 32 + risk.n * risk.K // 4 and fits(free | joining):
            free, signs = free | joining, np.where(joining & (x == 0), -np.sign(r), signs)
        elif thorough and penalty.l1 and 0 < (t := penalty.dual_scale(r)) < 1:
            signs = signs * (t * (1 - 1e-6))
        else:
            break
    if best.has_flat_rows and best.gap < math.inf:  # a dependence may hide among those rows
        face = Face(problem, point, free, signs, level=-1.0)
        if (rounded := face.factor.null_residuals > EPS / 100).any():
            best.dependent = face.involved(face.factor.null[:, rounded])
    return best


def refined_step(problem: Problem, point: Point) -> Array:
    """The Newton step without a penalty, with exact slopes along its flattest directions."""
    free = choose_face(problem, point, thorough=True)[0]
    face = Face(problem, point, free, np.zeros(free.shape), spare=3)
    return face.direction(face.factor.newton_step(face.gradient))


def _bound_on(face: Face, free: Array, target: float) -> tuple[NewtonBound, Array, Array]:
    """The bound, and at its dual point the penalty's coordinate gaps and the gradient."""
    problem, risk, point, factor = face.problem, face.risk, face.point, face.factor
    penalty, x = problem.penalty, point.x
    if not face.finite:
        return NewtonBound(), np.zeros(x.shape), point.reduced_gradient
    move = factor.newton_step(face.gradient)
    bound = NewtonBound(step=face.direction(move), decrease=factor.decrease(face.gradient))
    farthest = EXISTENCE_MARGIN if may_diverge(problem) else FARTHEST
    dual = risk.reduce(reductions.dual_point, point, step=bound.step, farthest=farthest)

    # The dual point is taken to solve the face's equations, and what it misses by is counted.
    loss_gradient = face.coordinates(dual["gradient"])
    penalty_gradient = face.penalty_gradient + face.penalty_times(move)
    missed = 2 * factor.inverse_norm(loss_gradient + penalty_gradient)
    solved = -penalty_gradient
    solved[factor.owners] += face.null_slopes(loss_gradient, penalty_gradient)
    ideal = face.spread(solved)
    anchors = face.places[face.anchored]
    ideal[anchors, 0] = -ideal[anchors].sum(axis=1)
    r = np.where(free, ideal[:-1], risk.columns.reduced(dual["gradient"]))
    errors = gradient_errors(point) * ~free
    gaps = penalty.coordinate_gaps(x, r, errors)
    rows = math.inf if ideal[-1].any() else float(dual["gap"])
    gap = rows + float(gaps.sum())
    if 0 < (t := penalty.dual_scale(r, errors)) < 1 and rows < math.inf:
        part = float(penalty.coordinate_gaps(x, t * r, t * errors).sum())
        gap = min(gap, part + rescaling_gap(point, t, bound.step, rows, target / 2 - part))

    # Slopes along the ill-conditioned directions are exact, but the directions are rounded.
    missed += 4 * bound.decrease * float(np.sum((DEPENDENT / factor.ill_residuals) ** 2))
    relative = float(np.sum(1 / factor.pivots))
    bound.rounding = risk.noise**2 * relative * point.size / problem.typical_curvature
    bound.gap = widened(gap, missed + bound.rounding) if gap < math.inf else math.inf
    bound.least_curvature = min(
        factor.pivots.min(initial=1), factor.ill_residuals.min(initial=1) ** 2
    )
    _judge_null_space(face, bound)
    bound.has_flat_rows |= may_diverge(problem) and face.has_flat_column()
    bound.moves_far = dual["far"] > 0
    return bound, gaps, r


def _judge_null_space(face: Face, bound: NewtonBound) -> None:
    """Columns equal up to rounding count as equal, unless others are very nearly so.

    Raw powers of a year fade by degrees from real differences to rounding, with no clear rank.
    """
    factor = face.factor
    if (nearly := factor.ill_residuals < 1e-9).any():
        bound.doubtful = face.involved(factor.ill[:, nearly])
    if not factor.null.size:
        return
    moves = np.sqrt(face.moves) / (face.sizes(factor.null) + 1e-300)
    unseen = moves > 1e-9  # they move only rows that have no curvature
    bound.has_flat_rows = bool(unseen.any())
    rounded = ~unseen & (factor.null_residuals > EPS / 100)
    # A few curved rows can fit the rounding exactly, and then only the other rows show it.
    named = rounded if face.risk.traits.least_squares else rounded | (~unseen & (moves > EPS / 100))
    if named.any():
        bound.dependent = face.involved(factor.null[:, named])
    if (factor.null_residuals > DEPENDENT).any() or (
        rounded.any() and bound.dependent.size and bound.doubtful.size
    ):
        bound.doubtful = np.union1d(bound.doubtful, bound.dependent)
        bound.gap = bound.rounding = math.inf
