"""How much the default call depends on the methods' constants, and on their estimates of cost.

Each is halved and doubled, and the problems that consult it are timed. The figures are the new time
over the old: the geometric mean over all the problems, and the one that moved most.
"""

import timing  # isort: skip

import inspect
import math
import re
import sys
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import datasets
import workloads

from sagopt._solvers import costs

FACTORS = 0.5, 2.0
MODULES = [module for name, module in sys.modules.items() if name.startswith("sagopt.")]


def tunables():
    """From a name and a value to the modules that hold it."""
    found = {}
    for home in (module for module in MODULES if re.search("_solvers|policy", module.__name__)):
        assigned = " ".join(re.findall(r"(?m)^([A-Z_, ]+) = ", inspect.getsource(home)))
        for name, value in vars(home).items():
            is_cost = getattr(value, "__module__", None) == costs.__name__
            if is_cost or (name in re.split("[, ]+", assigned) and isinstance(value, int | float)):
                found[name, value] = [one for one in MODULES if vars(one).get(name) == value]
    return found


def names_consulted(problem):
    """The modules and the global names of the functions that a fit calls."""
    called = set()
    sys.setprofile(lambda frame, *_: called.add((frame.f_globals["__name__"], frame.f_code)))
    try:
        problem.solve()
    finally:
        sys.setprofile(None)
    return {(module, name) for module, code in called for name in code.co_names}


def scaled(value, factor):
    if callable(value):
        return lambda *given, **named: factor * value(*given, **named)
    if 0.5 < value < 1:  # a fraction, whose distance from 1 is what counts
        return 1 - factor * (1 - value)
    return type(value)(factor * value)


def solve_with(problem, name, value, modules):
    with ExitStack() as stack:
        for module in modules:
            stack.enter_context(patch.object(module, name, value))
        assert all(result.success for result in problem.solve())


def ratios_on(problem, held):
    """For each tunable that the fit consults, its time at each of FACTORS over its own."""
    consulted = names_consulted(problem)
    # A short call is slow while the caches are cold, so another goes before it.
    warm = {0: problem.solve} if timing.best_times({0: problem.solve}, rounds=1)[0] < 0.1 else {}
    for (name, value), modules in held.items():
        if any((module.__name__, name) in consulted for module in modules):
            calls = {
                factor: partial(solve_with, problem, name, scaled(value, factor), modules)
                for factor in (FACTORS[0], 1, FACTORS[1])
            }
            times = timing.best_times(warm | calls, rounds=3, budget=0.15)
            yield (name, value), [times[factor] / times[1] for factor in FACTORS]


if __name__ == "__main__":
    arguments = workloads.parser(__doc__).parse_args()
    chosen, held, found = workloads.chosen(arguments), tunables(), {}
    for label in chosen:
        for key, pair in ratios_on(datasets.load(label, arguments.folder), held):
            found.setdefault(key, {})[label] = pair
    timing.print_header("constant", "problems", "halved", "doubled", "moved most")
    for (name, value), pairs in found.items():
        products = map(math.prod, zip(*pairs.values(), strict=True))
        moves = [(ratio, label) for label, pair in pairs.items() for ratio in pair]
        timing.print_row(
            name if callable(value) else f"{name} = {value:g}",
            len(pairs),
            *(f"{product ** (1 / len(chosen)):.2f}" for product in products),
            "{:.2f}, {}".format(*max(moves, key=lambda move: abs(math.log(move[0])))),
        )
