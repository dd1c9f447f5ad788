"""A running fit answers Ctrl-C, frees the GIL, and is not disturbed by other fits."""

import linecache
import signal
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse as sp
from known_optima import METHODS, dense_and_sparse, every_method, sample
from numpy.testing import assert_allclose, assert_array_equal

from sagopt import minimize, minimize_sum


def wait_to_interrupt(function, sent, finished):
    """Send SIGINT once the main thread has spent a little while inside `function`."""
    entered = None
    while not finished.wait(0.005):
        frame = sys._current_frames()[threading.main_thread().ident]
        if all(frame.f_code.co_name != function for frame, _ in traceback.walk_stack(frame)):
            continue
        entered = entered or time.process_time()
        if time.process_time() > entered + 0.05:
            sent.append(entered + 0.05)  # any delay in this thread's waking counts against the fit
            signal.raise_signal(signal.SIGINT)
            return


def assert_interrupted_promptly(fit, inside="step"):
    """The clock is the process's own, which other work on the machine does not advance."""
    sent, finished, passes = [], threading.Event(), []
    sender = threading.Thread(target=wait_to_interrupt, args=(inside, sent, finished))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sender.start()
            fit(tol=0, max_passes=1, callback=passes.append)
        delay = time.process_time() - sent[0]
    finally:
        finished.set()
        sender.join()
        signal.signal(signal.SIGINT, handler)
    assert not passes
    assert delay < 0.5


@cache
def long_pass(method, form):
    """Small data, with so many classes that one pass takes seconds."""
    n, p, classes = (20_000, 80, 30) if method == "incremental-newton" else (4000, 1000, 800)
    X = np.random.default_rng(0).random((n, p), np.float32)
    return partial(minimize, form(X), np.arange(n) % classes, "multinomial", method=method)


@every_method
@dense_and_sparse
def test_ctrl_c_ends_a_long_pass(method, form):
    assert_interrupted_promptly(partial(long_pass(method, form), n_threads=1))


@pytest.mark.parametrize("method", ["incremental-newton", "point-saga"])
def test_ctrl_c_ends_a_pass_on_several_threads_and_leaves_none_running(method):
    before = set(threading.enumerate())
    assert_interrupted_promptly(partial(long_pass(method, np.array), n_threads=2))
    assert set(threading.enumerate()) <= before


def test_ctrl_c_ends_a_long_factorisation():
    X = sp.eye(4000, format="csr")
    fit = partial(minimize, X, np.ones(4000), "squared", method="incremental-newton")
    before = set(threading.enumerate())
    assert_interrupted_promptly(fit, inside="_factorise")
    assert set(threading.enumerate()) <= before  # a thread left inside BLAS could hang the exit


def test_a_long_factorisation_gives_the_ridge_solution():
    X = np.random.default_rng(0).normal(size=(5, 2001))
    result = minimize(X, np.ones(5), "squared", l2=0.2, method="incremental-newton", max_passes=1)
    assert_allclose(result.x, X.T @ np.linalg.solve(X @ X.T + np.eye(5), np.ones(5)), atol=1e-9)


def dawdle():
    end = time.process_time() + 1e-3
    while time.process_time() < end:
        pass


@every_method
def test_ctrl_c_ends_a_pass_of_a_slow_python_loss(method):
    class Slow:
        curvature = 1.0

        def derivative(self, u, y):
            if u:  # the null model is quick, so that the pass is soon reached
                dawdle()
            return u - y

    X, y = sample("squared", n=20_000)
    assert_interrupted_promptly(partial(minimize, X, y, Slow(), method=method))


def test_ctrl_c_ends_a_pass_of_a_finite_sum():
    def gradient(i, x):
        dawdle()
        return x - i

    assert_interrupted_promptly(partial(minimize_sum, gradient, [0.0], 5000))


def lines_seen_without_the_gil(fit, wanted):
    """Which of the `wanted` calls another thread can catch a fit in.

    Threads are never switched by force here, so it catches only calls that give up the GIL.
    """
    seen, interval = set(), sys.getswitchinterval()

    def repeat():
        for _ in range(200):
            if seen != wanted:
                fit()

    worker = threading.Thread(target=repeat)
    sys.setswitchinterval(1000)
    try:
        worker.start()
        while frame := sys._current_frames().get(worker.ident):
            line = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
            seen.update(call for call in wanted if f"core.{call}(" in line)
            time.sleep(1e-4)
    finally:
        sys.setswitchinterval(interval)
        worker.join()
    return seen


@dense_and_sparse
@pytest.mark.parametrize(
    ("method", "kernel"),
    [
        ("sag", "explicit_steps"),
        ("saga", "explicit_steps"),
        ("point-saga", "implicit_steps"),
        ("incremental-newton", "refresh_models"),
    ],
)
def test_passes_and_products_free_the_gil(form, method, kernel):
    X, y = sample(n=20_000, p=40)
    fit = partial(minimize, form(X), y, method=method, tol=0, max_passes=1, n_threads=1)
    wanted = {kernel, "scan", "predict", "accumulate"}
    assert lines_seen_without_the_gil(fit, wanted) == wanted


def assert_same_together_as_alone(fits):
    """Each fit waits for the others after every pass, so they are sure to overlap."""
    barrier = threading.Barrier(len(fits), timeout=120)
    options = {"tol": 0, "max_passes": 2}
    with ThreadPoolExecutor(len(fits)) as pool:
        futures = [pool.submit(fit, callback=lambda _: barrier.wait(), **options) for fit in fits]
    for fit, future in zip(fits, futures, strict=True):
        together, alone = future.result(), fit(**options)
        assert_array_equal(together.x, alone.x)
        assert (together.fun, together.gap) == (alone.fun, alone.gap)


@dense_and_sparse
@pytest.mark.parametrize("n_threads", [1, 2])
def test_concurrent_fits_on_shared_data_each_give_their_own_result(form, n_threads):
    X, y = sample(n=12_000, p=60)
    fit = partial(minimize, form(X), y, fit_intercept=True, n_threads=n_threads)
    assert_same_together_as_alone(
        [partial(fit, method=m, rng=seed, l2=10.0**-seed) for m in METHODS for seed in (3, 4)]
    )


@every_method
def test_concurrent_fits_can_share_a_state(method):
    fit = partial(minimize, *sample(n=5000, p=20), method=method)
    state = fit(tol=0, max_passes=1, rng=0).state
    assert_same_together_as_alone([partial(fit, state=state)] * 3)


def test_a_failure_of_a_shared_loss_reaches_only_the_fit_that_met_it():
    meeting, met = threading.Barrier(2, timeout=20), threading.Event()

    class Picky:
        curvature, vectorized = 1.0, False

        def derivative(self, u, y):
            if y == 99:
                if not met.is_set():
                    met.set()
                    meeting.wait()
                raise LookupError
            return u - y

    X, y = sample("squared")
    fit = partial(minimize, X, loss=Picky(), method="sag", tol=0, max_passes=3, rng=0)
    with ThreadPoolExecutor(1) as pool:
        failing = pool.submit(fit, np.full(60, 99))

        def let_it_fail(so_far):
            if so_far.nit == 1:
                meeting.wait()
                assert isinstance(failing.exception(), LookupError)

        assert_array_equal(fit(y, callback=let_it_fail).x, fit(y).x)
