"""A loss of one's own takes the routes of a built-in one, and watching a run changes nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import sagopt
from sagopt import losses

rng = np.random.default_rng(0)
TALL = rng.normal(7.3, 1, size=(400, 12)) * rng.lognormal(size=12)
WIDE = sparse.random_array((150, 900), density=0.05, format="csr", random_state=rng)
shapes = pytest.mark.parametrize("X", [TALL, WIDE], ids=["tall", "wide"])
penalties = pytest.mark.parametrize(
    "penalty", [{"l2": [1.0, 0.1, 0.01]}, {"l2": 0, "l1": [0.01, 0.003, 0.001]}], ids=["l2", "l1"]
)


def targets(X, kind):
    u = X @ np.cos(np.arange(X.shape[1]))
    u = (u - u.mean()) / u.std() + np.sin(np.arange(len(u)) * 1.7)
    named = {losses.Logistic: u > 0, losses.Multinomial: np.digitize(u, [-0.5, 0.5])}
    return named.get(kind, np.round(np.exp(u)))


def path(X, y, loss, **options):
    results = sagopt.minimize_path(X, y, loss, fit_intercept=True, rng=0, **options)
    assert all(result.success for result in results)
    return results


def assert_same_runs(some, others):
    for one, other in zip(some, others, strict=True):
        assert_array_equal(one.x, other.x)
        assert (one.method, one.nit, one.gap) == (other.method, other.nit, other.gap)


@shapes
@penalties
@pytest.mark.parametrize(
    "kind", [losses.Logistic, losses.Squared, losses.Poisson, losses.Multinomial]
)
def test_a_subclass_takes_the_very_same_steps(X, penalty, kind):
    y, mine = targets(X, kind), type("Mine", (kind,), {})
    assert_same_runs(path(X, y, mine(), **penalty), path(X, y, kind(), **penalty))


@shapes
@penalties
@pytest.mark.parametrize("kind", [losses.Logistic, losses.Squared])
@pytest.mark.parametrize("watch", [{"history": True}, {"callback": len}, {"progress": True}])
def test_watching_changes_nothing(X, penalty, kind, watch):
    y = targets(X, kind)
    assert_same_runs(path(X, y, kind(), **penalty, **watch), path(X, y, kind(), **penalty))
    last = {name: np.min(value) for name, value in penalty.items()} | {"rng": 0}
    fits = ([sagopt.minimize(X, y, kind(), **last, **more)] for more in (watch, {}))
    assert_same_runs(*fits)


class Squares:
    curvature, least_squares = 1.0, True

    def value(self, u, y):
        return (u - y) ** 2 / 2

    def derivative(self, u, y):
        return u - y

    def infimum(self, y):
        return 0.0


def test_least_squares_of_ones_own_is_solved_on_the_gram_matrix():
    y, penalty = targets(TALL, None), {"l2": 0, "l1": np.geomspace(1, 0.01, 10)}
    mine, built_in = path(TALL, y, Squares(), **penalty), path(TALL, y, "squared", **penalty)
    assert sum(result.n_passes for result in mine) == sum(r.n_passes for r in built_in) < 5
    assert_allclose([r.fun for r in mine], [r.fun for r in built_in], rtol=1e-12)


class Doubled(Squares):
    def value(self, u, y):
        return (u - y) ** 2

    def derivative(self, u, y):
        return 2 * (u - y)


class Lowered(Squares):
    def value(self, u, y):
        return (u - y) ** 2 / 2 - 3.3


@pytest.mark.parametrize("kind", [Doubled, Lowered])
def test_a_changed_loss_does_not_inherit_claims(kind):
    y = targets(TALL, None)
    result = sagopt.minimize(TALL, y, kind(), l2=0, fit_intercept=True)
    exact = np.linalg.lstsq(np.c_[TALL, np.ones(400)], y, rcond=None)[0]
    assert result.success
    assert_allclose(result.x, exact[:-1], atol=1e-4)


@pytest.mark.parametrize(("kind", "claim"), [(Doubled, "least_squares"), (Lowered, "infimum")])
def test_a_false_claim_gets_no_success(kind, claim):
    loss = type("Wrong", (kind,), {claim: vars(Squares)[claim]})()
    with pytest.warns(sagopt.ConvergenceWarning, match=claim):
        result = sagopt.minimize(TALL, targets(TALL, None), loss, l1=0.1)
    assert not result.success and result.gap == np.inf
    with pytest.raises(ValueError, match=claim):
        sagopt.check_loss(loss)
