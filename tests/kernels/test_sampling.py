"""The samplers draw what they claim to. Seeds are fixed, so the statistical tests cannot flake."""

import numpy as np
import pytest
from scipy import stats

import sagopt
from sagopt._kernels import core

UNLIKELY = 1e-4


def draw(n, size, seed=1, counter=0):
    rows = np.empty(size, np.int64)
    core.draw(seed, counter, n, rows)
    return rows


def resample(q, seed=1, counter=0):
    rows = np.empty(len(q), np.int64)
    core.resample(seed, counter, q, rows)
    return rows


def fits(values, shares):
    counts = np.bincount(values, minlength=len(shares))
    return stats.chisquare(counts, shares / shares.sum() * len(values)).pvalue > UNLIKELY


@pytest.mark.parametrize("n", [2, 7, 1000])
def test_draws_are_uniform(n):
    assert fits(draw(n, 50_000), np.ones(n))


def test_draws_reach_beyond_32_bits_and_use_the_low_ones():
    rows = draw(2**40, 20_000)
    assert fits(rows >> 36, np.ones(16))
    assert fits(rows % 16, np.ones(16))


def test_a_single_row_is_always_drawn():
    assert not draw(1, 100).any()
    assert not resample(np.ones(1)).any()


def test_draws_are_independent_of_the_last_draw_pass_and_seed():
    rows = draw(8, 20_001)
    for other in rows[1:], draw(8, 20_000, counter=1), draw(8, 20_000, seed=2):
        assert fits(8 * rows[:-1] + other, np.ones(64))


def test_draws_are_splitmix64_so_that_saved_runs_continue_anywhere():
    def mix(z):
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    start = mix((12345 + mix(6)) % 2**64)
    expected = [mix((start + k * 0x9E3779B97F4A7C15) % 2**64) >> 44 for k in range(1, 9)]
    assert draw(2**20, 8, seed=12345, counter=6).tolist() == expected


@pytest.mark.parametrize("spread", [0.0, 1.0, 4.0])
def test_resampling_rounds_each_count_up_or_down_without_bias(spread):
    q = np.random.default_rng(0).lognormal(0, spread, 30)
    q /= q.mean()
    counts = np.array([np.bincount(resample(q, counter=k), minlength=30) for k in range(2000)])
    assert (abs(counts - q) < 1).all()
    np.testing.assert_allclose(counts.mean(axis=0), q, atol=0.05)  # 4.5 standard errors


def test_resampling_makes_every_order_equally_likely():
    orders = np.array([resample(np.ones(4), counter=k) for k in range(5000)])
    distinct, which = np.unique(orders, axis=0, return_inverse=True)
    assert len(distinct) == 24
    assert fits(which.ravel(), np.ones(24))


class Spy:
    """Watches a real run, as a loss whose targets are the row numbers."""

    curvature = 1.0

    def __init__(self, visited):
        self.visited = visited

    def derivative(self, u, y):
        self.visited.append(int(y))
        return 0.0


def rows_visited(norms, passes, **options):
    n, visited = len(norms), []
    options |= {"step": 0.1, "tol": 0, "max_passes": passes, "rng": 0}
    sagopt.minimize(np.sqrt(norms)[:, None], np.arange(n), Spy(visited), **options)
    return np.reshape(visited[: passes * n], (passes, n))


def test_point_saga_keeps_no_row_waiting():
    """Every row is due at least 0.4 visits a pass. Rounded afresh, some wait over ten."""
    n, visited, last_visit, longest = 1000, [], np.zeros(1000), []

    def after_pass(so_far):
        last_visit[visited] = so_far.nit
        visited.clear()
        longest.append(so_far.nit - last_visit.min())

    X = np.geomspace(1e-3, 1, n)[:, None]
    options = {"method": "point-saga", "tol": 0, "max_passes": 40, "callback": after_pass}
    sagopt.minimize(X, np.arange(n), Spy(visited), **options, rng=0)
    assert 2 <= max(longest) <= 5


@pytest.mark.parametrize("method", ["sag", "saga"])
def test_a_pass_draws_with_replacement_because_sag_diverges_on_permutations(method):
    passes = rows_visited(np.arange(1.0, 101), 60, method=method)
    assert fits(passes.ravel(), np.ones(100))
    assert np.mean([len(set(rows)) for rows in passes]) == pytest.approx(63.4, abs=2)


@pytest.mark.parametrize("method", ["sag", "saga"])
def test_importance_sampling_draws_half_of_the_rows_in_proportion_to_their_constants(method):
    norms = np.arange(20.0) ** 2
    passes = rows_visited(norms, 300, method=method, sampling="importance")
    assert fits(passes.ravel(), 1 + norms / norms.mean())


def test_point_saga_learns_that_rows_beyond_a_hinge_are_flat():
    rng = np.random.default_rng(0)
    y = rng.choice([-1.0, 1.0], 500)
    X = 0.37 * (rng.normal(size=(500, 5)) + 1.1 * y[:, None])
    options = {"method": "point-saga", "l2": 1e-3, "tol": 0, "max_passes": 30, "rng": 0}
    result = sagopt.minimize(X, y, "squared_hinge", **options)
    margins, curvatures = y * (X @ result.x), result.state._arrays["tuning/curvatures"]
    assert curvatures[margins > 1.5].max() < 0.01 < 0.9 < curvatures[margins < 0.7].min()
