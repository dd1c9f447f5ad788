"""Folds count by their weight, and the automatic L1 grid leaves out no column that matters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

from sagopt.estimators import SAGRegressorCV


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_choice_minimises_the_pooled_held_out_loss(scoring, weighted):
    rng, rows, grid = np.random.default_rng(2), np.arange(60), np.logspace(2, -2, 9)
    X = rng.normal(3.3, 1, size=(60, 4))
    y = X @ [1, -1, 0.5, 0] + rng.normal(size=60)
    y[:2] = y.mean() - (y[:2] - y.mean()) * 2  # the first fold wants the strongest penalty
    X[:2] = 3.3 + 2 * (X[:2] - 3.3)
    held = np.split(rows, [2, 30])
    weights = np.where(rows < 2, 0.01, 1.7) if weighted else np.ones(60)
    folds = [(np.delete(rows, test), test) for test in held]

    def errors(l2):
        for train, test in folds:
            model = Ridge(l2 * weights[train].sum()).fit(X[train], y[train], weights[train])
            yield weights[test] @ (model.predict(X[test]) - y[test]) ** 2

    right = min(grid, key=lambda l2: sum(errors(l2)))
    search = SAGRegressorCV(l2=grid, cv=folds, scoring=scoring)
    search.fit(X, y, sample_weight=weights if weighted else None)
    assert search.l2_ == right != grid[search.scores_.mean(axis=0).argmax()]


@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
def test_a_fold_that_trains_on_zeros_has_no_say(loss):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    y = rng.poisson(np.exp(1.5 * X[:, 0] - 1.3))
    usual, empty = list(KFold(3).split(X)), (np.flatnonzero(y == 0)[:50], np.arange(150, 200))
    search = SAGRegressorCV(loss, l2=[100, 1, 0.01], cv=[*usual, empty]).fit(X, y)
    assert search.l2_ == SAGRegressorCV(loss, l2=[100, 1, 0.01], cv=usual).fit(X, y).l2_ == 0.01
    assert np.isnan(search.scores_[-1]).all() and np.isfinite(search.scores_[:-1]).all()


@pytest.mark.parametrize(
    ("first", "units", "factors"),
    [
        (100, 1, [0.01, 1, 1, 30, 30]),
        (1, [3.7e5, 1, 0.013, 1, 1], None),
        (1, [1e3, 1, 1, 1, 1], [1e-3, 1, 7, 0, 1]),
        (2e4, 1, None),
    ],
    ids=["adaptive", "units", "both", "one huge effect"],
)
def test_the_automatic_l1_grid_reaches_every_clear_effect(first, units, factors):
    rng = np.random.default_rng(0)
    X = rng.normal(2.1, 1, size=(300, 5))
    y = X @ [first, 1, -1, 0, 0] + rng.normal(size=300)
    model = SAGRegressorCV(l2=0, l1="auto", penalty_factor=factors, cv=3).fit(X * units, y)
    assert_allclose((model.coef_ * units)[:3], [first, 1, -1], atol=0.2)
