"""The true minimum of a little problem, in 512-bit arithmetic.

Whether a minimiser exists is decided in rational arithmetic, by a linear programme. The infimum
comes from proximal Newton steps. It is the objective at a feasible point, so it errs upwards, and
can only understate a fit's error.
"""

from fractions import Fraction
from functools import cached_property

import numpy as np
from exact_losses import LOSSES
from flint import arb, arb_mat, ctx, fmpq, fmpq_mat

ctx.prec = 512
STEP = arb(2) ** -100  # of the central differences
DAMPING = arb(2) ** -230  # makes singular Hessians solvable, far below any curvature that matters


def _rational(value):
    return fmpq(*Fraction(value).as_integer_ratio())


rationals = np.frompyfunc(_rational, 1, 1)
mids = np.frompyfunc(lambda value: arb(value).mid(), 1, 1)
exp = np.frompyfunc(arb.exp, 1, 1)


def precise(values):
    return mids(np.asarray(values, dtype=float).astype(object))


def product(left, right):
    return np.array((arb_mat(left.tolist()) * arb_mat(right.tolist())).mid().tolist())


class Reference:
    """A point w has a row for each column of X, then one for the intercept, and K columns."""

    resolution = 0.0  # of the objective, if rounding a prediction changes it in the first order
    thetas = 0  # the last columns, which stand for parameters of the loss

    def __init__(
        self,
        X,
        y,
        loss,
        *,
        l2,
        l1,
        fit_intercept=False,
        sample_weight=None,
        offset=None,
        penalty_factor=1.0,
        bounds=(-np.inf, np.inf),
    ):
        n, p = X.shape
        self.loss = LOSSES.get(loss, loss)
        self.K = K = 1 if self.loss.value else int(y.max()) + 1
        weights = np.ones(n) if sample_weight is None else sample_weight
        kept = weights > 0
        self.rational_A = rationals(np.c_[X.astype(object), np.ones(n, object)][kept])
        self.A = mids(self.rational_A)
        self.y, self.targets = y[kept], precise(y[kept])
        self.shares = mids(precise(weights[kept]) / precise(weights).sum())[:, None]
        self.offset = precise(np.zeros((n, K)) if offset is None else offset.reshape(n, K))[kept]

        def spread(of_columns, of_intercept):
            return np.tile(np.r_[np.broadcast_to(of_columns, p), of_intercept][:, None], K)

        self.factors = spread(penalty_factor, 0.0)
        self.l2, self.l1 = precise(self.factors) * l2, precise(self.factors) * l1
        self.penalised = (self.factors > 0) & (l2 > 0 or l1 > 0)
        reach = np.inf if fit_intercept else 0.0
        self.lower, self.upper = spread(bounds[0], -reach), spread(bounds[1], reach)

    def point(self, result):
        return np.vstack([result.x.reshape(-1, self.K), np.zeros(self.K) + result.intercept])

    def value(self, w):
        return (self.risk(w) + self.penalty(w)).mid()

    def penalty(self, w):
        return (self.l2 * w * w / 2 + self.l1 * abs(w)).sum()

    def risk(self, w):
        u = product(self.A, w) + self.offset
        if self.K == 1:
            terms = np.frompyfunc(self.loss.value, 2, 1)(u[:, 0], self.targets)
        else:
            terms = [exp(row - row[k]).sum().log() for row, k in zip(u, self.y, strict=True)]
        return self.shares[:, 0] @ terms

    def derivatives(self, u):
        """The rows' weighted gradients, shaped (n, K), and Hessians, shaped (n, K, K)."""
        if self.K == 1:
            value, y = np.frompyfunc(self.loss.value, 2, 1), self.targets[:, None]
            below, at, above = value(u - STEP, y), value(u, y), value(u + STEP, y)
            first = (above - below) / (2 * STEP)
            second = ((above + below - at - at) / (STEP * STEP))[:, :, None]
        else:
            chances = mids(exp(u - u.max(axis=1, keepdims=True)))
            chances /= chances.sum(axis=1, keepdims=True)
            identity = np.eye(self.K, dtype=int).astype(object)
            first = chances - identity[self.y]
            second = chances[:, :, None] * (identity - chances[:, None, :])
        return mids(self.shares * first), mids(self.shares[:, :, None] * second)

    def expansion(self, u):
        """The risk's gradient, shaped like w, and its Hessian in `w.ravel()`."""
        (first, second), size = self.derivatives(u), self.A.shape[1]
        rows = second[:, None] * self.A[:, :, None, None]
        hessian = product(self.A.T, rows.reshape(len(u), -1))
        hessian = hessian.reshape(size, size, self.K, self.K).transpose(0, 2, 1, 3)
        return product(self.A.T, first), hessian.reshape(size * self.K, -1)

    @cached_property
    def has_minimiser(self):
        """False if some allowed direction lowers a row's loss for ever, and raises none."""
        fading, others = [], []  # a direction d must have c.d >= 0 for every c in these
        identity = np.eye(self.K, dtype=int).astype(object)
        for a, y in zip(self.rational_A, self.y, strict=True):
            if self.K > 1:
                fading += [np.outer(a, identity[y] - other) for other in np.delete(identity, y, 0)]
            elif way := self.loss.fades(y):
                fading.append(a[:, None] * way)
            else:
                others += [a[:, None], -a[:, None]]
        units = np.eye(self.lower.size, dtype=int).astype(object).reshape(-1, *self.lower.shape)
        others += [*units[self.lower.ravel() > -np.inf], *-units[self.upper.ravel() < np.inf]]
        free = ~self.penalised & (self.lower < self.upper)
        if not fading or not free.any():
            return True
        # By Farkas's lemma, no such d has c.d > 0 for a fading c just if this holds.
        return in_cone(-sum(fading)[free], [c[free] for c in fading + others])

    @cached_property
    def origin(self):
        """The best point with every coefficient as near zero as its bounds allow."""
        held = np.ones(self.lower.shape, bool)
        held[-1 - self.thetas :] = False
        return self._minimise(precise(np.clip(0.0, self.lower, self.upper)), held)

    @cached_property
    def null(self):
        """The null model, which also fits the columns whose penalty factor is zero."""
        return self._minimise(self.origin, self.factors > 0)

    @cached_property
    def best(self):
        return self._minimise(self.null, False)

    def _minimise(self, w, held):
        lower, upper = (np.where(held, w, precise(end)) for end in (self.lower, self.upper))
        sizes = np.repeat(self.shares[:, 0] @ (self.A * self.A), self.K)
        ridge = self.l2.ravel() + np.where(sizes == 0, 1, sizes) * DAMPING
        enough = abs(self.value(w)) * (1e-45 if self.has_minimiser else 1e-30) + 1e-70
        for _ in range(1000):
            u = product(self.A, w) + self.offset
            gradient, hessian = self.expansion(u)
            gradient, hessian = gradient + self.l2 * w, hessian + np.diag(ridge)
            flat = (part.ravel() for part in (gradient, w, self.l1, lower, upper))
            goal = minimise_model(hessian, *flat).reshape(w.shape)
            # Along the step the L1 penalty is at most its chord, which stands in for it.
            step, chord = mids(goal - w), (self.l1 * (abs(goal) - abs(w))).sum()
            fall = -((gradient * step).sum() + chord).mid()
            if fall < enough:
                return w
            t = self._step_length(u, w, step, chord, fall)
            w = goal if t == 1 else mids(w + step * t)
        raise ArithmeticError("The reference did not converge.")

    def _step_length(self, u, w, step, chord, fall):
        """Nearly the best length up to 1, by Newton's method within a shrinking bracket."""
        v = product(self.A, step)
        start, bend = (self.l2 * w * step).sum() + chord, (self.l2 * step * step).sum()
        low, high = arb(0), arb(1)
        t = min(high, (1e3 * (1 + abs(u).max()) / (abs(v).max() + STEP)).mid())
        for trial in range(1000):
            first, second = self.derivatives(mids(u + v * t))
            slope = ((first * v).sum() + start + bend * t).mid()
            if abs(slope) < fall / 1000 or (t > 0.99 and slope < 0):
                return t
            low, high = (t, high) if slope < 0 else (low, t)
            curve = (second * v[:, :, None] * v[:, None, :]).sum() + bend
            t = (t - slope / curve).mid()
            if trial % 2 or not low < t < high:
                t = ((low * high).sqrt() if low > 0 else high / 8).mid()
        raise ArithmeticError("The reference's line search did not converge.")


