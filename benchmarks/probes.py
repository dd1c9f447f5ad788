"""Linear probes: the multinomial loss on dense float32 rows, to an error of 1e-6.

On the CPU it races scikit-learn's solvers, each at the loosest tolerance that is enough. The folder
may hold banking77-minilm.npz and notmnist.npz, each with `X` and `label`. With --gpu it needs
PyTorch and a CUDA card, and races `torch.optim.LBFGS` and scikit-learn's array API route on
generated rows.
"""

import timing  # isort: skip

import os
import warnings
from functools import partial
from pathlib import Path
from time import perf_counter

os.environ["SCIPY_ARRAY_API"] = "1"  # scikit-learn's route needs it before SciPy is imported

import datasets
import numpy as np
import sklearn
from scipy.special import entr, log_softmax
from sklearn.linear_model import LogisticRegression

import sagopt

TARGET = 1e-6  # of the fall from the null model


def generated(n, p, K, normal):
    """Clusters with a decaying spectrum and a common mean. `normal` draws an array of a shape."""
    X, centers, mixing = normal((n, p)), normal((K, p)), normal((p, p))
    for j in range(p):
        mixing[j] *= 3 * (j + 1) ** -0.6 / p**0.5
    mean = 0.3 * normal((p,))
    for first in range(0, n, 50 * K):
        rows = X[first : first + 50 * K]
        rows += 0.3 * centers[np.arange(len(rows)) % K]
        rows[:] = rows @ mixing + mean
    return X, np.arange(n) % K


def cases(folder):
    """A name, X, y and the values of C."""
    rng = np.random.default_rng(0)
    if folder and (file := folder / "banking77-minilm.npz").exists():
        X, y = np.load(file)["X"].astype(np.float32), np.load(file)["label"]
        few = np.concatenate([rng.permutation(np.flatnonzero(y == k))[:27] for k in np.unique(y)])
        yield "banking77", X, y, (0.01, 1)
        yield "banking77, unit rows", X / np.linalg.norm(X, axis=1, keepdims=True), y, (1, 100)
        yield "banking77, 27 rows a class", X[few], y[few], (0.01, 1, 100)
    if folder and (file := folder / "notmnist.npz").exists():
        yield "notmnist", np.load(file)["X"] / np.float32(255), np.load(file)["label"], (0.01,)
    yield (
        "generated",
        *generated(20_000, 256, 1000, partial(rng.standard_normal, dtype="f4")),
        (0.1,),
    )


def ours(X, y, C, tol):
    options = {"l2": 1 / (C * len(y)), "fit_intercept": True, "rng": 0, "n_threads": 1}
    return sagopt.minimize(X, y, "multinomial", tol=tol, **options)


def timed(call, *arguments):
    start = perf_counter()
    return call(*arguments), perf_counter() - start


def null_value(y):
    return entr(np.bincount(y) / len(y)).sum()


def peer_time(solver, X, y, C, best, limit):
    for exponent in np.arange(4, 9, 0.5):
        model = LogisticRegression(C=C, solver=solver, tol=10**-exponent, max_iter=1000)
        seconds = timed(model.fit, X, y)[1]
        x = model.coef_.T.astype(float)
        logs = log_softmax(X @ x + model.intercept_, axis=1)
        value = ((x * x).sum() / (2 * C) - logs[np.arange(len(y)), y].sum()) / len(y)
        if value - best <= TARGET * (null_value(y) - best):
            return seconds
        if seconds > limit:
            break
    return np.inf


def pass_over_products(X, y, C):
    """The time of a pass of Point-SAGA, over that of X @ W and X.T @ U in float32."""
    options = {"l2": 1 / (C * len(y)), "method": "point-saga", "tol": 0, "max_passes": 5}
    result = sagopt.minimize(X, y, "multinomial", fit_intercept=True, history=True, **options)
    W = result.x.astype(np.float32)
    products = timing.best_times({0: lambda: X.T @ (X @ W)}, budget=2)[0]
    return np.diff(result.history.seconds).min() / products


