"""Kinks, learned parameters and Cox in high precision, on the footing of exact_barrier.py."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from exact_barrier import BarrierReference, smoothed_norm
from exact_losses import LOSSES, ExactLoss, reals, signs
from exact_reference import Reference, exp, mids, precise, product
from flint import arb
from user_losses import Pinball, Tobit

from sagopt import losses


@dataclass(frozen=True)
class Other:
    family: str
    given: object
    targets: Callable


def ranks(rng, signal):
    noisy = rng.choice([0.5, 2, 50]) * signal + rng.logistic(size=len(signal))
    y = np.digitize(noisy, np.quantile(noisy, np.sort(rng.random(rng.integers(1, 5)))))
    y[:2] = 0, y.max() or 1
    return y


def times(rng, signal):
    time = rng.exponential(np.exp(-rng.choice([0.5, 1, 20]) * signal))
    time = np.ceil(np.argsort(np.argsort(time)) / rng.choice([1, 1, 4])) * 30.4
    event = np.r_[1, 1, rng.random(len(signal) - 2) < rng.choice([0.3, 0.8, 1])]
    return np.c_[time, event, rng.integers(rng.choice([1, 1, 3]), size=len(signal))]


def censored(rng, signal):
    y = (signal + rng.normal(size=len(signal)) + rng.choice([0, 12.3])) * rng.choice([1, 1e-4, 371])
    limit = min(np.quantile(y, 0.3), np.nextafter(y[:3].min(), -np.inf))
    return np.c_[np.maximum(y, limit), y <= limit]


OTHERS = {
    "hinge": Other("kinks", "hinge", signs),
    "quantile": Other("kinks", losses.Quantile(0.5), reals),
    "pinball": Other("kinks", Pinball(0.125), reals),
    "ordinal": Other("theta", "ordinal", ranks),
    "tobit": Other("theta", Tobit(), censored),
    "cox": Other("cox", "cox", times),
    "breslow": Other("cox", losses.Cox("breslow"), times),
}


class KinkReference(BarrierReference):
    """The loss is |r| / 2 + tilt r for r = u - y, and the absolute value is a norm."""

    def __init__(self, X, y, loss, **model):
        super().__init__(X, y, "squared", **model)
        self.tilts = precise(
            {"hinge": -self.y / 2, "quantile": 0, "pinball": 0.375}[loss] + 0 * self.y
        )

    @cached_property
    def resolution(self):
        terms = abs(self.A) @ abs(self.best[:, 0]) + abs(self.targets) + abs(self.offset[:, 0])
        return 32 * np.finfo(float).eps * float(self.shares[:, 0] @ terms)

    has_minimiser = True

    def risk(self, w, mu=None):
        r = (product(self.A, w) + self.offset)[:, 0] - self.targets
        sizes = np.array([smoothed_norm((v * v).mid(), mu)[0] for v in r]) if mu else abs(r)
        return self.shares[:, 0] @ (sizes / 2 + self.tilts * r)

    def risk_model(self, w, mu):
        r = mids((product(self.A, w) + self.offset)[:, 0] - self.targets)
        t = np.array([smoothed_norm((v * v).mid(), mu)[1] for v in r])
        first = mids(self.shares[:, 0] * (r / (2 * t) + self.tilts))
        second = mids(self.shares[:, 0] * mu / (2 * t * (t - mu)))
        return product(self.A.T, first[:, None]), product(self.A.T, second[:, None] * self.A)


_TERMS = [
    lambda z: LOSSES["logistic"].value(z, arb(1)),
    lambda z: -(-(-z).expm1()).log(),
    lambda z: LOSSES["probit"].value(z, arb(1)),
    lambda z: -z.log(),
    lambda z: z * z / 2,
]
LOGISTIC, APART, PROBIT, LOG, SQUARE = range(5)
_BY_KIND = ExactLoss(
    None, None, lambda z, kind: _TERMS[int(float(kind))](z), lambda k: int(k != SQUARE)
)


class ThetaReference(BarrierReference):
    """Theta less `start` gets columns of its own. Each term is a scalar function of one new row."""

    def __init__(self, X, y, loss, *, sample_weight=None, offset=None, **model):
        n, p = X.shape
        weights = np.ones(n) if sample_weight is None else sample_weight
        A = np.c_[X, np.ones(n, int), np.zeros(n) if offset is None else offset].astype(object)
        rows = np.flatnonzero(weights)
        if loss == "ordinal":
            classes, y = np.unique(y[rows], return_inverse=True)
            self.start, model["fit_intercept"] = np.arange(len(classes) - 1.0), False
            terms = self._ordinal_terms(A[rows], y, weights[rows])
        else:
            self.start = np.ones(1) / y[:, 0].std()
            terms = self._tobit_terms(A[rows], y[rows], weights[rows])
        kinds, shares, lines, loads = map(np.array, zip(*terms, strict=True))
        m = len(self.start)
        model["penalty_factor"] = np.r_[
            np.broadcast_to(model.get("penalty_factor", 1), p), [0] * m, 0
        ]
        lower, upper = (np.broadcast_to(end, p) for end in model.get("bounds", (-np.inf, np.inf)))
        reach = np.inf if model.pop("fit_intercept", False) else 0.0
        model["bounds"] = np.r_[lower, [-np.inf] * m, -reach], np.r_[upper, [np.inf] * m, reach]
        super().__init__(np.c_[lines[:, :p], loads, lines[:, p]], kinds, _BY_KIND, **model)
        self.offset = precise(lines[:, -1:]) + product(precise(loads), precise(self.start[:, None]))
        self.shares, self.thetas = mids(precise(shares) / precise(weights).sum())[:, None], m + 1

    def _ordinal_terms(self, A, y, weights):
        m = len(self.start)
        for a, k, weight in zip(A, y, weights, strict=True):
            upper, lower = 1.0 * (np.arange(m) == k), 1.0 * (np.arange(m) == k - 1)
            yield from [(LOGISTIC, weight, -a, upper)] * int(k < m)
            yield from [(LOGISTIC, weight, a, -lower)] * int(k > 0)
            yield from [(APART, weight, 0 * a, upper - lower)] * int(0 < k < m)

    def _tobit_terms(self, A, y, weights):
        for a, (target, is_censored), weight in zip(A, y, weights, strict=True):
            yield PROBIT if is_censored else SQUARE, weight, -a, [target]
            yield from [(LOG, weight, 0 * a, [1.0])] * int(not is_censored)

    def point(self, result):
        return np.r_[result.x, result.theta - self.start, result.intercept, 0][:, None]


class CoxReference(BarrierReference):
    """The partial likelihood as it is defined, with a line of weights for each event's risk set."""

    def __init__(self, X, y, loss, **model):
        model |= {"fit_intercept": False}
        super().__init__(X, y[:, 1], "squared", **model)
        weights = model.get("sample_weight", np.ones(len(y)))
        (time, event, stratum), X = y[weights > 0].T, X[weights > 0]
        weights, sets, self.counts, pairs = precise(weights[weights > 0]), [], [], []
        for i in np.flatnonzero(event):
            at_risk = (stratum == stratum[i]) & (time >= time[i])
            tied = at_risk & (time == time[i]) & (event > 0)
            lost = arb(int(tied[:i].sum())) / int(tied.sum()) * (loss == "cox")
            sets.append(weights * precise(at_risk) * (1 - lost * precise(tied)))
            self.counts.append(self.shares[tied, 0].sum() / int(tied.sum()))
            pairs += [(i, j) for j in np.flatnonzero(at_risk)]
        self.sets, self.events = mids(np.array(sets)), self.shares[:, 0] * precise(event)
        exact = self.rational_A[:, :-1]
        self.differences = np.array([exact[i] - exact[j] for i, j in pairs])
        self.model = {k: v for k, v in model.items() if k not in ("sample_weight", "offset")}

    @cached_property
    def has_minimiser(self):
        """Each event must outrank those at risk, as a logistic loss would have it."""
        shape = self.differences.shape
        other = Reference(np.zeros(shape), np.ones(shape[0]), "logistic", **self.model)
        other.rational_A[:, :-1] = self.differences
        return other.has_minimiser

    def risk(self, w, mu=None):
        u = product(self.A, w) + self.offset
        totals = product(self.sets, mids(exp(u)))[:, 0]
        logs = np.array([total.log() for total in totals])
        return logs @ self.counts - self.events @ u[:, 0]

    def risk_model(self, w, mu):
        P = mids(self.sets * exp(product(self.A, w) + self.offset).T)
        P = mids(P / P.sum(axis=1, keepdims=True))
        expected, means = mids(self.counts @ P), product(P, self.A)
        hessian = product(self.A.T, expected[:, None] * self.A)
        hessian -= product(means.T, np.array(self.counts)[:, None] * means)
        return product(self.A.T, (expected - self.events)[:, None]), hessian


REFERENCES = {"kinks": KinkReference, "theta": ThetaReference, "cox": CoxReference}
