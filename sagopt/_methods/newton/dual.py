"""Newton's step from an equation for each row, so that no Hessian has to be summed."""

import numpy as np
from scipy.linalg import lapack

from sagopt._arrays import Array
from sagopt._cached import cached_property
from sagopt._methods.newton.base import Newton
from sagopt._methods.quadratic import cholesky
from sagopt._problem.bends import Bends
from sagopt._problem.factor import FIRM
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import Sweep
from sagopt._workers import interruptibly


def suits(problem: LinearProblem) -> bool:
    """The step divides by l2, so it loses as many digits as the data's curvature is above that."""
    plain = problem.K == 1 and not problem.penalty.options
    return plain and problem.l2 > FIRM * problem.typical_curvature * problem.row_size


class DualNewton(Newton):
    """For the dense and nearly square problem inside `RowSpaceNewton`. No state holds it.

    Let s be the change in the rows' derivatives, g the gradient and h the curvatures, with s and h
    over n. The step in x is -(g + X^T s) / l2, where (X X^T + l2 / h) s = l2 (step in b) - X g.
    """

    settles = False

    @cached_property
    def gram(self) -> Array:
        X = self.objective.rows.values
        return interruptibly(lambda: X @ X.T, X.size * len(X) / 40)

    def direction(self, here: Sweep, bends: Bends) -> Array:
        problem, rows, l2 = self.objective, self.objective.rows, self.objective.l2
        gradient = here.gradient[:-1] + l2 * here.w[:-1]
        system = self.gram.copy()
        system.flat[:: problem.n + 1] += np.minimum(problem.n * l2 / bends.h[:, 0], 1e300)
        sides = np.c_[-rows.times(gradient), np.ones(problem.n)]
        changes, unit = lapack.dpotrs(cholesky(system)[0], sides, lower=True)[0].T
        # The step in b is the one that leaves it no slope.
        shift = -(here.gradient[-1, 0] + changes.sum()) / unit.sum() if problem.fit_intercept else 0
        step = rows.transposed_times((changes + shift * unit)[:, None])
        step[:-1] += gradient
        step[-1] = -shift
        return step / -l2
