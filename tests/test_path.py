"""`minimize_path` gives each penalty's own solution for less work, and `plot_path` draws it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from known_optima import METHODS, every_method
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import random_problem
from scipy.optimize import OptimizeResult

import sagopt
from sagopt import minimize_path, plot_path

SMALL = random_problem()
# Out of order, with repeats and zeros, which extrapolation in log(penalty) has to survive.
PATHS = {
    "l2": {"l2": [0.01, 1.0, 0.0, 0.1, 0.1, 0.03, 0.0], "l1": 0.0},
    "lasso": {"l2": 0.0, "l1": [0.01, 5.0, 0.02, 0.0, 0.02, 0.005]},
    "paired": {"l2": [0.01, 0.1, 0.04, 0.01], "l1": [0.04, 0.0, 0.01, 0.005]},
}


@cache
def problem_at(loss, l2, l1):
    options = {"density": 0.7, "intercept": True, "weighted": True, "offset": True}
    return random_problem(loss, 60, 4, l2=l2, l1=l1, **options)


@pytest.mark.parametrize(
    ("loss", "form"), [("logistic", np.array), ("multinomial", sp.csr_array)], ids=["dense", "csr"]
)
@pytest.mark.parametrize(
    ("kind", "method"), [(k, m) for k in PATHS for m in METHODS if k == "l2" or m != "sag"]
)
def test_each_result_solves_its_own_penalty_in_the_order_given(kind, method, loss, form):
    data = problem_at(loss, 0.0, 0.0)
    options = {"sample_weight": data.sample_weight, "offset": data.offset, **PATHS[kind]}
    results = minimize_path(
        form(data.X), data.y, loss, fit_intercept=True, method=method, rng=0, **options
    )
    for result, (l2, l1) in zip(results, np.broadcast(*PATHS[kind].values()), strict=True):
        problem = problem_at(loss, l2, l1)
        assert (result.l2, result.l1, result.success) == (l2, l1, True)
        assert problem.error(result) <= min(result.gap, 1e-8 * problem.drop) + 1e-14
        assert result.fun == pytest.approx(problem.value(problem.point(result)), abs=1e-13)


@every_method
def test_a_path_gives_the_cold_fits_in_fewer_passes(method):
    problem, l2s = random_problem(n=200, p=8), np.geomspace(1e-3, 0.1, 12)
    warm = minimize_path(problem.X, problem.y, l2=l2s, method=method, rng=0)
    cold = [replace(problem, l2=l2).fit(method=method) for l2 in l2s]
    assert_allclose([r.x for r in warm], [r.x for r in cold], atol=1e-3)
    assert sum(r.n_passes for r in warm) < 0.75 * sum(r.n_passes for r in cold)


@pytest.mark.parametrize("method", ["sag", "saga", "point-saga"])
def test_the_stored_gradients_are_kept(method):
    # Given only the optimal x, a method has its table still to fill.
    options = {"method": method, "tol": 1e-10, "rng": 0}
    first, again = minimize_path(SMALL.X, SMALL.y, l2=[0.01, 0.01], **options)
    only_x = sagopt.minimize(SMALL.X, SMALL.y, l2=0.01, x0=first.x, **options)
    assert again.n_passes <= only_x.n_passes * (0.7 if method == "point-saga" else 0.35)


@every_method
def test_later_fits_leave_an_earlier_results_state_able_to_continue(method):
    options = {"method": method, "tol": 0, "max_passes": 2}
    first = minimize_path(SMALL.X, SMALL.y, l2=[0.1, 0.01, 0.001], rng=0, **options)[0]
    alone = sagopt.minimize(SMALL.X, SMALL.y, l2=0.1, rng=0, **options)
    if first.method == "newton":  # its steps along a path are not those of a single fit
        alone = minimize_path(SMALL.X, SMALL.y, l2=[0.1, 0.09, 0.08], rng=0, **options)[0]
    resumed = [
        sagopt.minimize(SMALL.X, SMALL.y, l2=0.1, state=r.state, **options) for r in (first, alone)
    ]
    assert_array_equal(resumed[0].x, resumed[1].x)


def test_a_fit_that_diverges_does_not_spoil_the_next():
    with pytest.warns(sagopt.ConvergenceWarning, match="Diverged"):
        wild, tame = minimize_path(SMALL.X, SMALL.y, l2=[100, 0.1], step=0.5, rng=0)
    assert wild.status == sagopt.Status.DIVERGED
    assert tame.success and tame.nit < 1.5 * replace(SMALL, l2=0.1).fit(step=0.5).nit


def test_the_default_l2_is_one_over_the_total_weight():
    (result,) = minimize_path(SMALL.X, SMALL.y, l1=[0.01], sample_weight=np.full(40, 2.0))
    assert result.l2 == 1 / 80


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"l2": 0.1}, ValueError, "use minimize"),
        ({"l1": []}, ValueError, "non-empty"),
        ({"l2": [1, 2], "l1": [1, 2, 3]}, ValueError, "one length"),
        ({"l1": [0.1, np.nan]}, ValueError, "l1"),
        ({"l2": [[1, 2], [3, 4]]}, TypeError, "l2"),
        ({"l2": [1], "state": SMALL.fit().state}, ValueError, "Use x0"),
        ({"l2": [1], "max_iter": 3}, TypeError, "max_iter"),
    ],
)
def test_a_mistake_is_named(options, error, message):
    with pytest.raises(error, match=message):
        minimize_path(SMALL.X, SMALL.y, **options)


def drawn(xs, l2, l1):
    pairs = zip(xs, np.broadcast(l2, l1), strict=True)
    results = [OptimizeResult(x=np.array(x), l2=l2, l1=l1) for x, (l2, l1) in pairs]
    return plot_path(results, Figure().subplots())


@pytest.mark.parametrize(
    ("l2", "l1", "name", "scale"),
    [
        ([1, 3, 2], 0.5, "l2", "log"),
        (0.5, [1, 3, 2], "l1", "log"),
        ([7, 8, 9], [0, 3, 2], "l1", "symlog"),
    ],
)
def test_the_plot_has_a_line_for_each_coefficient_that_is_ever_nonzero(l2, l1, name, scale):
    ax = drawn([[5, 0, -2], [0, 0, 0], [4, 0, 0]], l2, l1)
    lines = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
    assert lines == {"x[0]": [5, 4, 0], "x[2]": [-2, 0, 0]}
    assert ax.lines[0].get_xdata().tolist() == sorted(l1 if name == "l1" else l2)
    assert (ax.get_xlabel(), ax.get_xscale(), ax.xaxis_inverted()) == (name, scale, True)


def test_the_plot_names_the_hundred_largest_coefficients_and_draws_the_rest_together():
    x = np.arange(120.0).reshape(40, 3)
    ax = drawn([x, 2 * x], [2, 1], 0)
    assert [ax.lines[k].get_label() for k in (0, 99)] == ["x[6, 2]", "x[39, 2]"]
    assert sorted(curve[1, 1] for curve in ax.collections[0].get_segments()) == [*range(1, 20)]


@pytest.mark.parametrize("results", [[], [SMALL.fit()], SMALL.fit()])
def test_the_plot_needs_a_path(results):
    with pytest.raises(ValueError, match="minimize_path"):
        plot_path(results)
