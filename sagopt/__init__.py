"""Fast, certified Stochastic Average Gradient solvers."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from sagopt import losses
from sagopt._finite_sum import minimize_sum
from sagopt._path import Path, minimize_path
from sagopt._plot import plot_path
from sagopt._result import ConvergenceWarning, Status
from sagopt._state import State
from sagopt.losses._check import check_loss
from sagopt.losses._registry import available_losses, get_loss, register_loss, unregister_loss

# This binds the name to the function for good: Python sets it to the module only on first import.
from sagopt.minimize import minimize

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Path",
    "State",
    "Status",
    "available_losses",
    "check_loss",
    "get_loss",
    "losses",
    "minimize",
    "minimize_path",
    "minimize_sum",
    "plot_path",
    "register_loss",
    "unregister_loss",
]


def __getattr__(name: str) -> _ModuleType:
    """These subpackages are imported when first used, since some need optional dependencies."""
    if name in ("estimators", "experiments", "textbook", "theory"):
        return _importlib.import_module(f"sagopt.{name}")
    raise AttributeError(f"module 'sagopt' has no attribute {name!r}")
