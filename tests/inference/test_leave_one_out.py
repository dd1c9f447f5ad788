"""`cv="alo"` against `RidgeCV` and against leaving out each row in turn."""

import numpy as np
import pytest
from field_data import OwnPoisson, survey
from scipy import sparse
from scipy.special import log_softmax
from sklearn.linear_model import RidgeCV

import sagopt
from sagopt.estimators import SAGClassifierCV, SAGRegressorCV, loss_scorer


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("p", [6, 150])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_for_ridge_it_is_exact(form, p, fit_intercept):
    X, y, _ = survey(n=60)
    X = np.c_[X / [10, 0.01, 100, 100, 1, 1], np.random.default_rng(1).normal(0.3, 1, (60, p - 6))]
    Y, alphas = np.c_[y, np.sin(y)], np.logspace(-4, 3, 8)
    theirs = RidgeCV(alphas, fit_intercept=fit_intercept, store_cv_results=True, gcv_mode="svd")
    errors = theirs.fit(X, Y).cv_results_.sum(axis=1) / 2
    ours = SAGRegressorCV(l2=alphas / 60, cv="alo", fit_intercept=fit_intercept).fit(form(X), Y)
    np.testing.assert_allclose(ours.scores_[0, :, 0], -errors.mean(axis=0), rtol=1e-5)
    assert ours.l2_ * 60 == pytest.approx(theirs.alpha_)
    np.testing.assert_allclose(
        ours._curve[1][:, 0], errors.std(axis=0, ddof=1) / 60**0.5, rtol=1e-4
    )


def brute_force(X, y, loss, l2, l1, rows, **options):
    """The held-out mean loss, with the summed penalty held fixed."""
    weights, u = rows["sample_weight"], np.array(rows["offset"])
    for i in np.flatnonzero(weights):
        own = weights * (np.arange(len(y)) != i)
        scale = weights.sum() / own.sum()
        result = sagopt.minimize(
            X,
            y,
            loss,
            l2=l2 * scale,
            l1=l1 * scale,
            fit_intercept=True,
            **rows | {"sample_weight": own},
            **options,
        )
        u[i] += X[i] @ result.x + result.intercept
    if loss == "multinomial":
        return np.average(-log_softmax(u, axis=1)[np.arange(len(y)), y], weights=weights)
    return np.average(np.exp(u) - y * u if loss == "poisson" else (u - y) ** 2 / 2, weights=weights)


@pytest.mark.parametrize(
    ("loss", "l1", "groups", "form"),
    [
        ("poisson", 0.0, None, sparse.csr_array),
        ("squared", 0.02, None, np.array),
        ("squared", 0.1, [0, 0, 0, 1, 1, 1], np.array),
        ("multinomial", 0.0, None, np.array),
        ("multinomial", 0.03, [0, 0, 0, 0, 0, 0], sparse.csr_array),
    ],
)
def test_it_recovers_most_of_the_optimism_of_the_training_loss(loss, l1, groups, form):
    X, y, rows = survey(loss, n=120)
    X = (X - X.mean(axis=0)) / X.std(axis=0) + 0.7
    kind = SAGClassifierCV if loss == "multinomial" else SAGRegressorCV
    given = OwnPoisson() if loss == "poisson" else loss
    search = kind(given, l2=0.02, l1=l1, column_groups=groups, cv="alo").fit(form(X), y, **rows)
    exact = brute_force(X, y, loss, 0.02, l1, rows, column_groups=groups)
    every = [(np.arange(120), np.arange(120))]
    training = (
        -kind(given, l2=0.02, l1=l1, column_groups=groups, cv=every).fit(X, y, **rows).scores_
    )
    assert abs(-search.scores_.item() - exact) < 0.1 * (exact - training.item())


def test_with_several_classes_it_is_one_newton_step_without_the_row():
    X, y, _ = survey("multinomial", n=60)
    A = np.c_[(X - X.mean(axis=0)) / X.std(axis=0) + 0.7, np.ones(60)]
    search = SAGClassifierCV(l2=0.02, cv="alo", tol=1e-14).fit(A[:, :-1], y)
    u = search.decision_function(A[:, :-1])
    P = np.exp(log_softmax(u, axis=1))
    own = [np.kron(np.outer(a, a), np.diag(p) - np.outer(p, p)) for a, p in zip(A, P, strict=True)]
    H = sum(own) + 60 * 0.02 * np.diag(np.arange(21) < 18)
    for i, a in enumerate(A):
        step = np.linalg.pinv(H - own[i], 1e-10) @ np.kron(a, P[i] - np.eye(3)[y[i]])
        u[i] += a @ step.reshape(7, 3)
    assert search.scores_.item() == pytest.approx(log_softmax(u, axis=1)[np.arange(60), y].mean())


def test_scorers_see_the_left_out_predictions():
    X, y, rows = survey()
    options = {"l2": [0.01, 1], "cv": "alo", "standardize": True}
    default, named, own = (
        SAGRegressorCV(scoring=scoring, **options).fit(X, y, **rows).scores_
        for scoring in (None, "neg_mean_squared_error", loss_scorer)
    )
    np.testing.assert_allclose(named, 2 * default)
    variance = np.cov(y - rows["offset"], fweights=rows["sample_weight"], ddof=0)
    np.testing.assert_allclose(own, 1 + named / variance)


def test_refusals():
    X, y, _ = survey()
    with pytest.raises(ValueError, match="Unknown cv 'loo'"):
        SAGRegressorCV(cv="loo").fit(X, y)
    with pytest.raises(ValueError, match="cannot honour groups"):
        SAGRegressorCV(cv="alo").fit(X, y, groups=np.arange(200) // 2)
    with pytest.raises(ValueError, match="needs a score for each row"):
        SAGRegressorCV(cv="alo", selection="1se", scoring="r2").fit(X, y)
    with pytest.raises(MemoryError, match="cv='alo' needs the inverse"):
        SAGRegressorCV(cv="alo", callback=pytest.fail).fit(
            sparse.eye_array(20_000), np.ones(20_000)
        )
