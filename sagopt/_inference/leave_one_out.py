"""Approximate leave-one-out predictions (Rad and Maleki 2020; Wang and others 2018).

Leaving a row out moves the solution by about one Newton step in the free coefficients. That changes
the row's prediction by q l' / (1 - q l''), where q = a^T H^-1 a for the summed Hessian H.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.linalg import eigh

from sagopt._arrays import Array
from sagopt._certify.face import Face, has_room_for_face
from sagopt._design.by_rows import RowDesign
from sagopt._design.row_space import RowSpace
from sagopt._linalg.dense import product
from sagopt._memory import TooLargeError
from sagopt._penalty.elastic_net import ElasticNet
from sagopt._problem.local import LocalRisk
from sagopt._problem.problem import Problem
from sagopt._problem.risk import Point

LEAST_SLACK = 1e-12  # one less a leverage, which is rounding for a row that is fitted by itself


def require_room(columns: int, K: int) -> None:
    if not has_room_for_face(columns, K):
        raise TooLargeError(
            f"cv='alo' needs the inverse of a Hessian in {columns * K} coefficients, which is too "
            "large. Use a number of folds, such as cv=5."
        )


def left_out(problem: Problem, solution: Point, l2s: Array) -> Array:
    """Each row's predictions, without its offset. `l2s` are all that the path will ask for."""
    risk, penalty, w = problem.risk, problem.penalty, solution.w
    assert isinstance(risk, LocalRisk)
    if penalty.is_smooth and risk.p > risk.n:
        space = RowSpace.of(risk.rows, penalty.factors)
        risk, penalty = risk.on(space.design), ElasticNet(penalty.l2, 0, space.factors)
        solution = risk.evaluate(space.restrict(w))
        problem = Problem(risk, penalty, solution)
    free = penalty.free_set(solution.x)
    require_room(int(np.count_nonzero(free.any(axis=1))), risk.K)
    face = Face(problem, solution, free, np.sign(solution.x))
    # Where the leverage is near 1, the solver's own error would be magnified. This step removes it.
    point = risk.evaluate(solution.w + face.direction(face.factor.newton_step(face.gradient)))
    if risk.traits.least_squares and penalty.is_smooth and not risk.rows.matrix.sparse:
        Q = _ridge_forms(face, risk.rows, l2s)[:, None, None]
    else:
        Q = _forms(face, risk.rows)
    Q, curvature = Q / risk.n, point.curvature
    if risk.K == 1:
        slack = np.maximum(1 - curvature.h * Q[:, 0], LEAST_SLACK)
        return point.u + Q[:, 0] * point.derivatives / slack
    leverages = curvature.times(Q.T.swapaxes(1, 2)).transpose(1, 2, 0)
    slack = (1 + LEAST_SLACK) * np.eye(risk.K) - leverages
    return point.u + (Q @ np.linalg.solve(slack, point.derivatives[..., None]))[..., 0]


def _forms(face: Face, whole: RowDesign) -> Array:
    """a^T H^-1 a for each row and pair of classes, where H is the mean Hessian."""
    roots, K = face.by_class(face.factor.inverse_root()), face.risk.K
    Q = np.zeros((whole.n, K, K))
    if not roots.size:
        return Q
    design = whole if len(face.columns) == whole.p else whole.take(face.columns)
    roots[:, -1] -= np.einsum("j,kjr->kr", design.center_left[:, 0], roots[:, :-1])
    if design.matrix.sparse:
        for k, other in combinations_with_replacement(range(K), 2):
            M = product(roots[k], roots[other].T)
            Q[:, k, other] = Q[:, other, k] = design.shifted.quadratic_forms((M + M.T) / 2)
        return Q
    for piece, T in _products(design, np.hstack(list(roots))):
        T = T.reshape(len(T), K, -1)
        Q[piece] = np.einsum("ikr,ilr->ikl", T, T)
    return Q


def _ridge_forms(face: Face, design: RowDesign, l2s: Array) -> Array:
    """One eigendecomposition serves every l2 and target (Golub, Heath and Wahba 1979)."""
    problem, l2s = face.problem, np.unique(l2s)
    known: Any = design.memo.setdefault("leverages", {})
    if problem.penalty.l2 not in known:
        free = np.ones((design.p, 1), bool)
        weakest = Face(problem.at(l2s[0], 0.0), face.point, free, np.zeros(free.shape))
        R = weakest.by_class(weakest.factor.inverse_root())[0]
        values, vectors = eigh(product(R[:-1].T, problem.penalty.factors * R[:-1]))
        R = product(R, vectors)
        R[-1] -= design.center_left[:, 0] @ R[:-1]
        weights = 1 / (1 + np.outer(np.maximum(values, 0), l2s - l2s[0]))
        forms = np.vstack([product(T * T, weights) for _, T in _products(design, R)])
        known.update(zip(l2s.tolist(), forms.T, strict=True))
    return known[problem.penalty.l2]


def _products(design: RowDesign, R: Array) -> Iterator[tuple[slice, Array]]:
    """The dense, shifted rows (a, 1) times R, a block at a time."""
    for piece, block in design.blocks(R.shape[1]):
        T = product(block, R[:-1])
        T += R[-1]
        yield piece, T
