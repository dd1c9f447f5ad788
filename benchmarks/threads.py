"""What a second thread gains in the default call, with BLAS's threads left as they are.

Cores may share more than they seem to. So each fit takes turns with sparse products that share
perfectly, whose gain is about the most that the machine could give just then.
"""

# Loaded before `timing` can limit them, both copies of BLAS keep their default threads.
import scipy.linalg  # noqa: F401  # isort: skip
import timing  # isort: skip

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import datasets
import numpy as np
import scipy.sparse as sp
import workloads
from threadpoolctl import threadpool_info

LONG = 0.5  # seconds
# The race's categorical and L1 problems seldom last that long, so some get a weaker penalty too.
WEAKER = {
    "amazon-raw-C=100": "amazon-raw-C=1e4",
    "rcv1-raw-l1=0.002": "rcv1-raw-l1=0.0005",
    "hiv-raw-l1=0.01": "hiv-raw-l1=0.002",
    "amazon-raw-l1=0.005": "amazon-raw-l1=0.001",
}


def plain_products():
    """A function of the thread count. Like the fits, it reads some tens of megabytes many times."""
    rng, n, p = np.random.default_rng(0), 15_000, 50_000
    starts, x = 75 * np.arange(n + 1, dtype=np.int32), np.ones(p)
    halves = []
    for _ in range(2):
        values, columns = rng.random(75 * n), rng.integers(p, size=75 * n, dtype=np.int32)
        halves.append(sp.csr_array((values, columns, starts), shape=(n, p)))

    def run(threads):
        with ThreadPoolExecutor(threads) as pool:
            for _ in range(150):
                list(pool.map(lambda half: half @ x, halves))

    return run


def print_means(gains):
    timing.print_header("group", "geometric mean", f"of fits over {LONG} s")
    for group, pairs in gains.items():
        every, long = ([gain for time, gain in pairs if time >= least] for least in (0, LONG))
        means = (f"{timing.geometric_mean(some):.2f}" if some else "" for some in (every, long))
        timing.print_row(group, *means)


def keep_busy(stack, count):
    """Start processes that spin until the stack closes."""
    for _ in range(count):
        process = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
        stack.callback(process.kill)


def main(arguments):
    pools = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    print(f"BLAS has {max(pools, default=1)} threads.\n")
    timing.print_header(
        "group", "problem", "one thread, ms", "two threads, ms", "speed-up", "of plain products"
    )
    gains, products = {}, plain_products()
    chosen = workloads.chosen(arguments)
    chosen |= {WEAKER[name]: group for name, group in chosen.items() if name in WEAKER}
    for name, group in chosen.items():
        problem = datasets.load(name, arguments.folder)
        calls = {count: partial(problem.solve, n_threads=count) for count in (1, 2)}
        calls |= {("plain", count): partial(products, count) for count in (1, 2)}
        one, two, alone, shared = timing.best_times(calls, budget=10).values()
        ratios = f"{one / two:.2f}", f"{alone / shared:.2f}"
        timing.print_row(group, name, timing.ms(one), timing.ms(two), *ratios)
        gains.setdefault(group, []).append((one, one / two))
    print()
    print_means(gains | {"all": [pair for pairs in gains.values() for pair in pairs]})


if __name__ == "__main__":
    parser = workloads.parser(__doc__)
    parser.add_argument("--busy", type=int, default=0, help="processes that compete for the cores")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        keep_busy(stack, arguments.busy)
        main(arguments)
