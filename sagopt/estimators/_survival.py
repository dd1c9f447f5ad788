"""What a fitted Cox model gives: its concordance, and survival curves."""

from typing import Any, NamedTuple

import numpy as np

from sagopt._arrays import Array
from sagopt._datafit.choose import datafit_for
from sagopt._datafit.cox import CoxFit
from sagopt._input.numbers import as_finite
from sagopt._input.targets import check_labels
from sagopt._kernels import core
from sagopt._memory import require_memory
from sagopt._threads.pool import Pool
from sagopt.losses._contract import Loss


def cox_fit(loss: Loss, y: Array, weights: Array | None) -> CoxFit:
    """For scores that hold any offsets already."""
    fit = datafit_for(loss, 1, y, weights, None, Pool(1))
    assert isinstance(fit, CoxFit)
    return fit


def concordance(y: Array, scores: Array, weights: Array | None) -> float:
    """Harrell's C, over the pairs within a stratum. A pair's weight is the product of its rows'."""
    order = np.lexsort((y[:, 1], -y[:, 0], y[:, 2]))
    y, weights = y[order], np.ones(len(y)) if weights is None else weights[order]
    counts = np.zeros(2)
    for rows in np.split(np.arange(len(y)), 1 + np.flatnonzero(np.diff(y[:, 2]))):
        ranks = np.unique(scores[order[rows]], return_inverse=True)[1].astype(np.int64)
        starts = np.flatnonzero(np.r_[True, np.diff(y[rows, :2], axis=0).any(axis=1), True])
        events = y[rows, 1].astype(np.uint8)
        counts += core.concordant_pairs(ranks, weights[rows], starts.astype(np.int64), events)
    if not counts[1]:
        raise ValueError(
            "The concordance needs an event and a row that outlasts it in its stratum, but y has "
            "no such pair."
        )
    return float(counts[0] / counts[1])


class Baseline(NamedTuple):
    """The jumps of the hazard at a score of zero, in order of stratum and then of time."""

    strata: Array
    times: Array
    log_jumps: Array
    labels: Array | None  # of the strata

    @classmethod
    def of(cls, fit: CoxFit, scores: Array, labels: Array | None) -> "Baseline":
        jumps = fit.log_hazards(scores[:, None])
        order = np.lexsort(jumps[1::-1])
        strata, times, log_jumps = (a[order] for a in jumps)
        return cls(strata, times, log_jumps, labels)

    def survival(self, scores: Array, times: Any, strata: Any) -> Array:
        times = np.ravel(as_finite(times, "times"))
        subject = f"Survival curves of {len(scores)} rows at {len(times)} times"
        require_memory(24 * len(scores) * len(times), subject, "Pass fewer times.")
        curves, numbers = np.empty((len(scores), len(times))), self._numbers(strata, len(scores))
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, 1 + np.flatnonzero(np.diff(numbers[order]))):
            own = slice(*np.searchsorted(self.strata, numbers[rows[0]] + np.arange(2)))
            logs = np.logaddexp.accumulate(np.append(-np.inf, self.log_jumps[own]))
            logs = logs[np.searchsorted(self.times[own], times, side="right")]
            with np.errstate(over="ignore"):
                curves[rows] = np.exp(-np.exp(scores[rows, None] + logs))
        return curves

    def _numbers(self, strata: Any, n: int) -> Array:
        if (strata is None) != (self.labels is None):
            cure = "pass each row's" if strata is None else "leave out"
            fitted = "with" if strata is None else "without"
            raise ValueError(f"The model was fitted {fitted} strata, so {cure} `strata`.")
        if self.labels is None:
            return np.zeros(n, np.int64)
        if np.ndim(strata) and len(strata) != n:
            raise ValueError(f"strata has {len(strata)} labels, but X has {n} rows.")
        given = check_labels(strata if np.ndim(strata) else [strata] * n, n).tolist()
        numbers = {label: k for k, label in enumerate(self.labels.tolist())}
        if unseen := [label for label in given if label not in numbers]:
            raise ValueError(f"strata has the label {unseen[0]!r}, which the model has not seen.")
        return np.array([numbers[label] for label in given])
