"""Many rows and many columns: truncated conjugate gradients (Nocedal and Wright 2006, 7.1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._certify.gap import estimate_at
from sagopt._design.base import HessianOperator
from sagopt._kernels import core
from sagopt._linalg import cg
from sagopt._problem.local import LocalRisk
from sagopt._solvers.costs import factorisation_passes
from sagopt._solvers.subproblems.base import Direction, NewtonState, Subproblem

# They stop when as many iterations again would add only a fraction to the model's decrease (Nash
# and Sofer 1990). That fraction is the forcing term, kept between these.
FINE, ROUGH = 0.02, 0.3
NEGLIGIBLE = 0.1  # a row is left out if its curvature is under this part of the penalty's
LONGEST = 500  # iterations in one step, so that the pass loop keeps control
# The model of least squares is exact, and a restart only loses what the iterations have learnt. So
# it goes on until tol is in sight, or to this fraction, near which float32 has no more to tell.
EXACT, LONGEST_EXACT = 1e-9, 5000


@dataclass(eq=False)
class Memory:
    passes: float = 0.0  # over X, so far


class NewtonCG(Subproblem):
    name = "newton-cg"
    patience = 5
    risk: LocalRisk

    def solve(self, state: NewtonState) -> Direction:
        risk, penalty, point = self.risk, self.problem.penalty, state.center
        curvature = risk.curvature(point, state.damping)
        hessian = risk.design.hessian_operator(curvature, NEGLIGIBLE * float(np.min(penalty.ridge)))
        ridge = penalty.ridge
        if np.ndim(ridge):
            ridge = np.vstack([ridge, [0.0]])[hessian.places][:-1]

        def times(v: Array) -> Array:
            out = hessian.times(v)
            if np.ndim(ridge):
                out[:-1] += ridge * v[:-1]
            else:
                core.add_scaled(out[:-1], ridge, v[:-1])
            return out

        residual = -point.gradient
        residual[:-1] -= penalty.ridge * point.x
        residual = residual[hessian.places]
        step, precondition = np.zeros_like(residual), self._preconditioner(hessian, ridge)
        forcing, longest, needed = min(max(state.forcing, FINE), ROUGH), LONGEST, 0.0
        if risk.traits.least_squares:
            budget = factorisation_passes(risk, self.options.fits) - state.memory.passes
            forcing, longest = EXACT, int(np.clip(budget, LONGEST, LONGEST_EXACT))
            needed = self.options.tol / (2 * estimate_at(self.problem, point) or 1.0)
        count, gained = 0, 0.0
        for it in cg.conjugate_gradients(times, precondition, step, residual):
            count, gained = it.number, gained + it.gain
            is_enough = it.residual <= min(FINE, needed * (state.decrease + gained / 2))
            if is_enough or count * it.gain < forcing * gained or count >= longest:
                break
        risk.count(passes := (count + 1) * hessian.rows / risk.n)
        state.memory.passes += passes + 2
        whole = risk.zeros()
        whole[:-1] = -point.x * (penalty.ridge > 0)  # an empty column has only its penalty
        whole[hessian.places] = step
        return Direction(risk.design.to_raw(whole))

    def _preconditioner(self, hessian: HessianOperator, ridge: Any) -> cg.Operator:
        fit_intercept, (sums, squares) = self.risk.design.fit_intercept, hessian.moments()
        means, diagonal = cg.eliminate_intercept(sums, squares, fit_intercept)
        diagonal = cg.mixed_diagonal(diagonal, ridge, hessian.rows)
        last = cg.DIAGONAL_WEIGHT * np.maximum(squares[-1], 1e-300) * fit_intercept
        return cg.preconditioner(means, np.vstack([diagonal, last]))

    def blank_memory(self) -> Memory:
        return Memory()