def race_on_the_cpu(folder):
    timing.print_header(
        *("data", "shape, classes", "C", "sagopt, ms", "passes", "pass / products"),
        *("scikit-learn, ms", "speed-up"),
    )
    ratios = []
    for name, X, labels, strengths in cases(folder):
        y = np.unique(labels, return_inverse=True)[1]
        for C in strengths:
            best, (result, first) = ours(X, y, C, 1e-8).fun, timed(ours, X, y, C, TARGET)
            seconds = min(first, timed(ours, X, y, C, TARGET)[1])
            theirs = peer_time("newton-cg", X, y, C, best, 30 * seconds)
            theirs = min(theirs, peer_time("lbfgs", X, y, C, best, min(theirs, 30 * seconds)))
            ratios.append(theirs / seconds)
            timing.print_row(
                *(name, "{:,} x {:,}, {:,}".format(*X.shape, y.max() + 1), C, timing.ms(seconds)),
                *(result.nit, f"{pass_over_products(X, y, C):.1f}"),
                *(timing.ms(theirs), f"{ratios[-1]:.1f}"),
            )
    print(f"\nGeometric mean {timing.geometric_mean(ratios):.1f}, worst {min(ratios):.1f}")


def race_on_a_gpu(n, p, K, device):
    """The peers get five times sagopt's time, and their errors after that are shown."""
    import torch
    from threadpoolctl import threadpool_limits

    threadpool_limits(os.cpu_count())  # the host's share of the work is matrix products too
    torch.manual_seed(0)
    X, y = generated(n, p, K, partial(torch.randn, device=device))
    labels = torch.as_tensor(y, device=device)

    def objective(x, b):
        return torch.nn.functional.cross_entropy(X @ x + b, labels) + x.square().sum() / (2 * n)

    def lbfgs(iterations):
        x, b = (torch.zeros(shape, device=device, requires_grad=True) for shape in ((p, K), K))
        optimizer = torch.optim.LBFGS([x, b], 1, iterations, None, 0, 0, 20, "strong_wolfe")

        def closure():
            optimizer.zero_grad()
            (value := objective(x, b)).backward()
            return value

        optimizer.step(closure)
        return objective(x, b).item()

    def scikit_learn(iterations):
        with sklearn.config_context(array_api_dispatch=True):
            model = LogisticRegression(tol=0, max_iter=iterations).fit(X, labels)
        return objective(model.coef_.T, model.intercept_).item()

    ours(X[: 2 * K], y[: 2 * K], 1, 0.1)  # so that the libraries are loaded
    result, seconds = timed(ours, X, y, 1, TARGET)
    print(f"sagopt: {seconds:.1f} s, {result.n_passes:.0f} passes. {result.message}")
    for dtype in (torch.float32, torch.float64):
        A, W = X[: 2**15].to(dtype), torch.ones((p, K), dtype=dtype, device=device)
        product = timing.best_times({0: lambda A=A, W=W: (A.T @ (A @ W)).sum().item()})[0]
        least = product * n / len(A) * result.n_passes
        print(f"  that many pairs of products in {dtype}: {least:.1f} s")
    for peer in (lbfgs, scikit_learn):
        value, spent = timed(peer, max(int(50 * seconds / timed(peer, 10)[1]), 1))
        error = (value - result.fun) / (null_value(y) - result.fun)
        print(f"{peer.__name__}: an error of {error:.0e} after {spent:.1f} s")


if __name__ == "__main__":
    parser = datasets.parser(__doc__)
    parser.add_argument("--gpu", nargs="?", const="cuda", help="the device, as PyTorch names it")
    parser.add_argument(
        "--shape", type=int, nargs=3, default=[1_281_167, 768, 1000], help="n, p, K"
    )
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")  # of loose tolerances, and of C in 1.10
    if arguments.gpu:
        race_on_a_gpu(*arguments.shape, arguments.gpu)
    else:
        race_on_the_cpu(arguments.folder and Path(arguments.folder))
