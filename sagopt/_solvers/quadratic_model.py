"""A quadratic model of the risk with an explicit Hessian, minimised together with the penalty."""

import numpy as np

from sagopt._arrays import Array
from sagopt._design.base import Columns
from sagopt._linalg.factor import DEPENDENT
from sagopt._linalg.group_quadratic import GroupQuadratic
from sagopt._linalg.quadratic import Quadratic
from sagopt._penalty.base import Penalty


class QuadraticModel:
    """H is the Hessian for the centred `columns` and K classes. It is overwritten."""

    def __init__(self, columns: Columns, K: int, H: Array) -> None:
        p = self.p = columns.p
        size = self.size = p + columns.fit_intercept
        if not columns.fit_intercept:
            H = np.ascontiguousarray(H.reshape(K, p + 1, K, p + 1)[:, :p, :, :p]).reshape(K * p, -1)
        elif K > 1:  # the loss cannot see a shift of all the intercepts, so rule that out
            H[p::size, p::size] += H.diagonal()[p::size].mean() / K
        self.varies: Array | None = None
        if columns.has_large_means:  # a column that is constant but for its rounding is left out
            rounding = np.append(DEPENDENT * columns.center, 0) ** 2 * H.diagonal()[p::size].max()
            self.varies = ~(np.maximum(H.diagonal(), 0) < np.tile(rounding, K))
            H *= np.outer(self.varies, self.varies)
        self.quadratic = Quadratic(H)

    def minimize(self, penalty: Penalty, w: Array, gradient: Array) -> tuple[Array, bool]:
        """The centred step from w, and whether H is too ill-conditioned for it to be accurate."""
        size, K = self.size, w.shape[1]
        table, g = penalty.table(self.p)[:size], gradient[:size].T.ravel()
        x, g = w[:size].T.ravel(), g if self.varies is None else g * self.varies
        table = table if K == 1 else np.tile(table, (K, 1))
        if penalty.groups is None or penalty.is_smooth:
            s, ill_conditioned = self.quadratic.minimize(x, g, table, penalty.is_smooth)
        else:
            (ridge, lasso), groups = table.T[:2], np.tile(np.append(penalty.groups, 0)[:size], K)
            H = self.quadratic.with_ridge(ridge)
            s, ill_conditioned = GroupQuadratic(H, x, g + ridge * x, lasso, groups).minimize()
        step = np.zeros(w.shape)
        step[:size] = s.reshape(K, size).T
        if K > 1 and penalty.is_smooth:  # an L2 term prefers no shift common to all classes
            step[:-1] -= (w + step)[:-1].mean(axis=1, keepdims=True)
        return step, ill_conditioned
