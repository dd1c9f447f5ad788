"""The paper's comparisons of convergence rates, as factors per effective pass."""

import math
from typing import Any

from sagopt._input.scalars import check_number
from sagopt.theory._assumptions import check_constants, enough_terms
from sagopt.theory._bounds import decay
from sagopt.theory._matrix import copy_matrix, extreme_eigenvalues, largest_squared_norm


def rates(*, n: int, L: float, mu: float) -> dict[str, float]:
    """The factor by which each method's bound shrinks in one pass; smaller is faster.

    The keys are "FG" (step 2/(L + mu)), "AFG", "lower bound" (for any method that sees only full
    gradients), "SAG, Proposition 1" (when n >= 2) and "SAG, Proposition 2" (when n >= 8L/mu).
    One `L` serves all, which flatters SAG: full-gradient methods need only the constant of g',
    and that can be much smaller than the terms' constant.
    """
    n, L, mu = check_constants(n, L, mu)
    root = math.sqrt(mu / L)
    return {
        "FG": ((L - mu) / (L + mu)) ** 2,
        "AFG": 1 - root,
        "lower bound": ((1 - root) / (1 + root)) ** 2,
        **_sag_rates(n, L, mu),
    }


def ridge_rates(X: Any, *, l2: float | None = None) -> dict[str, float]:
    """The factors per pass for ridge regression on `X`, dense or sparse. `l2` defaults to 1/n.

    "primal" and "dual" each come with "FG, step 1/L", "FG, step 2/(L+mu)", "AFG" and
    "coordinate descent", as in "dual AFG". SAG has the keys that it has in `rates`.
    A dual rate is a rate of the dual objective.
    """
    A = copy_matrix(X)
    n, p = A.shape
    l2 = 1 / n if l2 is None else check_number(l2, "l2", positive=True)
    least, M_sigma = extreme_eigenvalues(A)
    M_i, M_j = largest_squared_norm(A, axis=1), largest_squared_norm(A, axis=0)
    mu_g = l2 + (least if n >= p else 0.0) / n
    mu_d = n + (least if n <= p else 0.0) / l2
    return {
        **_batch_rates("primal", p, l2 + M_sigma / n, l2 + M_j / n, mu_g),
        **_batch_rates("dual", n, n + M_sigma / l2, n + M_i / l2, mu_d),
        **_sag_rates(n, l2 + M_i, mu_g),
    }


def _batch_rates(
    side: str, coordinates: int, L: float, L_coordinate: float, mu: float
) -> dict[str, float]:
    return {
        f"{side} FG, step 1/L": (1 - mu / L) ** 2,
        f"{side} FG, step 2/(L+mu)": ((L - mu) / (L + mu)) ** 2,
        f"{side} AFG": 1 - math.sqrt(mu / L),
        f"{side} coordinate descent": float(decay(mu / (coordinates * L_coordinate), coordinates)),
    }


def _sag_rates(n: int, L: float, mu: float) -> dict[str, float]:
    table = {}
    if n >= 2:
        table["SAG, Proposition 1"] = float(decay(mu / L / (8 * n), n))
    if enough_terms(n, L, mu):
        table["SAG, Proposition 2"] = float(decay(1 / (8 * n), n))
    return table
