"""glmnet's workflow: `l1_ratio`, printed paths, the one-standard-error rule, scores and plots."""

import pickle
import re

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from field_data import OwnPoisson, survey
from fit_routes import chunked
from sklearn import metrics
from sklearn.linear_model import ElasticNetCV, enet_path
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sagopt
from sagopt.estimators import (
    SAGClassifier,
    SAGClassifierCV,
    SAGRegressor,
    SAGRegressorCV,
    loss_scorer,
    plot_cv,
)

X, y, ROWS = survey()
Z = StandardScaler().fit_transform(X)


def axes():
    return matplotlib.figure.Figure().subplots()


def test_l1_ratio_gives_the_path_of_the_elastic_net():
    options = {"l1": "auto", "l1_ratio": 0.3, "fit_intercept": True, "tol": 1e-12}
    path = sagopt.minimize_path(X, y, "squared", standardize=True, **options)
    alphas, coefs, _ = enet_path(Z, y - y.mean(), l1_ratio=0.3, eps=1e-4, tol=1e-12)
    np.testing.assert_allclose([path.l1s, path.l2s], np.outer([0.3, 0.7], alphas), rtol=1e-7)
    np.testing.assert_allclose(path.coefs * X.std(axis=0), coefs.T, atol=1e-5)
    np.testing.assert_allclose(path.intercepts, y.mean() - path.coefs @ X.mean(axis=0))


def test_a_search_with_l1_ratio_scores_as_elastic_net_cv_does():
    ours = SAGRegressorCV(l1="auto", l1_ratio=0.3, tol=1e-12).fit(Z, y)
    theirs = ElasticNetCV(l1_ratio=0.3, alphas=ours.l1s_ / 0.3, tol=1e-12).fit(Z, y)
    np.testing.assert_allclose(-2 * ours.scores_[:, 0].T, theirs.mse_path_, rtol=1e-5)
    assert [ours.l1_, ours.l2_] == pytest.approx([0.3 * theirs.alpha_, 0.7 * theirs.alpha_])


@pytest.mark.parametrize(
    "options",
    [{"l1_ratio": 0}, {"l1_ratio": 1.1}, {"l1_ratio": [0.5]}, {"l2": 0.1}, {"l1": 0.0}],
)
def test_l1_ratio_is_refused_where_it_means_nothing(options):
    options = {"l1": "auto", "l1_ratio": 0.5} | options
    with pytest.raises((TypeError, ValueError), match="l1_ratio"):
        sagopt.minimize_path(X, y, "squared", **options)
    with pytest.raises((TypeError, ValueError), match="l1_ratio"):
        SAGRegressorCV(**options).fit(X, y)


@pytest.mark.parametrize("loss", ["poisson", OwnPoisson()], ids=["built in", "own"])
def test_a_path_prints_the_share_of_the_deviance_explained(loss):
    X, y, rows = survey("poisson")
    options = {"l2": 0, "penalty_factor": [0, 1, 1, 1, 1, 1], "fit_intercept": True, **rows}
    path = sagopt.minimize_path(X, y, loss, l1=[1e3, 0], **options)
    family, data = (
        sm.families.Poisson(),
        {"offset": rows["offset"], "freq_weights": rows["sample_weight"]},
    )
    null, first, full = (
        sm.GLM(y, np.c_[np.ones(200), X[:, :p]], family, **data).fit().deviance for p in (0, 1, 6)
    )
    assert [one.explained for one in path] == pytest.approx([1 - first / null, 1 - full / null])
    lines = repr(pickle.loads(pickle.dumps(path))[:2]).splitlines()
    assert len(lines) == 3 and lines[2].split()[3:5] == ["6", f"{1 - full / null:.2%}"]
    assert isinstance(path, list) and isinstance(path[1:], sagopt.Path)


def test_l1_ratio_and_the_share_explained_on_dask(monkeypatch):
    options = {"l1": [0.1, 0.01], "l1_ratio": 0.5, "fit_intercept": True, **ROWS}
    expected = sagopt.minimize_path(Z, y, "squared", **options)
    monkeypatch.setattr(sagopt, "minimize", sagopt.minimize_path)
    path = chunked(Z, y, "squared", **options)
    np.testing.assert_allclose(path.coefs, expected.coefs, atol=1e-4)
    assert path[1].explained == pytest.approx(expected[1].explained)


