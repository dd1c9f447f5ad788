"""The paper's two experiments: logistic regression with lambda = 1/n, from x = 0."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sagopt import textbook as tb
from sagopt._extras import require
from sagopt.experiments._jit import can_compile, compiled
from sagopt.experiments._results import FLOOR, Comparison, Curve

Methods: TypeAlias = Mapping[str, tuple[Callable[..., Any], Mapping[str, Any]]]


def compare_untuned(
    X: Any,
    y: ArrayLike,
    *,
    passes: int = 30,
    rng: Any = None,
    jit: bool = True,
    progress: bool = False,
    methods: Methods | None = None,
) -> Comparison:
    """The first experiment: methods with nothing to tune, trained on one half, tested on the other.

    Args:
        X: The rows, dense or sparse, used as given. The paper standardises dense columns and
            appends a column of ones.
        y: Any two labels.
        passes: Each method's budget of effective passes.
        rng: A seed or a `numpy.random.Generator`, for the split and the sampled rows.
        jit: Compile the stochastic methods with Numba (extra `jit`), which takes some seconds.
        progress: Show a progress bar (extra `progress`).
        methods: More curves, as `{"label": (method, parameters)}`, for `textbook.run`. They get the
            same budget and rows. A method of your own is not compiled.
    """
    whole, rng = _problem(X, y), np.random.default_rng(rng)
    halves = np.array_split(rng.permutation(whole.n), 2)
    f, test = (tb.Problem(whole.A[half], whole.y[half]) for half in halves)
    contest = _Contest(f, passes, rng, jit)
    entries: dict[str, Any] = {
        "Steepest": (tb.steepest, {}),
        "AFG": (tb.afg_line_search, {}),
        "L-BFGS": (tb.lbfgs, {}),
        "Pegasos": (tb.pegasos, {"c": 1.0}),
        "RDA": (tb.rda, {}),
        "ESG": (tb.esg, {}),
        "NOSG": (tb.nosg, {}),
        "SAG-C": (tb.sag_lazy, {"alpha": 2 / (f.L + f.n * f.lam)}),
        "SAG-LS": (tb.sag_line_search, {}),
    }
    entries |= _checked(methods, taken=entries)
    curves = {}
    for name in _announced(entries, progress):
        method, parameters = entries[name]
        trace = contest.run(method, **parameters)
        curve = curves[name] = contest.curve(trace)
        predictions = [test.A @ x for x in trace.x]
        curve.test_objective = np.array([test.loss.value(u, test.y).mean() for u in predictions])
        curve.test_error = np.array([np.mean((u > 0) != (test.y > 0)) for u in predictions])
    return contest.outcome(curves)


def compare_tuned(
    X: Any,
    y: ArrayLike,
    *,
    passes: int = 30,
    rng: Any = None,
    jit: bool = True,
    progress: bool = False,
    relatives: bool = False,
    methods: Methods | None = None,
) -> Comparison:
    """The second experiment: each method at its best power-of-ten step, on all the rows.

    The best step has the least final excess. The search starts from a step that should be safe
    and moves by factors of ten until both neighbours are worse. L-BFGS and SAG-LS run untuned.
    `relatives=True` adds momentum, gradient averaging and Kesten's method, which the paper tried
    but did not plot. Each of `methods` runs with the parameters given, and if it needs a step
    `alpha` that they leave out, that is tuned too. The other arguments are those of
    `compare_untuned`.
    """
    f = _problem(X, y)
    contest = _Contest(f, passes, np.random.default_rng(rng), jit)
    mean_L = f.loss.curvature * f.norms2.mean() + f.lam  # at least the L of g itself
    tuned: dict[str, tuple[Any, str, float]] = {
        "FG": (tb.fg, "alpha", 1 / mean_L),
        "AFG": (tb.afg, "alpha", 1 / mean_L),
        "peg": (tb.pegasos, "c", min(1, 10 / mean_L)),
        "SG": (tb.sg, "alpha", 0.01 / mean_L),
        "ASG": (tb.asg, "alpha", 0.1 / mean_L),
        "IAG": (tb.iag, "alpha", 1 / (f.n * mean_L)),
        "SAG": (tb.sag_lazy, "alpha", 0.1 / mean_L),
    }
    if relatives:
        tuned["momentum"] = (tb.momentum, "alpha", 0.001 / mean_L)
        tuned["averaging"] = (tb.gradient_averaging, "alpha", 0.1 / mean_L)
        tuned["Kesten"] = (tb.kesten, "alpha", 10 / mean_L)
    untuned: dict[str, Any] = {"L-BFGS": (tb.lbfgs, {}), "SAG-LS": (tb.sag_line_search, {})}
    others = untuned | _checked(methods, taken=tuned | untuned, tunable="alpha")
    curves = {}
    for name in _announced([*tuned, *others], progress):
        if name in tuned:
            curves[name] = contest.tune(*tuned[name], {})
            continue
        method, parameters = others[name]
        if _missing(method, parameters):
            curves[name] = contest.tune(method, "alpha", 0.1 / f.L, parameters)
        else:
            curves[name] = contest.curve(contest.run(method, **parameters))
    # The paper says that IAG diverges at SAG's step, which IAG's own search never reaches.
    step = curves["SAG"].step
    assert step is not None
    curves["IAG"].trials[step] = float(contest.curve(contest.run(tb.iag, alpha=step)).excess[-1])
    return contest.outcome(curves)


class _Contest:
    """Runs methods on one problem, with one budget and the same sampled rows."""

    def __init__(self, f: tb.Problem, passes: int, rng: np.random.Generator, jit: bool) -> None:
        if not isinstance(passes, int | np.integer) or passes < 1:
            raise ValueError(f"passes must be a positive integer, not {passes!r}.")
        if jit:
            require("numba", "jit")  # fail before the work, not after the first methods
        self.f = f
        self.passes = int(passes)
        self.jit = jit
        self.seed = rng.integers(2**63)
        self.optimum, gradient = f.full(f.x_star)
        self.gap = float(gradient @ gradient / (2 * f.mu))

    def run(self, method: Any, **parameters: Any) -> tb.Trace:
        if self.jit and can_compile(method):
            method = compiled(method)
        return tb.run(method, self.f, self.passes, rng=self.seed, **parameters)

    def curve(self, trace: tb.Trace) -> Curve:
        return Curve(trace.passes, trace.objective - self.optimum)

    def tune(self, method: Any, parameter: str, safe: float, fixed: Mapping[str, Any]) -> Curve:
        tried: dict[int, Curve] = {}

        @cache
        def score(exponent: int) -> tuple[float, float]:
            tried[exponent] = self.curve(self.run(method, **fixed, **{parameter: _power(exponent)}))
            excess = np.maximum(tried[exponent].excess, FLOOR)
            return excess[-1], np.log(excess).sum()  # among runs that finish, the quickest wins

        best = _descend(score, round(math.log10(safe)))
        curve = tried[best]
        curve.step = _power(best)
        curve.trials = {_power(e): float(tried[e].excess[-1]) for e in sorted(tried)}
        return curve

    def outcome(self, curves: dict[str, Curve]) -> Comparison:
        return Comparison(curves, (self.f.n, self.f.p), self.passes, self.optimum, self.gap)


def _checked(methods: Methods | None, taken: Iterable[str], tunable: str = "") -> dict[str, Any]:
    """The caller's methods, with any slip in them reported before the long runs begin."""
    form = 'methods must look like {"label": (method, {"alpha": 0.1})}'
    if not isinstance(methods, Mapping | None):
        raise TypeError(f"{form}, not {methods!r}.")
    for label, entry in (methods or {}).items():
        match label, entry:
            case str(), (method, {**parameters}) if callable(method):
                pass
            case _:
                raise TypeError(f"{form}, but has {label!r}: {entry!r}.")
        if label in taken:
            raise ValueError(
                f"The label {label!r} belongs to one of the paper's curves. Rename it."
            )
        if missing := _missing(method, parameters) - {tunable}:
            raise TypeError(f"The method {label!r} needs the parameters {sorted(missing)}.")
        own = {name: value for name, value in parameters.items() if name not in ("every", "x0")}
        try:
            inspect.signature(method).bind_partial(**own)
        except TypeError as error:
            raise TypeError(f"The method {label!r} {error}.") from None
    return dict(methods or {})


