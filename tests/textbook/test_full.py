import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook_problems import Ridge, classes, parabolas

from sagopt import textbook as tb


def ill_conditioned():
    return Ridge(n=60, p=8, lam=1e-6, scales=np.geomspace(0.01, 3, 8))


def test_fg_multiplies_the_error_by_one_matrix():
    ridge = Ridge()
    contraction = np.eye(3) - 0.3 * ridge.hessian
    error = np.linalg.matrix_power(contraction, 7) @ -ridge.solution
    assert_allclose(tb.run(tb.fg, ridge.f, 7, alpha=0.3).x[-1] - ridge.solution, error)


@pytest.mark.parametrize("scale", [0.01, 1, 30])
def test_steepest_meets_the_strong_wolfe_conditions(scale):
    X, y = classes()
    f = tb.Problem(scale * X, y, lam=1e-6)
    trace = tb.run(tb.steepest, f, 30)
    assert len(trace.x) > 5
    for x, following in itertools.pairwise(trace.x):
        (value, gradient), (new_value, new_gradient) = f.full(x), f.full(following)
        move = following - x
        assert_allclose(move / np.linalg.norm(move), -gradient / np.linalg.norm(gradient))
        assert new_value <= value + 1e-4 * gradient @ move
        assert abs(new_gradient @ move) <= 0.9 * abs(gradient @ move)


def test_afg_meets_nesterovs_bound_where_fg_does_not():
    ridge = ill_conditioned()
    bound = 2 * ridge.L * (ridge.solution @ ridge.solution) / np.arange(1, 1002) ** 2
    afg, fg = (ridge.excess(tb.run(m, ridge.f, 1000, alpha=1 / ridge.L)) for m in (tb.afg, tb.fg))
    assert (afg <= bound).all()
    assert (fg > bound).any()


@pytest.mark.parametrize("L", [1e-4, 1e6])
def test_afg_line_search_recovers_from_any_first_guess(L):
    ridge = ill_conditioned()
    searched = ridge.excess(tb.run(tb.afg_line_search, ridge.f, 600, L=L))[-1]
    told = ridge.excess(tb.run(tb.afg, ridge.f, 200, alpha=1 / ridge.L))[-1]
    assert searched < told


def test_lbfgs_is_not_slowed_by_conditioning():
    ridge = ill_conditioned()
    assert ridge.excess(tb.run(tb.lbfgs, ridge.f, 100))[-1] < 1e-12


@pytest.mark.parametrize("method", [tb.steepest, tb.afg_line_search, tb.lbfgs])
def test_line_searches_stay_at_the_solution_once_there(method):
    ridge = Ridge()
    assert ridge.excess(tb.run(method, ridge.f, 500))[-1] < 1e-14
    assert_allclose(tb.run(method, parabolas([1, 3]), 10).x[-1], [2])
    assert_allclose(tb.run(method, parabolas([1, 3]), 10, x0=[2]).x, 2)
