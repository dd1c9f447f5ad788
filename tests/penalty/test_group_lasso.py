"""The group lasso, against its optimality conditions, a naive solver and adelie."""

import numpy as np
import pytest
from field_data import OwnPoisson, deviations, survey
from fit_routes import every_route, fit
from inside import begin_with
from scipy import sparse
from scipy.special import expit, softmax

import sagopt
from sagopt._solvers.subproblems.working_set import WorkingSet

GROUPS = np.array(["a", "b", "a", "c", "d", "d"])


def risk_gradient(X, y, loss, x, b, sample_weight=None, offset=0.0):
    u = X @ x + b + offset
    if loss == "multinomial":
        d = softmax(u, axis=1) - np.eye(u.shape[1])[y]
    else:
        d = {"squared": np.asarray, "logistic": expit, "poisson": np.exp}[loss](u) - y
    weights = np.ones(len(y)) if sample_weight is None else sample_weight
    return (X.T * weights) @ d / weights.sum()


def kkt_error(X, y, loss, result, groups, l2, l1, factors=1.0, scales=1.0, **rows):
    """Relative to l1."""
    g = risk_gradient(X, y, loss, result.x, result.intercept, **rows)
    g, z, errors = (g.T / scales).T, (result.x.T * scales).T, []
    for label in np.unique(groups):
        own = groups == label
        v, norm = np.broadcast_to(factors, own.shape)[own][0], np.linalg.norm(z[own])
        pull, weight = g[own] + l2 * v * z[own], l1 * v * np.sqrt(own.sum())
        if norm:
            errors.append(np.linalg.norm(pull + weight * z[own] / norm))
        else:
            errors.append(np.linalg.norm(pull) - weight)
    return max(errors) / l1


@every_route
@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
def test_it_meets_the_optimality_conditions_with_exact_zeros(route, loss):
    X, y, rows = survey(loss)
    factors, penalty = np.array([1, 0, 1, 4, 0.7, 0.7]), {"l2": 0.01, "l1": 0.03}
    options = {"column_groups": GROUPS, "penalty_factor": factors, "standardize": True}
    result = fit(route, X, y, loss, tol=1e-13, **penalty, **options, **rows)
    assert result.success and result.x[[0, 2]].all() and not result.x[3].any()
    scales = deviations(X, rows["sample_weight"])
    assert kkt_error(X, y, loss, result, GROUPS, 0.01, 0.03, factors, scales, **rows) < 1e-4


def test_the_gap_bounds_the_error_from_the_start_and_a_users_loss_agrees():
    X, y, rows = survey("poisson")
    X = X - X.mean(axis=0)
    options = {"l2": 0, "l1": 0.2, "column_groups": GROUPS, "fit_intercept": True, **rows}
    best = sagopt.minimize(X, y, "poisson", tol=1e-14, **options)
    assert kkt_error(X, y, "poisson", best, GROUPS, 0, 0.2, **rows) < 1e-4
    for passes in (1, 2, 3):
        early = sagopt.minimize(X, y, "poisson", tol=0, max_passes=passes, **options)
        assert early.fun - best.fun <= early.gap + 1e-15
    own = sagopt.minimize(X, y, OwnPoisson(), **options)
    assert own.success and own.fun == pytest.approx(best.fun, abs=1e-8)


