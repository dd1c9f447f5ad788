"""The automatic grids find a good penalty whatever the units of the data."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV

from sagopt.estimators import SAGRegressorCV, _grids

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 8))
Y = X @ RNG.normal(size=8) / 3 + RNG.normal(size=60)


@pytest.mark.parametrize(
    ("rows", "y"),
    [
        (X * 3.7e-5, Y),
        (sp.csr_array(X * 4.1e4), Y),
        (np.c_[X * 2.3e-3 + 1.7e3, np.full(60, 0.1)], Y),
        (X * [1e3, *[1e-3] * 7], Y),
    ],
)
def test_the_choice_is_as_good_as_that_from_a_far_wider_grid(rows, y):
    ours = SAGRegressorCV(cv=2, scoring="r2").fit(rows, y)
    dense = rows.toarray() if sp.issparse(rows) else rows
    alphas = {"alpha": 30 / 60 * np.logspace(-12, 12, 25)}
    theirs = GridSearchCV(Ridge(solver="svd"), alphas, cv=2).fit(dense, y)
    assert ours.scores_.mean(axis=0).max() > theirs.best_score_ - 0.02
    assert ours.l2s_[-1] < ours.l2_ < ours.l2s_[0]


def test_words_keep_the_grid_of_standardised_data_in_either_form():
    words = RNG.random((200, 300)) < 1 / np.arange(1, 301) ** 0.6
    rows = words / np.sqrt(words.sum(axis=1, keepdims=True))
    for form in (np.asarray, sp.csr_array):
        assert_allclose(
            _grids.auto_l2(_grids.measure_spreads(form(rows), None, None, False), True),
            np.logspace(4, -3, 15),
        )


@pytest.mark.parametrize(("name", "best"), [("l2", 1e7), ("l2", 1e-9), ("l1", 1e-7)])
def test_a_grid_grows_until_the_best_is_inside(name, best):
    def scorer(model, X, y):
        return -abs(np.log10(getattr(model, name) / best))

    search = SAGRegressorCV(cv=2, scoring=scorer, **{"l2": 0.1, name: "auto"}).fit(X, Y)
    grid = getattr(search, f"{name}s_")
    assert abs(np.log10(getattr(search, f"{name}_") / best)) <= 0.25
    assert (np.diff(grid) < 0).all() and grid[0] > best > grid[-1]
    assert_allclose(search.scores_[1].ravel(), -abs(np.log10(grid / best)))


def test_a_grid_that_would_grow_for_ever_warns_and_a_given_one_stays():
    def scorer(model, X, y):
        return -np.log(model.l2)

    with pytest.warns(UserWarning, match="l2 is at the edge of the automatic grid") as caught:
        SAGRegressorCV(cv=2, scoring=scorer).fit(X, Y)
    assert caught[0].filename == __file__
    assert SAGRegressorCV(l2=[1, 0.1], cv=2, scoring=scorer).fit(X, Y).l2s_.tolist() == [1, 0.1]
