"""`minimize_sum`: SAG on terms that the user describes with functions."""

import math

import numpy as np
import pytest
from random_problems import random_problem
from scipy import optimize

import sagopt
from sagopt import Status


class Quadratics:
    """f_i(x) = (x - c_i)' H_i (x - c_i) / 2, which no linear model expresses."""

    def __init__(self, n=14, p=3, scale=1.0):
        rng = np.random.default_rng(0)
        roots = rng.normal(size=(n, p, 2)) * rng.uniform(0.3, 1, (n, 1, 1))
        self.H, self.c = scale * roots @ roots.transpose(0, 2, 1), rng.normal(1, 1, (n, p))
        self.n, self.p, self.lipschitz = n, p, np.linalg.eigvalsh(self.H)[:, -1]

    def gradient(self, i, x):
        return self.H[i] @ (x - self.c[i])

    def value(self, i, x):
        return (x - self.c[i]) @ self.gradient(i, x) / 2

    def objective(self, x, l2):
        return np.mean([self.value(i, x) for i in range(self.n)]) + l2 / 2 * x @ x

    def solution(self, l2):
        pull = np.einsum("ijk,ik->j", self.H, self.c) / self.n
        return np.linalg.solve(self.H.mean(axis=0) + l2 * np.eye(self.p), pull)

    def fit(self, **options):
        return sagopt.minimize_sum(self.gradient, np.ones(self.p), self.n, **{"rng": 0} | options)


@pytest.mark.parametrize("average", ["seen", "all"])
@pytest.mark.parametrize("batch_size", [1, 4, 20])
def test_a_replay_gives_the_naive_iterates(batch_size, average):
    terms = Quadratics()
    batches = np.split(np.arange(terms.n), range(batch_size, terms.n, batch_size))
    drawn = np.random.default_rng(1).integers(len(batches), size=37)
    x, stored = np.ones(terms.p), {}
    for batch in drawn:
        stored |= {i: terms.gradient(i, x) for i in batches[batch]}
        m = len(stored) if average == "seen" else terms.n
        x = (1 - 0.05 * 0.3) * x - 0.05 / m * sum(stored.values())
    result = terms.fit(l2=0.3, step=0.05, sampling=drawn, average=average, batch_size=batch_size)
    np.testing.assert_allclose(result.x, x, rtol=1e-12)


@pytest.mark.parametrize(
    "step", [0.3, "line-search", "1/L", "2/(L+n*mu)", "1/(16*L)", "1/(2*n*L)", "1/(2*n*mu)"]
)
def test_on_a_linear_model_it_takes_the_steps_of_minimize(step):
    problem = random_problem("logistic", n=20, l2=0.1)
    options = {"step": step, "tol": 0, "max_passes": 4, "rng": 5}
    result = sagopt.minimize_sum(
        lambda i, x: problem.formula.slope(problem.X[i] @ x, problem.y[i]) * problem.X[i],
        np.zeros(5),
        20,
        value=lambda i, x: problem.formula.value(problem.X[i] @ x, problem.y[i]),
        lipschitz=(problem.X**2).sum(axis=1) / 4,
        l2=0.1,
        **options,
    )
    expected = problem.fit(**options)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-10)
    assert (result.fun, result.gap) == pytest.approx((expected.fun, expected.gap))


@pytest.mark.parametrize("given", [(), ("value",), ("lipschitz",), ("value", "lipschitz")])
@pytest.mark.parametrize(
    "options", [{}, {"batch_size": 4}, {"batch_size": 99}, {"sampling": "cyclic"}], ids=str
)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_automatic_step_gives_a_certified_solution(given, options, scale):
    terms, l2 = Quadratics(scale=scale), 0.1 * scale
    result = terms.fit(l2=l2, **{name: getattr(terms, name) for name in given}, **options)
    optimum = terms.objective(terms.solution(l2), l2)
    drop = terms.objective(np.zeros(terms.p), l2) - optimum
    assert result.success and result.method == "sag"
    assert terms.objective(result.x, l2) - optimum <= result.gap <= 1e-8 * drop
    expected = terms.objective(result.x, l2) if "value" in given else math.nan
    assert result.fun == pytest.approx(expected, nan_ok=True)


def test_importance_sampling_favours_steep_terms():
    terms, visits = Quadratics(), np.zeros(14)
    terms.H[0], terms.lipschitz[0] = 200 * np.eye(3), 200

    def gradient(i, x):
        visits[i] += 1
        return terms.gradient(i, x)

    result = sagopt.minimize_sum(
        gradient, np.ones(3), 14, lipschitz=terms.lipschitz, l2=0.1, sampling="importance", rng=0
    )
    np.testing.assert_allclose(result.x, terms.solution(0.1), atol=1e-3)
    assert visits[0] > 3 * visits[1:].max()
    assert result.n_passes == pytest.approx(visits.sum() / 14)


def test_without_a_penalty_there_is_a_solution_but_no_gap():
    terms = Quadratics()
    result = terms.fit()
    assert result.success and result.gap == math.inf
    np.testing.assert_allclose(result.x, terms.solution(0), atol=1e-6)