def wide(loss, form, n=50, p=300):
    rng = np.random.default_rng(1)
    X = (rng.normal(size=(n, p)) + rng.normal(size=(n, 1)) + 0.7) * rng.lognormal(0, 0.5, p)
    X *= rng.random((n, p)) < (1 if form is np.array else 0.3)
    u = X[:, :12] @ rng.normal(size=12) + rng.normal(size=n)
    ranks = np.digitize(u, np.quantile(u, [0.3, 0.6]))
    y = {"squared": u, "logistic": 1.0 * (ranks > 1), "multinomial": ranks}[loss]
    return X, y, rng.integers(p // 4, size=p)


@pytest.mark.parametrize("by_products", [False, True])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
def test_a_wide_path_begins_where_the_first_group_enters(loss, form, by_products, monkeypatch):
    begin_with(monkeypatch, "newton-working-set")
    monkeypatch.setattr(WorkingSet, "_is_small", lambda *_: not by_products)
    X, y, groups = wide(loss, form)
    options = {"l2": 0, "column_groups": groups, "fit_intercept": True, "tol": 1e-10}
    g = risk_gradient(X, y, loss, *null_model(X, y, loss))
    top = max(np.linalg.norm(g[groups == k]) / np.sqrt((groups == k).sum()) for k in set(groups))
    l1s = top * np.array([1.0001, 0.99, 0.5, 0.2, 0.1, 0.03])
    path = sagopt.minimize_path(form(X), y, loss, l1=l1s, **options)
    assert all(one.success for one in path) and not path[0].x.any() and path[1].x.any()
    assert max(kkt_error(X, y, loss, one, groups, 0, one.l1) for one in path) < 1e-3


def null_model(X, y, loss):
    if loss == "multinomial":
        return np.zeros((X.shape[1], 3)), np.log(np.bincount(y))
    return np.zeros(X.shape[1]), y.mean() if loss == "squared" else np.log(y.sum() / (1 - y).sum())


def test_the_automatic_path_of_one_hot_factors_matches_adelie():
    rng = np.random.default_rng(0)
    codes = rng.integers(4, size=(300, 5))
    X, groups = np.hstack([np.eye(4)[column] for column in codes.T]), np.repeat(np.arange(5), 4)
    y = 1.0 * (X[:, :8] @ rng.normal(size=8) + rng.logistic(size=300) > 0)
    path = sagopt.minimize_path(X, y, l2=0, l1="auto", column_groups=groups, fit_intercept=True)
    assert all(one.success for one in path) and not path[0].x.any() and path[1].x.any()
    assert kkt_error(X, y, "logistic", path[30], groups, 0, path[30].l1) < 1e-3
    adelie = pytest.importorskip("adelie")
    options = {"groups": np.arange(0, 20, 4), "tol": 1e-14, "irls_tol": 1e-14, "early_exit": False}
    theirs = adelie.grpnet(
        np.asfortranarray(X),
        adelie.glm.binomial(y),
        lmda_path=path.l1s[:40],
        progress_bar=False,
        **options,
    )
    np.testing.assert_allclose(path.coefs[:40], theirs.betas.toarray(), atol=1e-3)


def test_groups_of_one_are_the_lasso_and_a_dict_leaves_the_rest_alone():
    X, y, _ = survey()
    options = {"l1": 0.05, "fit_intercept": True, "tol": 1e-14}

    def solve(groups):
        return sagopt.minimize(X, y, "squared", column_groups=groups, **options).x

    np.testing.assert_allclose(solve(range(6)), solve(None), atol=1e-7)
    np.testing.assert_allclose(solve({0: "a", 2: "a", 4: 1, 5: 1}), solve(GROUPS), atol=1e-7)


def test_a_run_resumes_exactly_and_only_with_its_own_groups():
    X, y, groups = wide("logistic", np.array)
    options = {"l1": 0.02, "column_groups": groups, "tol": 0}
    whole, part = (sagopt.minimize(X, y, max_passes=count, **options) for count in (4, 2))
    rest = sagopt.minimize(X, y, max_passes=2, state=part.state, **options)
    np.testing.assert_allclose(rest.x, whole.x, rtol=1e-9, atol=1e-12)
    with pytest.raises(ValueError, match="differs in column_groups"):
        sagopt.minimize(X, y, state=part.state, **options | {"column_groups": groups // 2})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, None)}, "column_groups cannot be used with bounds"),
        ({"penalty_factor": [1, 1, 2, 1, 1, 1]}, "differs within the group 'a'"),
        ({"column_groups": [0, 1]}, "one value for each of the 6"),
        ({"column_groups": [[0, 1], [2, 3, 4, 5]]}, "not lists of columns"),
        ({"column_groups": [0, 0, 1, 1, np.nan, 2]}, r"column_groups\[4\] is missing"),
        ({"column_groups": "factors"}, "Only the estimators"),
        ({"method": "saga"}, "column_groups cannot be used with method='saga'"),
    ],
)
def test_refusals(options, message):
    X, y, _ = survey()
    with pytest.raises(ValueError, match=message):
        sagopt.minimize(X, y, "squared", l1=0.1, **{"column_groups": GROUPS} | options)
