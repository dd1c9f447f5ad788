"""The true minimum under the group lasso, whose kinks an active set cannot follow.

Each norm is smoothed by the logarithmic barrier of its cone, and the barrier's weight is taken to
zero (Nesterov and Nemirovskii 1994). As in exact_reference.py, the result errs upwards.
"""

import numpy as np
from exact_reference import DAMPING, Reference, mids, minimise_model, precise, product
from flint import arb


def smoothed_norm(square, mu):
    """The least of t - mu log(t^2 - square) over t, but for a constant, and that t."""
    t = mu + (mu * mu + square).sqrt()
    return t - mu * (t / mu).log(), t


class BarrierReference(Reference):
    def __init__(self, X, y, loss, *, column_groups=None, standardize=False, **model):
        super().__init__(X, y, loss, **model)
        scales = np.ones((len(self.factors), 1), object)
        if standardize:
            A = precise(self.A.astype(float))
            variances = self.shares[:, 0] @ (A - self.shares[:, 0] @ A) ** 2
            scales[:, 0] = [v.sqrt().mid() if v > 1e-100 else 1 for v in mids(variances)]
        self.l2, self.l1, self.cones = mids(self.l2 * scales**2), mids(self.l1 * scales), []
        for label in () if column_groups is None else np.unique(column_groups):
            own = np.append(column_groups == label, False)[:, None]
            self.cones.append(mids(self.l1 * own * arb(int(own.sum())).sqrt()).ravel())
        self.l1 = self.l1 * (column_groups is None)

    def value(self, w, mu=None):
        squares = [((weights * w.ravel()) ** 2).sum().mid() for weights in self.cones]
        norms = (smoothed_norm(s, mu)[0] if mu else s.sqrt() for s in squares)
        return (self.risk(w, mu) + self.penalty(w) + sum(norms)).mid()

    def risk(self, w, mu=None):
        return super().risk(w)

    def risk_model(self, w, mu):
        return self.expansion(product(self.A, w) + self.offset)

    def _model(self, w, mu):
        gradient, hessian = self.risk_model(w, mu)
        gradient = (gradient + self.l2 * w).ravel()
        sizes = np.repeat(self.shares[:, 0] @ (self.A * self.A), self.K)
        hessian = hessian + np.diag(self.l2.ravel() + np.where(sizes == 0, 1, sizes) * DAMPING)
        for weights in self.cones:
            z = weights * w.ravel()
            t, pull = smoothed_norm((z * z).sum(), mu)[1], weights * z
            gradient = gradient + pull / t
            hessian = hessian + (np.diag(weights**2) - np.outer(pull, pull) / (t * (t - mu))) / t
        return mids(hessian), mids(gradient)

    def _minimise(self, w, held):
        ends = [np.where(held, w, precise(end)) for end in (self.lower, self.upper)]
        mu, before = abs(self.value(w)).mid() + 1e-30, w
        for stage in range(16):
            guess = mids(w + (w - before) / 100)  # the central path is nearly straight
            if not ((ends[0] <= guess) & (guess <= ends[1])).all():
                guess = w
            start = min(w, guess, key=lambda point: self.value(point, mu))
            before, w = w, self._centre(start, mu, ends, 1e-6 * mu if stage < 15 else mu)
            mu = (mu / 100).mid()
        return w

    def _centre(self, w, mu, ends, enough):
        for _ in range(1000):
            hessian, gradient = self._model(w, mu)
            flat = (part.ravel() for part in (w, self.l1, *ends))
            goal = minimise_model(hessian, gradient, *flat).reshape(w.shape)
            step, value = mids(goal - w), self.value(w, mu)
            fall = -(gradient @ step.ravel() + (self.l1 * (abs(goal) - abs(w))).sum()).mid()
            if fall < enough:
                return w
            t = min(arb(1), (1e3 * (1 + abs(w).max()) / abs(step).max()).mid())
            trial = goal if t == 1 else mids(w + step * t)
            while not self.value(trial, mu) <= value - t * fall / 3:
                t *= 0.625
                trial = mids(w + step * t.mid())
            w = trial
        raise ArithmeticError("The reference did not converge.")
