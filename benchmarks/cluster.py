"""Fits on Dask: the rounds they take, their time beside dask-glm, and data larger than memory.

Suboptimality is (g(x) - g*) / (g(0) - g*). Clusters are two worker processes of one thread each.
"""

import logging
import tempfile
import warnings
from contextlib import contextmanager, suppress
from functools import partial
from itertools import product
from pathlib import Path
from time import perf_counter
from unittest import mock

import timing  # isort: skip

import dask
import dask.array as da
import datasets
import numpy as np
import scipy.sparse as sp
import sparse
from dask_glm import algorithms, regularizers
from distributed import Client, LocalCluster, wait
from scipy.optimize import fmin_l_bfgs_b
from scipy.special import expit

import sagopt

GOAL = 1e-8
WORKERS = 2
ADMM_RHOS = (1, 30)


@contextmanager
def local_cluster(**options):
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    options |= {"host": "127.0.0.1", "silence_logs": logging.ERROR, **loopback}
    with (
        LocalCluster(n_workers=WORKERS, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def in_chunks(values, count):
    chunks = (-(-values.shape[0] // count), *values.shape[1:])
    return da.from_array(values, chunks, asarray=False, name=False)


def rounds_of(problem, suboptimality, count, order):
    """The method, its rounds to the goal, and its rounds to a certificate."""
    reached = []

    def watch(step):
        if not reached and suboptimality(step.x, step.intercept) <= GOAL:
            reached.append(step.n_rounds)

    X = in_chunks(problem.X[order], count)
    with dask.config.set(scheduler="synchronous"):
        result = sagopt.minimize(X, problem.y[order], **problem.options, callback=watch)
    assert result.success
    return result.method, min([*reached, result.n_rounds]), result.n_rounds


def print_rounds(names, folder):
    print("\nRounds to a suboptimality of 1e-8 / to the certificate of a default call:\n")
    layouts = list(product(("", ", sorted"), (4, 16)))
    timing.print_header("problem", "shape", "method", *(f"{c} chunks{s}" for s, c in layouts))
    for name in names:
        problem = datasets.load(name, folder)
        suboptimality = datasets.suboptimality_of(problem, folder)
        by_label = np.argsort(problem.y, kind="stable")
        runs = [
            rounds_of(problem, suboptimality, count, by_label if sort else slice(None))
            for sort, count in layouts
        ]
        shape = "{:,} x {:,}".format(*problem.X.shape)
        timing.print_row(name, shape, runs[0][0], *(f"{a} / {b}" for _, a, b in runs))


class OutOfTime(Exception):
    pass


def glm_lbfgs(X, y, penalty, record):
    # It takes no callback, so one is handed to the SciPy function that it calls.
    with mock.patch.object(algorithms, "fmin_l_bfgs_b", partial(fmin_l_bfgs_b, callback=record)):
        algorithms.lbfgs(X, y, "l2", penalty, max_iter=10_000, tol=0, normalize=False)


def glm_admm(X, y, penalty, record, rho):
    class Watched(regularizers.L2):
        def proximal_operator(self, beta, t):
            record(x := super().proximal_operator(beta, t))
            return x

    algorithms.admm(X, y, Watched(), penalty, rho, 1.6, 10_000, 0, 0, normalize=False)


def best_stop(fit, suboptimality, limit):
    """The time and suboptimality of the first iterate to reach the goal, or else of the last."""
    trace, start = [], perf_counter()

    def record(x):
        trace.append((perf_counter() - start, x.copy()))
        if trace[-1][0] > limit:
            raise OutOfTime

    with suppress(OutOfTime):
        fit(record)
    scores = [(seconds, suboptimality(x)) for seconds, x in trace]
    return next((score for score in scores if score[1] <= GOAL), scores[-1])


def compile_sparse_products():
    X = sparse.COO(sp.eye_array(2, format="csr"))
    np.tensordot(X, np.ones(2), 1), np.tensordot(X.T, np.ones(2), 1), X.dot(np.ones(2))


def race(client, problem, folder, limit):
    """Seconds and suboptimality for sagopt, and for each of dask-glm's solvers with a penalty."""
    suboptimality = datasets.suboptimality_of(problem, folder)
    X, y = client.persist([in_chunks(a, WORKERS) for a in (problem.X, 1.0 * (problem.y > 0))])
    wait([X, y])
    client.rebalance()
    start = perf_counter()
    result = sagopt.minimize(X, y, **problem.options)
    ours = perf_counter() - start, suboptimality(result.x)

    if sp.issparse(problem.X):  # dask-glm takes only the `sparse` package's chunks
        X = client.persist(X.map_blocks(sparse.COO, meta=sparse.COO(np.empty((0, 0)))))
        client.run(compile_sparse_products)
        wait(X)
    peer = X, y, problem.l2 * len(problem.y)  # it sums the losses that sagopt averages
    lbfgs = best_stop(partial(glm_lbfgs, *peer), suboptimality, limit)
    admm = [best_stop(partial(glm_admm, *peer, rho=r), suboptimality, limit / 3) for r in ADMM_RHOS]
    return ours, lbfgs, min(admm, key=lambda score: (max(score[1], GOAL), score[0]))


def print_race(names, folder, limit):
    print("\nSeconds, and the suboptimality reached:\n")
    timing.print_header("problem", "sagopt", "dask-glm lbfgs", "dask-glm admm")
    with local_cluster() as client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        for dated in (DeprecationWarning, FutureWarning):  # dask-glm's use of SciPy and Dask
            warnings.filterwarnings("ignore", category=dated)
        # Imports on the workers are no part of anyone's time.
        client.run(exec, "import sagopt._distributed.check, dask_glm.algorithms")
        for name in names:
            scores = race(client, datasets.load(name, folder), folder, limit)
            timing.print_row(name, *(f"{t:.1f} s, {max(error, 0):.0e}" for t, error in scores))


def print_streaming(gigabytes, memory=500e6, rows=50_000, p=50):
    print("\nData on disk that exceeds the workers' memory:\n")
    timing.print_header(
        "data", "workers' limit", "their peak", "rounds", "seconds", "gap", "NumPy's"
    )
    rng = np.random.default_rng(0)
    truth = rng.normal(size=p) / 4
    with tempfile.TemporaryDirectory() as folder, local_cluster(memory_limit=memory) as client:
        files = [Path(folder, f"{i}.npy") for i in range(round(gigabytes * 1e9 / (8 * rows * p)))]
        labels = []
        for file in files:
            np.save(file, block := rng.uniform(-1, 1, (rows, p)))
            labels.append(np.sign(block @ truth + rng.logistic(size=rows)).astype(np.int8))
        load = dask.delayed(np.load)
        X = da.concatenate([da.from_delayed(load(file), (rows, p), float) for file in files])

        start = perf_counter()
        result = sagopt.minimize(X, np.concatenate(labels))
        seconds = perf_counter() - start
        assert result.success
        peaks = client.run(lambda dask_worker: max(dask_worker.monitor.quantities["memory"]))

        gradient = result.x.copy()
        for block, y in zip(map(np.load, files), labels, strict=True):
            gradient -= block.T @ (y * expit(-y * (block @ result.x)))
    sizes = (f"{size / 1e9:.2f} GB" for size in (X.nbytes, WORKERS * memory, sum(peaks.values())))
    gaps = (f"{gap:.1e}" for gap in (result.gap, gradient @ gradient / (2 * len(X))))
    timing.print_row(*sizes, result.n_rounds, f"{seconds:.1f}", *gaps)


def main():
    parser = datasets.parser(__doc__)
    parser.add_argument("--only", choices=["rounds", "race", "streaming"])
    parser.add_argument("--problems", nargs="+", help="the race takes plain logistic ones only")
    parser.add_argument("--limit", type=float, default=15, help="seconds for dask-glm's L-BFGS")
    parser.add_argument("--gigabytes", type=float, default=2, help="of data to stream")
    arguments = parser.parse_args()
    folder, chosen = arguments.folder, arguments.problems
    if arguments.only in (None, "rounds"):
        names = (
            ["covertype-raw", "protein-raw", "rcv1", "news20"] if folder else ["dense-raw", "text"]
        )
        print_rounds(chosen or names, folder)
    if arguments.only in (None, "race"):
        names = ["protein", "covertype", "rcv1"] if folder else ["dense", "text"]
        print_race(chosen or names, folder, arguments.limit)
    if arguments.only in (None, "streaming"):
        print_streaming(arguments.gigabytes)


if __name__ == "__main__":
    main()
