"""Race sagopt.minimize against other solvers, on one thread, to a suboptimality of 1e-8.

Each solver first gets the loosest tolerance that reaches the goal, to within a factor of 1.8.
Then sagopt and the quickest peers are timed in turns. Times are of whole calls, from NumPy or
SciPy data to coefficients. Suboptimality is (g(x) - g*) / (g(0) - g*).
"""

import timing  # isort: skip

import json
import math
import multiprocessing
import os
import signal
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import process_time

import curves
import datasets
import numpy as np
import peers

import sagopt

GOAL = 1e-8
OTHER_PROBLEMS = ["news20-multinomial", "covertype-multinomial", "rcv1-l1"]
PLOTTED = ["covertype", "protein-raw", "a9a", "rcv1", "news20", "news20-raw", "dense", "text"]


def search(fit, suboptimality, limit, report):
    """Report (tolerance, seconds, suboptimality) for each fit tried.

    The process is killed if one fit takes more than `limit` seconds. They are seconds of processor
    time, so that other work on the machine cannot put a solver out of the race.
    """

    def reaches(exponent):
        signal.setitimer(signal.ITIMER_PROF, limit)
        start = process_time()
        solution = fit(10.0**-exponent)
        seconds = process_time() - start
        signal.setitimer(signal.ITIMER_PROF, 0)
        report((10.0**-exponent, seconds, error := suboptimality(*solution)))
        return error <= GOAL

    loose, tight = -5.0, 3.0
    while not reaches(tight):
        loose, tight = tight, tight + 2
        if tight > 15:
            return
    while tight - loose > 0.25:
        middle = (loose + tight) / 2
        loose, tight = (loose, middle) if reaches(middle) else (middle, tight)


def trials_within(limit, fit, suboptimality):
    """Search in a child process."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def child():
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # some peers print from C
        search(fit, suboptimality, limit, sender.send)

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    sender.close()
    trials = []
    with suppress(EOFError):
        while True:
            trials.append(receiver.recv())
    process.join()
    return trials


def warm_up(problem):
    """Let peers that compile or import on first use do so off the clock."""
    rows = np.linspace(0, len(problem.y) - 1, 300).astype(int)
    small = replace(problem, X=problem.X[rows], y=problem.y[rows], l2=bool(problem.l2) * 1.0)
    for name, fit in peers.entrants(small).items():
        if name in ("LIBLINEAR primal", "skglm", "glum"):
            fit(1e-2)


def settings_for(problem, suboptimality, known):
    """Each solver's trials. Those in `known` are kept, except sagopt's."""
    found, best = {}, math.inf
    for name, fit in peers.entrants(problem).items():
        # Only the L1 race needs the times of peers that do not win.
        limit = 240 if problem.l1 else min(0.25 + 1.6 * best, 240)
        reusable = name in known and name != "sagopt"
        found[name] = known[name] if reusable else trials_within(limit, fit, suboptimality)
        if name != "sagopt":
            best = min(best, loosest(found[name])[1])
    return found


def loosest(trials):
    """The loosest tolerance that reached the goal, and its time."""
    reached = [(tol, seconds) for tol, seconds, error in trials if error <= GOAL]
    return max(reached, default=(math.nan, math.inf))


def race(problem, trials):
    """Seconds for sagopt, for its default call, for X @ x, and for each peer in contention."""
    fits = peers.entrants(problem)
    chosen = {name: loosest(trials[name]) for name in fits}
    best = min(seconds for name, (_, seconds) in chosen.items() if name != "sagopt")
    calls = {
        name: partial(fits[name], tol)
        for name, (tol, seconds) in chosen.items()
        if seconds < math.inf and (name == "sagopt" or problem.l1 or seconds <= 1.6 * best + 0.01)
    }
    x = np.ones(problem.X.shape[1])
    return timing.best_times(
        calls | {"default": partial(fits["sagopt"], 1e-8), "X @ x": lambda: problem.X @ x},
        rounds=15,
        budget=6,
    )


def main():
    parser = datasets.parser(__doc__)
    parser.add_argument("--problems", nargs="+", help="by default, all of them")
    parser.add_argument("--record", type=Path, help="JSON file that keeps the peers' tolerances")
    parser.add_argument("--plot", type=Path, help="draw suboptimality against time here")
    arguments = parser.parse_args()
    everything = datasets.L2_PROBLEMS + OTHER_PROBLEMS
    names = arguments.problems or (everything if arguments.folder else datasets.GENERATED_PROBLEMS)
    recorded = arguments.record and arguments.record.exists()
    record = json.loads(arguments.record.read_text()) if recorded else {}
    warnings.simplefilter("ignore")

    timing.print_header(
        *("problem", "method", "sagopt, ms", "fastest peer", "its ms", "speed-up"),
        *("default call, ms", "its passes", "pass / (X @ x)"),
    )
    ratios, traces, notes = [], {}, []
    for name in names:
        problem = datasets.load(name, arguments.folder)
        warm_up(problem)
        suboptimality = datasets.suboptimality_of(problem, arguments.folder)
        record[name] = settings_for(problem, suboptimality, record.get(name, {}))
        if arguments.record:
            arguments.record.write_text(json.dumps(record))
        times = race(problem, record[name])
        ours, default, product = (times.pop(key) for key in ("sagopt", "default", "X @ x"))
        peer = min(times, key=times.get, default="none")
        ratio = times.get(peer, math.inf) / ours
        result = sagopt.minimize(problem.X, problem.y, **problem.options, rng=0, n_threads=1)
        assert result.success
        timing.print_row(
            *(name, result.method, timing.ms(ours), peer, timing.ms(ratio * ours), f"{ratio:.1f}"),
            *(timing.ms(default), f"{result.n_passes:.0f}"),
            f"{default / result.n_passes / product:.1f}",
        )
        if problem.l1:
            notes += [f"{name}: {key} takes {timing.ms(value)} ms." for key, value in times.items()]
        if name not in OTHER_PROBLEMS:
            ratios.append(ratio)
        if arguments.plot and name in PLOTTED:
            fits = peers.entrants(problem)
            traces[name] = {
                key: curves.trace(fits[key], loosest(record[name][key])[0], suboptimality)
                for key in ("sagopt", *sorted(times, key=times.get)[:2])
            }
    if ratios:
        print(f"\nGeometric mean over {len(ratios)} problems: {timing.geometric_mean(ratios):.2f}")
    print(*notes, sep="\n")
    if arguments.plot:
        curves.draw(traces, GOAL, arguments.plot)


if __name__ == "__main__":
    main()