def _missing(method: Any, given: Mapping[str, Any]) -> set[str]:
    """The parameters that have no default, and that `textbook.run` does not fill in."""
    rest = list(inspect.signature(method).parameters.values())[2:]
    needed = {p.name for p in rest if p.default is p.empty and not p.kind.name.startswith("VAR")}
    return needed - {"blocks", "passes", "rng", *given}


def _power(exponent: int) -> float:
    return float(f"1e{exponent}")  # 10.0**-5 is not 1e-5


def _descend(score: Callable[[int], Any], k: int) -> int:
    """An integer that scores no worse than either neighbour, found by walking downhill from k."""
    for move in (1, -1):
        while score(k + move) < score(k):
            k += move
    return k


def _problem(X: Any, y: ArrayLike) -> tb.Problem:
    labels = np.asarray(y)
    classes = np.unique(labels)
    if len(classes) != 2:
        raise ValueError(f"The experiments need two classes, but y has {len(classes)}.")
    if (classes != classes).any():
        raise ValueError("y contains NaN.")
    return tb.Problem(X, np.where(labels == classes[1], 1.0, -1.0))


def _announced(names: Iterable[str], progress: bool) -> Iterable[str]:
    if not progress:
        yield from names
        return
    with require("tqdm", "progress").tqdm(names, unit="method", mininterval=0) as bar:
        for name in bar:
            bar.set_description(name)
            yield name
