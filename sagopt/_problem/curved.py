"""The gap that a Newton step proves. docs/certificate.md derives it."""

import math
from dataclasses import dataclass, field

import numpy as np

from sagopt._arrays import EPS, Array
from sagopt._problem import questions
from sagopt._problem.face import LARGEST_FACE, Face
from sagopt._problem.factor import FLAT
from sagopt._problem.objective import LinearObjective, Sweep
from sagopt._problem.tangent import above_least, widened

# A derivative that needs a step longer than this many Newton steps to reach the dual point is on
# the edge of its range, and no longer shows that a minimiser exists.
EXISTENCE_MARGIN = 5.0


@dataclass
class Proof:
    """What a Newton step showed."""

    gap: float = math.inf
    whole: bool = False  # the step covered every coefficient that no penalty restrains
    fall: float = 0.0  # that the step promises
    step: Array | None = None
    leaps: bool = True  # the step would still move some row far
    drifts: bool = False  # some rows can move without any curvature
    rounding: float = 0.0  # the part of the gap that no method can remove
    weakest: float = 1.0  # the least curvature, for columns scaled to a curvature of 1
    doubtful: Array = field(default_factory=lambda: np.zeros(0, int))  # columns float64 fails on
    dependent: Array = field(default_factory=lambda: np.zeros(0, int))  # ones equal up to rounding


def may_run_off(objective: LinearObjective) -> bool:
    return objective.penalty.any_loose and not objective.attains_minimum


