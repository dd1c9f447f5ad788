"""Check a user's loss on a fit's own targets and predictions."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from sagopt._arrays import Array, golden_fractions, sample_rows
from sagopt.losses._contract import Loss
from sagopt.losses._examine import Examination, Fault, Finding
from sagopt.losses._examine_prox import wrong_prox
from sagopt.losses._examine_theta import ThetaExamination
from sagopt.losses._places import USUAL_PREDICTIONS, extreme_rows, spread

_MOST = 256  # rows in a sample
_LINES = 12  # rows whose loss is followed over a range of predictions
_ALONG = np.linspace(0, 1, 25) + 0.01 * np.sin(np.arange(25))  # uneven, to miss round numbers
_AROUND = np.array([-0.9, -0.3, -0.1, 0.11, 0.33, 0.97])
# A loss of the residual has its features about the target, at a width unrelated to the data's.
_CLOSE = np.array([-0.29, -0.031, -1.1e-3, -1.3e-6, 0.9e-6, 0.8e-3, 0.027, 0.31])


@dataclass(frozen=True)
class Sample:
    """Rows that count, those with extreme targets among them. The samples of chunks add up."""

    y: Array
    start: Array  # the offsets
    u: Array  # the predictions, with the offsets
    n: int  # the rows that it stands for
    theta: Array | None = None  # the best for those predictions, if the loss learns one

    @classmethod
    def of(cls, y: Array, weights: Array | None, offsets: Array | None, u: Array) -> "Sample":
        rows = np.arange(len(y)) if weights is None else np.flatnonzero(weights)
        if n := len(rows):
            extremes = extreme_rows(y) if weights is None else rows[extreme_rows(y[rows])]
            rows = np.union1d(extremes, sample_rows(len(y), weights))
        start = np.zeros(len(rows)) if offsets is None else offsets[rows]
        return cls(y[rows], start, start + u[rows], n)

    def __add__(self, other: "Sample") -> "Sample":
        y, start, u = (np.concatenate([vars(self)[k], vars(other)[k]]) for k in ("y", "start", "u"))
        n, rows = self.n + other.n, np.arange(len(u))
        if len(u) > _MOST:
            own, edge = round(_MOST * self.n / n), len(self.u)
            spaced = np.linspace(0, edge, own, False), np.linspace(edge, len(u), _MOST - own, False)
            rows = np.union1d(extreme_rows(y), np.concatenate(spaced).astype(int))
        return Sample(y[rows], start[rows], u[rows], n)


class Audit:
    """What is known of one loss on one data set. The fits of a path share it."""

    def __init__(self, loss: Loss, sample: Sample) -> None:
        self.covered: Array | None = None  # the predictions of the last fit that was examined
        if loss.has_kink or loss.joins_rows:
            self.finding = fault_near(loss, sample, sample.u)
        else:
            first = examination(loss, sample, sample.start)
            self.finding = (
                first.wrong_derivative()
                or first.concavity()
                or _examine_widely(loss, sample).concavity()
            )

    @property
    def is_wrong(self) -> bool:
        return self.finding is not None and self.finding.fault is Fault.WRONG

    def follow(self, loss: Loss, sample: Sample, u: Array) -> None:
        """Look at the loss around a fit's predictions, unless the last fit's were much the same."""
        alike = self.covered is not None and self.covered.shape == u.shape
        if self.is_wrong or (alike and np.abs(u - self.covered).max() <= _scale(loss, sample, u)):
            return
        self.covered, self.finding = u, fault_near(loss, sample, u) or self.finding


def _scale(loss: Loss, sample: Sample, u: Array) -> float:
    unit = 1.0 if loss.unitless else spread(sample.y.reshape(len(u), -1)[:, 0]) or 1.0
    return max(unit, spread(u))


def fault_near(loss: Loss, sample: Sample, u: Array) -> Finding | None:
    """The gravest fault that the contract for this kind of loss rules out."""
    y, scale = sample.y, _scale(loss, sample, u)
    if loss.has_kink:
        middle = sample.start if loss.unitless else y.reshape(len(y), -1)[:, 0]
        moves = 4 * scale * (golden_fractions(0, len(y)) - 0.5)
        v = np.concatenate([u, u + moves, middle + moves, middle + moves / 1e3, u + 30 * moves])
        return wrong_prox(loss, scale, v, np.concatenate([y] * 5))
    if sample.theta is not None:
        moves = 8 * scale * (golden_fractions(0, len(y)) - 0.5)
        return ThetaExamination(loss, np.r_[u, u + moves], np.r_[y, y], sample.theta).fault()
    return examination(loss, sample, u).fault()


def _examine_widely(loss: Loss, sample: Sample) -> Examination:
    """A proof needs convexity where the fit never goes, so also try `check_loss`'s predictions."""
    y = np.unique(sample.y, axis=0)
    y = y[np.unique(np.r_[extreme_rows(y), len(y) // 2])]
    lines = np.tile(USUAL_PREDICTIONS, (len(y), 1))
    if not loss.unitless:  # and the same about the targets
        lines, y = np.r_[lines, lines + y.reshape(len(y), -1)[:, :1]], np.r_[y, y]
    return Examination(loss, 1.0, lines, y, lines[:, len(USUAL_PREDICTIONS) // 2], y)


def examination(loss: Loss, sample: Sample, u: Array) -> Examination:
    """Each line runs from the start past the row's prediction, and past its target if alike."""
    y, scale = sample.y, _scale(loss, sample, u)
    lined = np.union1d(extreme_rows(y), np.linspace(0, len(y) - 1, _LINES).astype(int))
    # A loss that is flat at every prediction may have all its shape far away, at the targets.
    alike = not (loss.unitless and (loss.two_class or loss.probe(1, u, y).any()))
    marks = np.c_[u, sample.start, y][lined, : 2 + alike]
    low, high = marks.min(axis=1) - scale, marks.max(axis=1) + scale
    lines = low[:, None] + np.outer(high - low, _ALONG)
    # However long a line is, it is dense about the prediction and the target.
    lines = np.c_[lines, marks[:, :1] + scale * _AROUND]
    if alike:
        lines = np.c_[lines, marks[:, 2:] + scale * _CLOSE]
    return Examination(loss, scale, np.sort(lines), y[lined], u, y)


_audits: WeakKeyDictionary[Loss, Audit] = WeakKeyDictionary()


def audit_of(loss: Loss, sample: Callable[[], Sample]) -> Audit:
    if loss not in _audits:
        rows = sample()
        loss.adapt(rows.y)  # on Dask data this process has seen no targets yet
        _audits[loss] = Audit(loss, rows)
    return _audits[loss]
