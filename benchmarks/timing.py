"""What the benchmarks share. Import it before NumPy: it limits every library to one thread."""

import gc
import math
import os
from functools import partial
from time import perf_counter

for variable in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{variable}_NUM_THREADS"] = "1"
for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # these would slow the peers' BLAS
    os.environ.pop(variable, None)


def best_times(calls, *, rounds=7, budget=10.0):
    """The least time of each call. They take turns, so that a noisy spell hits them alike."""
    best = dict.fromkeys(calls, math.inf)
    deadline = perf_counter() + budget
    for _ in range(rounds):
        gc.collect()
        for name, call in calls.items():
            start = perf_counter()
            call()
            best[name] = min(best[name], perf_counter() - start)
        if perf_counter() > deadline:
            break
    return best


def at_loosest(solver, is_accurate, patience=15):
    """`solver(tol)` at the first tolerance that is enough, or None after `patience` seconds."""
    deadline = perf_counter() + patience
    for exponent in range(2, 21):
        if is_accurate(solver(tol := 10 ** (-exponent / 2))):
            return partial(solver, tol)
        if perf_counter() > deadline:
            break
    return None


def race(cells, solvers, objective, goal):
    """Print each solver's time to bring `objective` to `goal`, and the first's over the best."""
    calls = [at_loosest(one, lambda x: (objective(x) <= goal).all()) for one in solvers]
    print_race(cells, calls)


def print_race(cells, calls):
    times = best_times({call: call for call in calls if call}, rounds=9, budget=3)
    own, *others = (times.get(call, math.inf) for call in calls)
    shown = (ms(time) if time < math.inf else "not reached" for time in (own, *others))
    print_row(*cells, *shown, f"{own / min(others):.2f}")


def geometric_mean(ratios):
    return math.exp(sum(map(math.log, ratios)) / len(ratios))


def print_header(*names):
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ms(seconds):
    return f"{seconds * 1e3:,.0f}" if seconds >= 0.01 else f"{seconds * 1e3:.1f}"
