"""Draw the curve of a cross-validation."""

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sagopt._plot import penalty_axes
from sagopt.estimators import _grids
from sagopt.estimators._search import PenaltySearch

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_cv(model: Any, ax: "Axes | None" = None) -> "Axes":
    """Plot the mean score and its standard error against the penalty, and mark the choices.

    The penalty shown is l1, unless only l2 varies. If both do, l2 is held at its chosen value.

    Args:
        model: A fitted `SAGClassifierCV` or `SAGRegressorCV`.
        ax: The Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    if not isinstance(model, PenaltySearch):
        raise TypeError(
            f"plot_cv needs a SAGClassifierCV or SAGRegressorCV, not {type(model).__name__}."
        )
    check_is_fitted(model)
    scores, equal = model.scores_, np.ones(len(model.scores_))
    # A pickle from an earlier release has only the scores, so its folds count equally.
    means, errors = getattr(model, "_curve", None) or (
        _grids.mean_scores(scores, equal),
        _grids.fold_errors(scores, equal),
    )
    grids = [model.l2s_[: len(means)], model.l1s_]
    axis = int(len(model.l1s_) > 1)
    line = (np.abs(grids[0] - model.l2_).argmin(), slice(None)) if axis else (slice(None), 0)
    order = np.argsort(grids[axis])
    penalties = grids[axis][order]
    ax = penalty_axes(ax, penalties, ("l2", "l1")[axis])
    ax.errorbar(
        penalties, means[line][order], errors[line][order], fmt=".-", ecolor="0.6", capsize=2
    )
    for label, style, at in [
        ("best", "--", _grids.best(means, grids)),
        ("within one standard error", ":", _grids.within_one_error(means, errors, grids)),
    ]:
        ax.axvline(grids[axis][at[axis]], color="0.3", linestyle=style, label=label)
    name = model.scoring if isinstance(model.scoring, str) else "score"
    ax.set_ylabel("minus the mean held-out loss" if model._scorer() is None else f"held-out {name}")
    ax.legend(fontsize="small")
    return ax
