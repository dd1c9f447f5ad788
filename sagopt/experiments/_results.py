"""What an experiment measured, and its file."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np

from sagopt.textbook._problem import Vector

# An excess below this is rounding error in the objective.
FLOOR = 1e-15


@dataclass
class Curve:
    """One method's run. The arrays have an entry for the start and one for each record.

    Attributes:
        passes: Effective passes.
        excess: The training objective less its minimum.
        test_objective: The mean loss on the test half, without the penalty. First experiment only.
        test_error: The fraction of the test half that is misclassified. First experiment only.
        step: The best power of ten, for a method that was tuned.
        trials: The final excess of each step that was tried.
    """

    passes: Vector
    excess: Vector
    test_objective: Vector | None = None
    test_error: Vector | None = None
    step: float | None = None
    trials: dict[float, float] = field(default_factory=dict)

    def excess_after(self, passes: float) -> float:
        """The excess of the last iterate that took at most `passes`."""
        if not passes >= 0:
            raise ValueError(f"passes must be at least 0, not {passes}.")
        return float(self.excess[self.passes <= passes][-1])

    def _label(self, name: str) -> str:
        return name if self.step is None else f"{name} ({self.step:g})"


@dataclass(repr=False)
class Comparison:
    """The outcome of an experiment. Printing it gives a table.

    Attributes:
        curves: Each method's `Curve`, under the paper's name for it or the caller's label.
        shape: The rows and columns of the training data.
        passes: The budget that each run had.
        optimum: The least training objective, from Newton's method.
        gap: A proven bound on the error of `optimum`.
    """

    curves: dict[str, Curve]
    shape: tuple[int, int]
    passes: int
    optimum: float
    gap: float

    def __repr__(self) -> str:
        marks = sorted({1, max(self.passes // 6, 1), self.passes})
        labelled = {curve._label(name): curve for name, curve in self.curves.items()}
        width = max([18, *map(len, labelled)])
        lines = ["excess after pass".ljust(width) + "".join(f"{mark:>9}" for mark in marks)]
        for label, curve in labelled.items():
            cells = (max(curve.excess_after(mark), FLOOR) for mark in marks)
            lines.append(label.ljust(width) + "".join(f"{cell:9.1e}" for cell in cells))
        return "\n".join(lines)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the comparison as JSON."""
        Path(path).write_text(json.dumps(asdict(self), default=np.ndarray.tolist))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Comparison:
        """Read what `save` wrote."""
        saved = json.loads(Path(path).read_text())
        for name, curve in saved["curves"].items():
            curve |= {key: np.array(v) for key, v in curve.items() if isinstance(v, list)}
            curve["trials"] = {float(step): excess for step, excess in curve["trials"].items()}
            saved["curves"][name] = Curve(**curve)
        return cls(**saved | {"shape": tuple(saved["shape"])})
