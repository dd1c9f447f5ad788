"""Threads are good neighbours, and change no answer beyond tol."""

import os
import threading
import time
from concurrent.futures import CancelledError

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet
from threadpoolctl import threadpool_info, threadpool_limits

import sagopt
from sagopt import _many_targets
from sagopt._input.options import check_threads
from sagopt._threads import pool
from sagopt.estimators import SAGClassifierCV, SAGRegressor, _search

rng = np.random.default_rng(0)
X = rng.normal(3.7, 1.3, size=(9000, 30))
Y = X[:, :5] * 0.7 + rng.normal(size=(9000, 5))
y = Y[:, 0] > 2.6


def blas_threads():
    return [library["num_threads"] for library in threadpool_info()]


@pytest.mark.parametrize("error", [None, ZeroDivisionError, KeyboardInterrupt])
def test_blas_is_untouched_during_and_after_a_fit(error):
    def callback(_):
        seen.append(blas_threads())
        if error:
            raise error

    with threadpool_limits(2):
        seen, before, threads = [], blas_threads(), threading.active_count()
        try:
            sagopt.minimize(X, y, n_threads=2, callback=callback)
        except (ZeroDivisionError, KeyboardInterrupt):
            assert error
        assert seen and all(during == before for during in seen) and blas_threads() == before
    assert threading.active_count() <= threads


def test_the_default_obeys_threadpool_limits(monkeypatch):
    if not any(library["user_api"] == "blas" for library in threadpool_info()):
        pytest.skip("threadpoolctl cannot control this BLAS")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("sagopt._threads.cores._quota", lambda: None)
    for limit in (1, 2):
        with threadpool_limits(limit):
            assert check_threads(None) == limit


def test_an_error_in_one_part_ends_the_others_within_a_slice():
    began, ended = threading.Event(), []

    def work(part):
        if part == 0:
            began.wait(60)
            raise KeyboardInterrupt
        try:
            for _ in pool.slices(0, 60_000, pool.SLICE_WORK):
                began.set()
                time.sleep(0.001)
        except CancelledError:
            ended.append(part)

    with pool.Pool(2) as threads, pytest.raises(KeyboardInterrupt):
        threads.map(work, [0, 1])
    assert ended == [1]


def on_both_threads(monkeypatch, owner, name):
    """Make the first two calls wait for each other, which only two threads can do."""
    function, barrier, threads = getattr(owner, name), threading.Barrier(2, timeout=20), set()

    def spy(*given):
        if threading.get_ident() not in threads:
            threads.add(threading.get_ident())
            barrier.wait()
        return function(*given)

    monkeypatch.setattr(owner, name, spy)
    return threads


def test_targets_run_side_by_side(monkeypatch):
    threads = on_both_threads(monkeypatch, _many_targets, "finish")
    ours = SAGRegressor(l2=0.01, l1=0.01, n_threads=2).fit(X, Y)
    assert len(threads) == 2
    assert_allclose(ours.coef_, ElasticNet(0.02, tol=1e-10).fit(X, Y).coef_, atol=1e-4)


def test_folds_run_side_by_side(monkeypatch):
    options = {"l2": [1.0, 0.01], "cv": 3, "random_state": 0}
    alone = SAGClassifierCV(**options, n_threads=1).fit(X, y)
    threads = on_both_threads(monkeypatch, _search, "score_path")
    together = SAGClassifierCV(**options, n_threads=2).fit(X, y)
    assert len(threads) == 2
    assert_allclose(together.scores_, alone.scores_, rtol=1e-6)


def test_a_callers_scorer_stays_on_the_callers_thread():
    threads = set()

    def scorer(model, X, y):
        threads.add(threading.current_thread())
        return model.score(X, y)

    SAGClassifierCV(l2=[1.0, 0.01], cv=3, scoring=scorer, n_threads=2).fit(X, y)
    assert threads == {threading.current_thread()}