def minimise_model(hessian, gradient, start, l1, lower, upper):
    """Minimise a quadratic about `start`, plus l1 |z|, within bounds, by an active-set method."""
    z, zero = start.copy(), arb(0)

    def piece(j, way):
        """The ends of the smooth piece on one side of z[j], and the L1 penalty's slope there."""
        if l1[j] == 0:
            return lower[j], upper[j], zero
        if z[j] > 0 or (z[j] == 0 and way > 0):
            return max(lower[j], zero), upper[j], l1[j]
        return lower[j], min(upper[j], zero), -l1[j]

    def slopes():
        return gradient + product(hessian, (z - start)[:, None])[:, 0]

    moving = {j: piece(j, 1) for j in range(len(z)) if piece(j, 1)[0] < z[j] < piece(j, 1)[1]}
    for _ in range(1000):
        if moving:
            at = list(moving)
            right = [[-slope - moving[j][2]] for j, slope in zip(at, slopes()[at], strict=True)]
            system = arb_mat(hessian[np.ix_(at, at)].tolist())
            move = mids(system.solve(arb_mat(right), algorithm="approx").entries())
            ends = [moving[j][int(d > 0)] for j, d in zip(at, move, strict=True)]
            room = [
                (((end - z[j]) / d).mid(), j, end)
                for j, d, end in zip(at, move, ends, strict=True)
                if end.is_finite() and abs(d) > 0
            ]
            t, blocked, end = min([(arb(1), -1, None), *room])
            z[at] = mids(z[at] + move * t)
            if blocked >= 0:
                z[blocked] = end
                del moving[blocked]
                continue
        gains = [
            ((-way * (slope + piece(j, way)[2]) / hessian[j, j].sqrt()).mid(), j, way)
            for j, slope in enumerate(slopes())
            for way, end in ((1, upper[j]), (-1, lower[j]))
            if j not in moving and not z[j] == end  # noqa: SIM201 (for balls, != means more)
        ]
        gain, j, way = max([(zero, -1, 0), *gains])
        if gain < 1e-70:
            return z
        moving[j] = piece(j, way)
    raise ArithmeticError("The reference's active set did not settle.")


def in_cone(target, generators):
    """Whether a rational vector is a combination of others with weights >= 0.

    This is the first phase of the simplex method, with Bland's rule against cycling.
    """
    rows = np.c_[np.array(generators).T, target]
    rows = np.array([-row if row[-1] < 0 else row for row in rows])
    table = fmpq_mat([*rows.tolist(), rows.sum(axis=0).tolist()])
    m, last = len(rows), len(generators)
    basis = list(range(last, last + m))
    while table[m, last] != 0:
        j = next((j for j in range(last) if table[m, j] > 0), None)
        if j is None:
            return False
        ratios = [(table[i, last] / table[i, j], basis[i], i) for i in range(m) if table[i, j] > 0]
        i = min(ratios)[2]
        column = fmpq_mat([[table[k, j] - int(k == i)] for k in range(m + 1)])
        table -= column * fmpq_mat([[table[i, k] / table[i, j] for k in range(last + 1)]])
        basis[i] = j
    return True