def first_face(objective: LinearObjective, sweep: Sweep, thorough: bool) -> tuple[Array, bool]:
    """The coefficients to step in, and whether they include all that a proof needs."""
    penalty, x = objective.penalty, sweep.w[:-1]
    smooth = penalty.smooth(x)
    needed = smooth & penalty.loose
    if not fits(needed):
        return needed & _suspects(objective, sweep, needed.any(axis=1))[:, None], False
    if not thorough and needed.any():
        return needed, True
    if fits(smooth):
        return smooth, True
    shares = penalty.shares(x, sweep.pull, pull_errors(objective, sweep))
    ranks = np.where(needed, math.inf, np.minimum(shares, 1e300) * smooth).max(axis=1)
    worst = np.zeros(objective.p, bool)
    worst[np.argsort(-ranks, kind="stable")[: LARGEST_FACE // (8 * objective.K)]] = True
    return needed | (smooth & worst[:, None]), True


def fits(free: Array) -> bool:
    return (np.count_nonzero(free.any(axis=1)) + 1) * free.shape[1] <= LARGEST_FACE


def _suspects(objective: LinearObjective, sweep: Sweep, among: Array) -> Array:
    """A few hundred columns where a gradient test is blindest.

    Some nearly repeat another. The rest hold most of the gradient, which a method leaves last
    along the flattest directions.
    """
    count = min(LARGEST_FACE // (16 * objective.K), objective.n // 4 + 1)
    sketch = objective.ask(questions.sketch, size=4)["sketch"]
    sketch = sketch / np.copysign(np.linalg.norm(sketch, axis=1), sketch[:, 0])[:, None]
    order = np.flatnonzero(among & np.isfinite(sketch[:, 0]))
    order = order[np.argsort(sketch[order, 0])]
    distances = np.linalg.norm(np.diff(sketch[order], axis=0), axis=1)
    closest = np.argsort(np.where(distances > 1e-14, distances, math.inf))
    closest = closest[:count]
    chosen = np.zeros(objective.p, bool)
    chosen[order[closest]] = chosen[order[closest + 1]] = True
    if may_run_off(objective) and objective.n * objective.K <= LARGEST_FACE // 2:
        count = objective.n + count // 4  # enough to move any row alone, and so to show separation
    chosen[np.argsort(-(sweep.pull**2 / objective.spreads).sum(axis=1) * among)[:count]] = True
    return chosen


def pull_errors(objective: LinearObjective, sweep: Sweep) -> Array:
    """The rounding error in each entry of `Sweep.pull`."""
    sizes = objective.column_sizes
    sizes = np.maximum(sizes - objective.far[:, None] ** 2, 0) + EPS * sizes
    return objective.noise * math.sqrt(sweep.size) * np.sqrt(sizes)


def prove(objective: LinearObjective, sweep: Sweep, target: float, thorough: bool) -> Proof:
    """A coefficient that the step pushes off its kink or bound joins the face for another try.

    If none can, the L1 term is taken as weaker than it is, which costs little when it is weak.
    """
    x, penalty = sweep.w[:-1], objective.penalty
    free, whole = first_face(objective, sweep, thorough)
    signs, best = np.sign(x), Proof()
    for _ in range(6):
        proof, shares, pull = _prove_on(objective, sweep, free, signs)
        best = proof if proof.gap <= best.gap else best
        best.whole = whole
        if not whole or proof.gap <= target or proof.fall > target:
            break
        joining = ~free & ~penalty.smooth(x) & (shares > target / (4 * x.size))
        if joining.any() and fits(free | joining):
            free, signs = free | joining, np.where(joining & (x == 0), -np.sign(pull), signs)
        elif thorough and penalty.l1 and 0 < (t := penalty.shrinkage(pull)) < 1:
            signs = signs * (t * (1 - 1e-6))
        else:
            break
    if best.drifts and best.gap < math.inf:  # a dependence may hide among the rows' flat parts
        face = Face(objective, sweep, free, signs, level=-1.0)
        if (rounded := face.factor.flatness > EPS / 100).any():
            best.dependent = face.involved(face.factor.flat[:, rounded])
    return best


def refined_step(objective: LinearObjective, sweep: Sweep) -> Array:
    """The Newton step without a penalty, with exact slopes along its weakest directions."""
    free = first_face(objective, sweep, thorough=True)[0]
    face = Face(objective, sweep, free, np.zeros(free.shape), spare=3)
    return face.direction(face.factor.newton_step(face.gradient))


def _prove_on(
    objective: LinearObjective, sweep: Sweep, free: Array, signs: Array
) -> tuple[Proof, Array, Array]:
    """The proof, and at its dual point the penalty's shares of the gap and the gradient."""
    penalty, x = objective.penalty, sweep.w[:-1]
    face = Face(objective, sweep, free, signs)
    if not face.finite:
        return Proof(), np.zeros(x.shape), sweep.pull
    factor = face.factor
    move = factor.newton_step(face.gradient)
    proof = Proof(step=face.direction(move), fall=factor.fall(face.gradient))
    farthest = EXISTENCE_MARGIN if may_run_off(objective) else questions.FARTHEST
    asked = {"w": sweep.w, "step": proof.step}
    dual = objective.ask(questions.dual, **asked, scale=1.0, farthest=farthest)

    # The dual point is taken to solve the face's equations, and what it misses by is counted.
    gradient = face.coordinates(dual["pull"], dual["b_slope"])
    tilts = face.tilts + face.ridges * move
    missed = 2 * factor.energy(gradient + tilts)
    solved = -tilts
    solved[factor.owners] += face.leftovers(gradient, tilts)
    ideal = face.spread(solved)
    anchors = face.places[face.anchored]
    ideal[anchors, 0] = -ideal[anchors].sum(axis=1)
    r = np.where(free, ideal[:-1], dual["pull"])
    errors = pull_errors(objective, sweep) * ~free
    shares = penalty.shares(x, r, errors)
    rows = math.inf if ideal[-1].any() else float(dual["gap"])
    gap = rows + float(shares.sum())
    if 0 < (t := penalty.shrinkage(r, errors)) < 1 and rows < math.inf:
        if objective.least_loss is None:
            rows = objective.ask(questions.dual, **asked, scale=t, farthest=1e30)["gap"]
        else:  # the rows' gaps are convex in the dual point
            chord = t * rows + (1 - t) * above_least(objective, sweep.value)
            rows = min(chord, widened(rows, (1 - t) ** 2 * objective.pearson(sweep)))
        gap = min(gap, rows + float(penalty.shares(x, t * r, t * errors).sum()))

    # Slopes along the faint directions are exact, but the directions themselves are rounded.
    missed += 4 * proof.fall * float(np.sum((FLAT / factor.faintness) ** 2))
    relative = float(np.sum(1 / factor.pivots))
    proof.rounding = objective.noise**2 * relative * sweep.size / objective.typical_curvature
    proof.gap = widened(gap, missed + proof.rounding) if gap < math.inf else math.inf
    proof.weakest = float(min(factor.pivots.min(initial=1), factor.faintness.min(initial=1) ** 2))
    _judge_flat_directions(face, proof)
    proof.drifts |= may_run_off(objective) and face.has_faded()
    proof.leaps = dual["leaps"] > 0
    return proof, shares, r


def _judge_flat_directions(face: Face, proof: Proof) -> None:
    """Columns equal up to rounding count as equal, unless others are very nearly so.

    Raw powers of a year fade by degrees from real differences to rounding, with no clear rank.
    """
    factor = face.factor
    if (faint := factor.faintness < 1e-9).any():
        proof.doubtful = face.involved(factor.faint[:, faint])
    if not factor.flat.size:
        return
    moves = np.sqrt(face.moves) / (face.sizes(factor.flat) + 1e-300)
    unseen = moves > 1e-9  # they move only rows that have no curvature
    proof.drifts = bool(unseen.any())
    rounded = ~unseen & (factor.flatness > EPS / 100)
    # A few curved rows can fit the rounding exactly, and then only the other rows show it.
    named = rounded if face.objective.quadratic else rounded | (~unseen & (moves > EPS / 100))
    if named.any():
        proof.dependent = face.involved(factor.flat[:, named])
    if (factor.flatness > FLAT).any() or (
        rounded.any() and proof.dependent.size and proof.doubtful.size
    ):
        proof.doubtful = np.union1d(proof.doubtful, proof.dependent)
        proof.gap = proof.rounding = math.inf
