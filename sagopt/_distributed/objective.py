"""A linear model on data held in Dask chunks."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from sagopt._arrays import Array
from sagopt._cached import cached_property
from sagopt._distributed import tasks
from sagopt._distributed.fingerprint import NAMES, require_same
from sagopt._distributed.rounds import Rounds
from sagopt._distributed.tasks import Answer, Setting
from sagopt._input.targets import encode_labels
from sagopt._problem.intercept import InterceptTerms
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import CANCELLATION, LinearObjective, Sweep
from sagopt._problem.penalty import Penalty
from sagopt._problem.rows import Rows
from sagopt._problem.sample import Sample
from sagopt._run.audit import is_hopeless
from sagopt._workers import Workers
from sagopt.losses._contract import Loss


class _Visit(NamedTuple):
    w: Array
    asked: tuple[str | None, float]  # the curvature and its floor
    answer: Answer


class ChunkedProblem(LinearObjective):
    """Each question about the data costs a round, so recent answers are remembered."""

    def __init__(
        self, rounds: Rounds, setting: Setting, loss: Loss, found: Answer, *, l2: float, l1: float
    ) -> None:
        self.rounds, self.setting, self.loss, self._found = rounds, setting, loss, found
        self.n, self.p, self.classes = setting.n, setting.p, setting.classes
        self.K = len(found["labels"]) if loss.multinomial else 1
        self.x_shape = (self.p, self.K) if loss.multinomial else (self.p,)
        self.penalty = self.given = Penalty(l2, l1)
        self.fit_intercept, self.quadratic = setting.fit_intercept, loss.quadratic
        self.has_value = loss.has_value
        self.attains_minimum = loss.builtin is not None and loss.builtin._attains_minimum
        self._has_offsets = found["has_offsets"]
        self.offset_size = math.sqrt(found.get("offset_squares", 0.0) / self.n)
        self._visits: deque[_Visit] = deque(maxlen=4)
        self._earlier_rounds = 0

        column_means = found["sums"] / found["weight"]
        self.column_sizes = found["squares"] / found["weight"]
        # One of its entries centres a constant column exactly, which a mean may not.
        far = column_means**2 > (1 - CANCELLATION**-2) * self.column_sizes
        self.center = np.where(far, found["row"], column_means) * self.fit_intercept
        self.gram_center = self.center[:, 0] * ~found["holes"]
        self.least_loss = None if loss.builtin is None else found["least"] / found["weight"]

    def ask(self, question: Callable[..., Answer], **arguments: Any) -> Answer:
        """One round of a function from tasks.py or questions.py."""
        self.n_passes += 1
        frame = tasks.Frame(self.center, self.gram_center, self.far, self.column_sizes)
        task = partial(tasks.share, self.setting, partial(question, **arguments), frame)
        answer = self.rounds.ask(question.__name__, task, tasks.add)
        if self.setting.unsteady:
            require_same(answer["reading"], self._found["fingerprint"], len(self.rounds.spans))
        elif not np.array_equal(answer["reading"], self._found["checksums"]):
            self.setting = replace(self.setting, unsteady=True)
            return self.ask(question, **arguments)
        return answer

    def _visit(self, w: Array, curvature: str | None = None, floor: float = 0.0) -> Answer:
        for visit in self._visits:
            serves = curvature is None or visit.asked == (curvature, floor)
            if serves and np.array_equal(visit.w, w):
                return visit.answer
        answer = self.ask(tasks.sweep, w=w, curvature=curvature, floor=floor)
        self._visits.appendleft(_Visit(w.copy(), (curvature, floor), answer))
        return answer

    def sweep(self, w: Array, curvature: str | None = None, floor: float = 0.0) -> Sweep:
        answer = self._visit(w, curvature, floor)
        second = answer["curvature"] if curvature else None
        return Sweep(w, answer["value"], answer["gradient"], answer["size"], answer["pull"], second)

    def mean_loss(self, w: Array) -> float:
        if not self.has_value:
            return math.nan
        if self._is_summarised(w):
            return self._summary.mean_loss(w[-2:])
        return self._visit(w)["value"]

    def sample_at(self, w: Array | None) -> Sample:
        """It comes with every sweep of a user's loss, and so costs no round of its own."""
        if w is None:
            w = self._visits[0].w if self._visits else self.zeros()
        return self._visit(w)["sample"]

    def slopes(self, w: Array, direction: Array, steps: Array) -> Array:
        """What `along` gives at each of several steps, in one round."""
        return self.ask(tasks.slopes, w=w, direction=direction, steps=steps)["slopes"]

    def intercept_terms(self, w: Array) -> InterceptTerms:
        if self._is_summarised(w):
            return self._summary.intercept_terms(w[-2:])

        # Whole sweeps, so that the one at the best intercept is at hand when the search ends.
        def at(shift: Array) -> tuple[Array, float, Callable[[], Array]]:
            shifted = w.copy()
            shifted[-1] += shift
            answer = self._visit(shifted)
            return answer["b_slope"], answer["b_size"], lambda: answer["b_curvature"]

        return at

    def settled(self, w: Array) -> Array:
        """With a wrong derivative, the search could take hundreds of rounds to find nothing."""
        return w if self.fit_intercept and is_hopeless(self) else super().settled(w)

    def _is_summarised(self, w: Array) -> bool:
        return self.classes is not None and not self._has_offsets and not w[:-1].any()

    @cached_property
    def _summary(self) -> LinearProblem:
        """The problem at x = 0 with one row for each class, or else for the mean target."""
        found = self._found
        if self.classes is None:
            y, weights = np.array([found["targets"] / found["weight"]]), None
        else:
            y = encode_labels(self.classes, self.classes, self.loss)
            weights = found["totals"] / found["weight"] * len(y)
        rows = Rows((len(y), 1), Workers(1), np.zeros((len(y), 1)))
        return LinearProblem(
            rows, y, weights, None, self.loss, self.classes, l2=0.0, l1=0.0, fit_intercept=True
        )

    @cached_property
    def null(self) -> Array:
        guess = self.zeros()
        # A loss of the caller's may make no sense of a mean target.
        if self.fit_intercept and (self.classes is not None or self.loss.builtin is not None):
            guess[-1] = self._summary.null[-1]
            guess[-1] -= self._found.get("offsets", 0.0) / self._found["weight"]
        return self.settled(guess)

    @cached_property
    def typical_curvature(self) -> float:
        if self.loss.curvature is not None:
            return self.loss.curvature
        mean = float(self._visit(self.null)["b_curvature"].mean())
        return mean if 0 < mean < math.inf else 1.0

    def with_penalty(self, penalty: Penalty) -> Self:
        if penalty.options:
            raise ValueError(
                f"A fit on Dask data cannot take {' or '.join(penalty.options)}. Bring the data "
                "into memory with X.compute(), where method='newton' and 'auto' can."
            )
        other = super().with_penalty(penalty)
        if self.n_passes:  # else no fit has reported the rounds so far
            other._earlier_rounds = self.rounds.count
        return other

    def present(self, w: Array, copy: bool = True) -> dict[str, Any]:
        return super().present(w, copy) | {"n_rounds": self.rounds.count - self._earlier_rounds}

    def identity(self) -> dict[str, Any]:
        return self.given.identity() | {
            "shape": [self.n, self.p, self.K],
            "chunks": [len(self.rounds.spans), sum(span.start for span in self.rounds.spans)],
            "loss": self.loss.name if self.loss.builtin is None else repr(self.loss.builtin),
            "fit_intercept": self.fit_intercept,
            **dict(zip(NAMES, self._found["checksums"].tolist(), strict=True)),
        }
