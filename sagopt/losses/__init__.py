"""The built-in losses.

A smooth loss is any object with a method `derivative(u, y)` and an attribute `curvature`. One with
a kink has `value` and `prox`, and one that learns parameters has `initial_theta`. These classes
keep the same contracts as a user's.
"""

from sagopt.losses._builtin import (
    Binomial,
    Cox,
    Gamma,
    Hinge,
    Huber,
    Logistic,
    Multinomial,
    NegativeBinomial,
    Ordinal,
    Poisson,
    Probit,
    Quantile,
    SmoothedHinge,
    SmoothedQuantile,
    Squared,
    SquaredHinge,
    Tweedie,
)

__all__ = [
    "Binomial",
    "Cox",
    "Gamma",
    "Hinge",
    "Huber",
    "Logistic",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "Probit",
    "Quantile",
    "SmoothedHinge",
    "SmoothedQuantile",
    "Squared",
    "SquaredHinge",
    "Tweedie",
]
