"""Fast, certified Stochastic Average Gradient solvers."""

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
