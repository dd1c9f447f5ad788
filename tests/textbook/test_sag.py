import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook_problems import Ridge, classes, parabolas

import sagopt
from sagopt import textbook as tb

ROWS = np.random.default_rng(1).integers(40, size=230)
CLOSE = {"rtol": 1e-9, "atol": 1e-11}


def test_the_table_steps_along_the_mean_of_the_last_gradients():
    # The tables are (-2, 0), (-2, -5) and (0.25, -5).
    trace = tb.run(tb.sag_table, parabolas([2, 5.5]), rows=[0, 1, 0], every=1, alpha=0.5)
    assert_allclose(trace.x[:, 0], [0, 0.5, 2.25, 2.25 - (0.25 - 5) / 4])


@pytest.mark.parametrize(
    "method", [tb.sag_table, tb.sag_scalar, tb.sag_reweighted, tb.sag_lazy, tb.sag_line_search]
)
def test_sag_reaches_the_solution_without_shrinking_its_step(method):
    ridge = Ridge()
    step = {} if method is tb.sag_line_search else {"alpha": 0.5 / ridge.f.L}
    assert ridge.excess(tb.run(method, ridge.f, 100, rng=0, **step))[-1] < 1e-16


def test_scalars_lose_nothing_when_there_is_no_penalty():
    f = tb.Problem(*classes(), lam=0)
    table, scalar = (tb.run(m, f, rows=ROWS, alpha=0.3).x for m in (tb.sag_table, tb.sag_scalar))
    assert_allclose(table, scalar, **CLOSE)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("lam", [0, 0.025, 1.9, 2, 2.5])  # kappa stays, falls, is 0, changes sign
def test_lazy_updates_change_no_iterate(lam, sparse):
    f = tb.Problem(*classes(sparse=sparse), lam=lam)
    lazy, eager = (
        tb.run(m, f, rows=np.tile(ROWS, 2), x0=np.ones(f.p), every=7, alpha=0.5).x
        for m in (tb.sag_lazy, tb.sag_reweighted)
    )
    assert_allclose(lazy, eager, **CLOSE)


def test_the_table_gives_the_iterates_of_minimize_sum():
    f = tb.Problem(*classes())
    core = sagopt.minimize_sum(
        f.gradient, np.zeros(f.p), f.n, step=0.3, sampling=ROWS, average="all", tol=0
    )
    assert_allclose(tb.run(tb.sag_table, f, rows=ROWS, alpha=0.3).x[-1], core.x, **CLOSE)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("loss", ["logistic", "squared", "smoothed_hinge"])
@pytest.mark.parametrize(
    ("method", "lam", "options"),
    [
        (tb.sag_table, 0, {"step": 0.1, "average": "all"}),
        (tb.sag_scalar, 0.1, {"step": 0.1, "average": "all"}),
        (tb.sag_reweighted, 0.1, {"step": 0.1}),
        (tb.sag_lazy, 0.1, {"step": 0.1}),
        (tb.sag_lazy, 9, {"step": 0.1}),
        (tb.sag_line_search, 0.025, {"step": "line-search"}),
        (tb.sag_line_search, 50, {"step": "line-search"}),
        (tb.iag, 0.1, {"step": 0.01, "sampling": np.arange(len(ROWS)) % 40}),
    ],
)
def test_each_step_gives_the_kernels_iterates(method, lam, options, loss, sparse):
    X, y = classes(sparse=sparse)
    x0 = np.linspace(-1, 1, X.shape[1])
    core = sagopt.minimize(
        X, y, loss, l2=lam, method="sag", x0=x0, tol=0, **{"sampling": ROWS} | options
    )
    step = {} if method is tb.sag_line_search else {"alpha": options["step"]}
    trace = tb.run(method, tb.Problem(X, y, loss, lam), rows=ROWS, x0=x0, **step)
    assert_allclose(trace.x[-1], core.x, **CLOSE)


def test_iag_tracks_fg_at_a_small_step_and_diverges_at_sags():
    ridge = Ridge(n=200)
    f, small = ridge.f, 0.05 / ridge.L
    iag = ridge.excess(tb.run(tb.iag, f, 20, alpha=small / f.n))
    fg = ridge.excess(tb.run(tb.fg, f, 20, alpha=small))
    assert_allclose(iag, fg, rtol=0.25)
    assert fg[-1] < fg[0] / 4

    assert ridge.excess(tb.run(tb.iag, f, 20, alpha=1 / f.L))[-1] > 1e3
    assert ridge.excess(tb.run(tb.sag_lazy, f, 20, rng=0, alpha=1 / f.L))[-1] < 1e-3
