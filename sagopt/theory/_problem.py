"""The way to build a problem that checks the propositions' assumptions at once."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from sagopt._input import targets
from sagopt.losses._registry import resolve
from sagopt.theory import _sum
from sagopt.theory._matrix import copy_matrix


class Problem(_sum.Problem):
    """A `sagopt.textbook.Problem` that is known to have its constants.

    It has the same arguments, attributes and methods, and differs only in how it is built. It
    copies `X` and `y` and reads them as `sagopt.minimize` does, so any two labels will do.
    `min_curvature` is 1 by default for the squared loss. And it works out `L`, `mu`, `x_star`
    and `sigma2` at once, so a problem outside the propositions' assumptions is refused.
    """

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        loss: Any = "logistic",
        lam: float | None = None,
        *,
        l2: float | None = None,
        min_curvature: float | None = None,
    ) -> None:
        A, checked = copy_matrix(X), resolve(loss)
        if checked.multinomial:
            raise ValueError(
                "sagopt.theory.Problem takes losses with one prediction per row, not the "
                "multinomial loss. The bounds still accept constants that you work out yourself."
            )
        if checked.two_class:
            labels = targets.check_labels(y, A.shape[0])
            classes = targets.distinct_labels(labels, None)
            targets.check_classes(classes, checked, False)
            y = targets.encode_labels(labels, classes, checked)
        else:
            y = targets.check_numeric_targets(y, A.shape[0]).copy()
        least = float(checked.least_squares) if min_curvature is None else min_curvature
        super().__init__(A, y, checked.source, lam, l2=l2, min_curvature=least)
        _ = self.sigma2  # which needs all the others

    def __repr__(self) -> str:
        return (
            f"Problem(n={self.n}, p={self.p}, L={self.L:.4g}, mu={self.mu:.4g}, "
            f"sigma2={self.sigma2:.4g}, proposition_2_applies={self.proposition_2_applies})"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_A" in state:  # pickled by version 0.1, which kept mu but not min_curvature
            terms = state["_terms"]
            super().__init__(state["_A"], terms.y, terms.loss.source, state["l2"])
            self._least = float(terms.loss.least_squares)
            dropped = "_A", "l2", "proposition_2_applies"
            state = {name: value for name, value in state.items() if name not in dropped}
        vars(self).update(state)
