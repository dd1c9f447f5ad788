"""Say what scikit-learn's arguments are called here, when one is passed by mistake."""

from collections.abc import Callable, Collection, Iterable
from functools import wraps
from inspect import signature
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_HINTS = {
    "C": "Use l2=1 / (C * n), for n rows or a total weight of n.",
    "Cs": "Use a list as l2, with l2=1 / (C * n) for n rows.",
    "alpha": "Use l2=alpha / n for Ridge's alpha on n rows, or l1=alpha and l2=0 for Lasso's.",
    "alphas": "Use a list as l2 or l1, in minimize_path or a cross-validated estimator.",
    "l1_ratio": "Give l1 and l2 themselves. Only paths and searches take a ratio.",
    "penalty": "Set the strengths l2 and l1. For no penalty, pass l2=0.",
    "max_iter": "Use max_passes.",
    "solver": "Use method, or leave it out for the fastest.",
    "random_state": "Use rng.",
    "rng": "Use random_state.",
    "verbose": "Use progress=True.",
    "positive": "Use bounds=(0, np.inf).",
    "n_jobs": "Use n_threads.",
}


def hint(names: Iterable[str], known: Collection[str]) -> str | None:
    """The first of these names that is not `known` but has a counterpart, and advice on it."""
    name = next((name for name in names if name not in known and name in _HINTS), None)
    return name and f"{name!r}. {_HINTS[name]}"


def with_hints(function: Callable[P, R]) -> Callable[P, R]:
    known = signature(function).parameters

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        if found := hint(keywords, known):
            name = function.__qualname__.removesuffix(".__init__")
            raise TypeError(f"{name}() got an unexpected keyword argument {found}")
        return function(*arguments, **keywords)

    return checked
