"""Nearly dependent columns: the rank-revealing factorisation that the certificate uses.

It sees directions that a Hessian loses in rounding. Under L1 or bounds it is a primal active-set
method, and crosses one kink at a time.
"""

import math
from contextlib import suppress

import numpy as np

from sagopt._arrays import EPS, Array
from sagopt._certify.face import Face, choose_face
from sagopt._certify.rounding import rounding_floor
from sagopt._memory import TooLargeError
from sagopt._problem.line import Line
from sagopt._problem.risk import Point
from sagopt._solvers.subproblems.base import Direction, NewtonState, Subproblem


class RankRevealing(Subproblem):
    name = "newton-rank-revealing"
    check_every = 5

    def solve(self, state: NewtonState) -> Direction:
        point = state.center
        try:
            step, self.promised = self._direction(point, along_null=state.passes % 2 == 1)
        except TooLargeError:
            return Direction(np.full_like(point.w, np.nan))
        self.room = self.problem.penalty.distance_to_kink(point.x, step[:-1])
        if self.room < 1 or (self.promised == 0 and self.room < math.inf):
            step, self.room = step * self.room, 1.0
        return Direction(step, decrement=self.promised or math.inf)

    def step_length(self, line: Line, direction: Direction) -> float:
        """An exact search, with slopes from the rows: along these steps the gradient's are lost."""
        if not self.promised:
            return 1.0
        limit = min(self.room, 4.0 if self.promised < math.inf else 1e30)
        return Line(self.problem, line.start, direction.step).minimum(limit, accuracy=1e-6)

    def _direction(self, point: Point, along_null: bool) -> tuple[Array, float]:
        """The step, and the decrease that it promises.

        That is infinite if only a search can tell, and zero if only the penalty feels the step.
        """
        penalty, x = self.problem.penalty, point.x
        free, _ = choose_face(self.problem, point, thorough=True)
        step, promised = self._on_face(point, free, np.sign(x), along_null)
        if penalty.is_smooth or promised == math.inf or (step.any() and not promised):
            return step, promised
        # Once the face is solved, let in the coefficient that most wants to leave its kink.
        wants = -penalty.min_subgradient(x, point.reduced_gradient) * ~penalty.free_set(x)
        best = np.argmax(wants**2 / self.risk.columns.variances)
        if wants.flat[best]:
            free, signs = free.copy(), np.sign(x)
            free.flat[best], signs.flat[best] = True, signs.flat[best] or np.sign(wants.flat[best])
            wider, more = self._on_face(point, free, signs, along_null)
            if wider[:-1].flat[best] * wants.flat[best] > 0:
                return wider, more
        return step, promised

    def _on_face(
        self, point: Point, free: Array, signs: Array, along_null: bool
    ) -> tuple[Array, float]:
        """Newton's step, or steepest descent in the null space if the objective slopes there."""
        face, penalty = Face(self.problem, point, free, signs), self.problem.penalty
        promised = face.factor.decrease(face.gradient)
        slopes = face.null_slopes(face.gradient - face.penalty_gradient, face.penalty_gradient)
        if not (slopes.any() and (along_null or promised <= EPS * point.size)):
            return face.direction(face.factor.newton_step(face.gradient)), promised
        null = face.factor.null
        sizes = face.sizes(null)
        sizes[sizes == 0] = 1  # an empty column
        moving = np.sqrt(face.moves) > 1e-9 * sizes
        if (slopes * moving).any():
            slopes *= moving
        step = face.direction(null @ (-slopes / sizes**2 / np.abs(slopes / sizes).max()))
        to_a_kink = penalty.l1 and penalty.distance_to_kink(point.x, step[:-1]) < math.inf
        return step, 0.0 if to_a_kink and not (slopes * moving).any() else math.inf

    def prepare(self, point: Point) -> Point:
        """Undo a drift along dependent columns, whose huge terms would round the predictions."""
        problem, w = self.problem, point.w
        if not (problem.penalty.is_smooth and rounding_floor(problem, w, EPS) > EPS):
            return point
        with suppress(TooLargeError):
            face = Face(problem, point, choose_face(problem, point, True)[0], np.zeros(w[1:].shape))
            null, owners = face.factor.null, face.factor.owners
            still = np.sqrt(face.moves) <= 1e-9 * face.sizes(null)
            lighter = w - face.direction(null @ (face.inverse(w)[owners] * still))
            if rounding_floor(problem, lighter) < rounding_floor(problem, w) / 100:
                point = self.risk.evaluate(lighter)
        # The drift may have left nothing but rounding.
        return problem.null if problem.objective(point) > problem.null_value else point
