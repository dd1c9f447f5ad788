"""The assumptions that the paper's results make about their constants."""

from sagopt._input.scalars import check_count, check_number

# The paper itself sets mu = 8L/n, and a quadratic can have mu = L. Neither may fail on rounding.
_ROUNDING = 1e-12


def check_constants(n: int, L: float, mu: float) -> tuple[int, float, float]:
    """The constants that every result shares, as Python numbers."""
    n = check_count(n, "n")
    L = check_number(L, "L", positive=True)
    mu = check_number(mu, "mu", positive=True)
    if mu > L * (1 + _ROUNDING):
        raise ValueError(f"mu cannot exceed L for any function, but mu = {mu} and L = {L}.")
    return n, L, min(mu, L)


def enough_terms(n: int, L: float, mu: float) -> bool:
    """Whether n >= 8L/mu, the condition of Proposition 2."""
    return n * (1 + _ROUNDING) >= 8 * L / mu


def require_enough_terms(n: int, L: float, mu: float) -> None:
    if not enough_terms(n, L, mu):
        raise ValueError(
            f"Proposition 2 needs n >= 8L/mu = {8 * L / mu:.10g}, but n = {n}. "
            "Proposition 1 has no such condition."
        )


def require_two_terms(n: int) -> None:
    if n < 2:
        raise ValueError(f"The proof of Proposition 1 needs n >= 2, but n = {n}.")