@pytest.mark.parametrize("shape", [(), (1,), (2, 3)])
def test_x_keeps_the_shape_of_x0_and_is_read_only(shape):
    centers, x0 = np.random.default_rng(0).normal(size=(9, *shape)), np.full(shape, 5.0)

    def gradient(i, x):
        assert type(i) is int and x.shape == shape and not x.flags.writeable
        return x - centers[i]

    result = sagopt.minimize_sum(gradient, x0, 9, rng=0)
    assert result.x.shape == shape and (x0 == 5).all()
    np.testing.assert_allclose(result.x, centers.mean(axis=0), atol=1e-6)


@pytest.mark.parametrize("l2", [0.0, 0.1])
@pytest.mark.parametrize("value", [None, lambda i, x: (i + 1) * x @ x / 2])
def test_a_sum_whose_minimum_is_at_zero_is_solved_promptly(l2, value):
    result = sagopt.minimize_sum(
        lambda i, x: (i + 1) * x, [1.0, -2.0], 5, value=value, l2=l2, rng=0, max_passes=150
    )
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-3)


def test_a_factorisation_is_solved_although_zero_is_a_saddle_point():
    def gradient(i, x):
        return (x[0] * x[1] - (1 + i)) * x[::-1]

    result = sagopt.minimize_sum(gradient, [1.0, 0.5], 5, rng=0)
    assert result.success
    assert result.x.prod() == pytest.approx(3)


@pytest.mark.parametrize("step", ["auto", "line-search"])
@pytest.mark.parametrize("exp", [math.exp, np.exp])
def test_a_search_may_probe_where_a_term_overflows(step, exp):
    counts, a = [1500.0, 2000.0, 2500.0], np.array([1.0, 0.0])
    result = sagopt.minimize_sum(
        lambda i, x: (exp(a @ x) - counts[i]) * a,  # infinity times zero is NaN
        np.zeros(2),
        3,
        value=lambda i, x: exp(a @ x) - counts[i] * x[0],
        l2=500,
        step=step,
        rng=0,
    )
    expected = optimize.brentq(lambda x: math.exp(x) - 2000 + 500 * x, 0, 10)
    assert result.success and result.x == pytest.approx([expected, 0], abs=1e-3)


def test_a_named_step_that_diverges_is_reported():
    with pytest.warns(sagopt.ConvergenceWarning, match="Diverged"):
        result = Quadratics().fit(step=30.0)
    assert result.status == Status.DIVERGED and np.isfinite(result.x).all()


def test_the_automatic_step_recovers_from_a_constant_that_is_too_small():
    terms = Quadratics()
    result = terms.fit(lipschitz=1e-3)
    np.testing.assert_allclose(result.x, terms.solution(0), atol=1e-6)


@pytest.mark.parametrize("batch_size", [1, 4])
def test_a_state_continues_exactly(batch_size):
    terms, options = Quadratics(), {"l2": 0.1, "tol": 0, "batch_size": batch_size}
    first = terms.fit(max_passes=3, **options)
    second = terms.fit(max_passes=3, state=first.state, **options)
    np.testing.assert_array_equal(second.x, terms.fit(max_passes=6, **options).x)


def test_one_gradient_is_stored_for_each_batch():
    assert Quadratics().fit(batch_size=4).state._arrays["table"].shape == (4, 3)
    with pytest.raises(MemoryError, match="batch_size"):
        sagopt.minimize_sum(lambda i, x: x, np.zeros(10**5), 10**9)


def test_history_follows_the_callbacks_iterates():
    terms, seen = Quadratics(), []
    result = terms.fit(value=terms.value, l2=0.1, history=True, callback=lambda r: seen.append(r.x))
    assert result.history.objective == pytest.approx([terms.objective(x, 0.1) for x in seen])


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"gradient": None}, TypeError, "functions of"),
        ({"gradient": lambda i, x: x[:1]}, ValueError, r"gradient\(\d, x\).*shape \(1,\)"),
        ({"gradient": lambda i, x: None}, ValueError, "real numbers"),
        ({"gradient": lambda i, x: x * math.nan}, ValueError, "returned NaN"),
        ({"gradient": lambda i, x: x * math.inf}, ValueError, "returned infinity"),
        ({"gradient": lambda i, x: {}[i]}, KeyError, r"\d"),
        ({"value": lambda i, x: math.nan}, ValueError, r"value\(\d, x\) returned NaN"),
        ({"value": lambda i, x: x}, ValueError, r"value\(\d, x\) must return one real number"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"x0": [1, math.nan]}, ValueError, "x0"),
        ({"n": 0}, ValueError, "n must be"),
        ({"lipschitz": [1, 2]}, ValueError, "lipschitz"),
        ({"lipschitz": 0}, ValueError, "lipschitz"),
        ({"l2": -1}, ValueError, "l2"),
        ({"method": "saga"}, ValueError, "method for minimize_sum"),
        ({"step": "1/L"}, ValueError, "lipschitz"),
        ({"step": "line-search"}, ValueError, "value"),
        ({"sampling": "importance"}, ValueError, "lipschitz"),
        ({"sampling": [0, 2], "batch_size": 2}, ValueError, "batch numbers from 0 to 1"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    arguments = {"gradient": lambda i, x: x - i, "x0": np.ones(2), "n": 3, "rng": 0}
    with pytest.raises(error, match=message):
        sagopt.minimize_sum(**arguments | changes)
