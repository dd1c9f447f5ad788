"""scikit-learn estimators built on `sagopt.minimize`."""

from sagopt._extras import require as _require

_require("sklearn", "sklearn")

from sagopt.estimators._classifier import SAGClassifier, SAGClassifierCV  # noqa: E402
from sagopt.estimators._plot import plot_cv  # noqa: E402
from sagopt.estimators._regressor import SAGRegressor, SAGRegressorCV  # noqa: E402
from sagopt.estimators._scoring import loss_scorer  # noqa: E402

__all__ = [
    "SAGClassifier",
    "SAGClassifierCV",
    "SAGRegressor",
    "SAGRegressorCV",
    "loss_scorer",
    "plot_cv",
]