def test_lines_are_labelled_by_name_as_text():
    frame = pd.DataFrame(Z[:, [3, 0, 1, 2]], columns=["unused", "_age", "$ per $^", "year"])
    path = sagopt.minimize_path(frame, y, "squared", l1=[0.3, 0.08], fit_intercept=True)
    ax = sagopt.plot_path(path, axes())
    ax.figure.draw_without_rendering()
    shown = [text.get_text().strip("\u200b") for text in ax.get_legend().get_texts()]
    assert shown == ["_age", r"\$ per \$^", "year"]
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), path.coefs[::-1, 3])


@pytest.mark.parametrize("grid", [{"l2": "auto"}, {"l2": 0, "l1": "auto"}])
def test_one_standard_error_is_chosen_and_drawn(grid):
    search = SAGRegressorCV(selection="1se", **grid).fit(Z, y)
    name = "l1" if "l1" in grid else "l2"
    scores, penalties = search.scores_.reshape(5, -1), getattr(search, f"{name}s_")
    means, errors = scores.mean(axis=0), scores.std(axis=0, ddof=1) / 5**0.5
    best = means.argmax()
    chosen = penalties[means >= means[best] - errors[best]].max()
    assert getattr(search, f"{name}_") == chosen > penalties[best]
    ax = plot_cv(search, axes())
    ends = np.array(ax.containers[0][2][0].get_segments())[::-1, :, 1]
    np.testing.assert_allclose(ends, np.c_[means - errors, means + errors])
    assert [line.get_xdata()[0] for line in ax.lines[-2:]] == [penalties[best], chosen]
    with pytest.raises(ValueError, match="Unknown selection"):
        search.set_params(selection="max").fit(Z, y)


def test_loss_scorer_is_scikit_learns_d2():
    weights = ROWS["sample_weight"]
    for loss, metric in [
        ("squared", metrics.r2_score),
        ("poisson", lambda *a, **k: metrics.d2_tweedie_score(*a, power=1, **k)),
        ("gamma", lambda *a, **k: metrics.d2_tweedie_score(*a, power=2, **k)),
        ("logistic", metrics.d2_log_loss_score),
        ("multinomial", metrics.d2_log_loss_score),
    ]:
        X, y, _ = survey(loss)
        is_class = metric is metrics.d2_log_loss_score
        model = (SAGClassifier if is_class else SAGRegressor)(loss).fit(X[:100], y[:100])
        predicted = model.predict_proba(X) if is_class else model.predict(X)
        assert loss_scorer(model, X, y, weights) == pytest.approx(
            metric(y, predicted, sample_weight=weights)
        )


def test_loss_scorer_takes_pipelines_offsets_and_a_users_loss():
    X, y, rows = survey("poisson")
    X = np.c_[X, rows["offset"]]
    own, built_in = (
        cross_val_score(
            make_pipeline("passthrough", SAGRegressor(loss, offset_column=6)),
            X,
            y,
            scoring=loss_scorer,
        )
        for loss in (OwnPoisson(), "poisson")
    )
    np.testing.assert_allclose(own, built_in, atol=1e-4)
    mean = SAGRegressor("poisson", offset_column=6).fit(X[:40], y[:40]).predict(X[40:])
    null = np.exp(X[40:, 6]) * y[40:].sum() / np.exp(X[40:, 6]).sum()
    expected = 1 - metrics.mean_poisson_deviance(y[40:], mean) / metrics.mean_poisson_deviance(
        y[40:], null
    )
    model = SAGRegressor("poisson", offset_column=6).fit(X[:40], y[:40])
    assert loss_scorer(model, X[40:], y[40:]) == pytest.approx(expected)
    with pytest.raises(ValueError, match="label 7"):
        loss_scorer(SAGClassifier().fit(X, y > 1), X[:2], [True, 7])


LABELS = np.digitize(y, [100, 101])
WATCHED = {
    "a fit": lambda: sagopt.minimize(Z, LABELS > 0, progress=True),
    "a path": lambda: sagopt.minimize_path(Z, y, "squared", l1="auto", progress=True),
    "a search": lambda: SAGClassifierCV(l1=[0, 0.1], cv=2, progress=True).fit(Z, LABELS),
    "one against the rest": lambda: SAGClassifier("squared_hinge", progress=True).fit(Z, LABELS),
    "targets": lambda: SAGRegressor("huber", progress=True).fit(Z, np.c_[y, y]),
}


@pytest.mark.parametrize("work", WATCHED)
def test_there_is_one_progress_bar_and_it_finishes(work, capsys):
    WATCHED[work]()
    (bar,) = capsys.readouterr().err.rstrip("\n").split("\n")
    assert re.search(r"100%.*\| (\d+)/\1 ", bar.rpartition("\r")[2])
