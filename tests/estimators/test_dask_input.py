"""Dask input gives the model that memory gives, and X is only ever seen a chunk at a time."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from dask.callbacks import Callback
from known_optima import sample
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from sagopt.estimators import SAGClassifier, SAGClassifierCV, SAGRegressor, SAGRegressorCV, _grids

X, CODES = sample("multinomial", p=7)
X, CODES = X[CODES.argsort()], np.sort(CODES)  # so that no chunk has every class
LABELS = np.array(["low", "mid", "high"])[CODES]
WEIGHTS, OFFSET = np.linspace(0.5, 2, len(X)), np.sin(np.arange(len(X)))
CHUNKS = (25, 0, 35)


@pytest.fixture(autouse=True)
def rows_stay_in_their_chunks():
    """Fail if a task joins chunks of X, or if a computation hands rows of X to the caller."""

    def rows_in(value):
        if isinstance(value, list | tuple):
            return max(map(rows_in, value), default=0)
        return value.shape[0] if getattr(value, "shape", ())[1:] == X.shape[1:] else 0

    def scheduler(graph, keys, **options):
        results = dask.get(graph, keys, **options)
        assert rows_in(results) <= X.shape[1] + 1  # a Hessian, at most
        return results

    def after_task(key, result, *rest):
        assert rows_in(result) <= max(CHUNKS)

    with dask.config.set(scheduler=scheduler), Callback(posttask=after_task):
        yield


def chunked(form=np.asarray, rows=X):
    return da.from_array(rows, (CHUNKS, -1)).map_blocks(form)


def test_the_guard_notices_a_gathered_x():
    with pytest.raises(AssertionError):
        np.asarray(chunked())


@pytest.mark.parametrize(
    ("loss", "form"), [("logistic", sp.csr_array), ("squared_hinge", np.asarray)]
)
def test_a_classifier_fits_and_predicts_lazily(loss, form):
    here = SAGClassifier(loss, class_weight="balanced", tol=1e-13).fit(X, LABELS, WEIGHTS)
    labels, weights = da.from_array(LABELS, 40), da.from_array(WEIGHTS, 31)
    there = clone(here).fit(chunked(form), labels, weights)
    assert_allclose(there.coef_, here.coef_, atol=1e-5)
    predicted = there.predict(chunked(form))
    assert isinstance(predicted, da.Array)
    assert_array_equal(predicted, here.predict(X))
    assert there.score(chunked(form), labels, weights) == here.score(X, LABELS, WEIGHTS)
    if loss == "logistic":
        assert_allclose(there.predict_proba(chunked(form)), here.predict_proba(X), atol=1e-5)


def test_a_data_frame_gives_its_labels_weights_offsets_and_feature_names():
    names = list("abcdefg")
    table = pd.DataFrame(X, columns=names).assign(n=CODES, w=WEIGHTS, o=OFFSET)
    table["y"] = pd.Categorical(np.where(CODES, "yes", "no"))
    frame = dd.from_pandas(table, npartitions=2)
    for here, y in (SAGRegressor("poisson"), "n"), (SAGClassifier(), "y"):
        here.set_params(tol=1e-13).fit(table[names], table[y], table.w, table.o)
        there = clone(here).fit(frame[names], frame[y], frame.w, frame.o)
        assert there.feature_names_in_.tolist() == names
        assert_allclose(there.coef_, here.coef_, atol=1e-5)
        score = there.score(frame[names], frame[y], offset=frame.o)
        assert score == pytest.approx(here.score(table[names], table[y], offset=table.o), abs=1e-5)
    with pytest.raises(ValueError, match="same order"):
        there.predict(frame[names[::-1]])


@pytest.mark.parametrize(
    ("model", "y", "weights", "form"),
    [
        (SAGRegressorCV(l2=[0.01, 1.0]), np.c_[CODES, OFFSET], WEIGHTS, sp.coo_array),
        (SAGClassifierCV(l2=[0.01, 1.0], scoring="neg_log_loss"), CODES > 0, 2.0, np.asarray),
    ],
)
def test_cross_validation_scores_the_same_folds(model, y, weights, form):
    here = clone(model).set_params(cv=2, tol=1e-13).fit(X, y, weights)
    there = clone(here).fit(chunked(form), da.from_array(y, 40), weights)
    assert_allclose(there.scores_, here.scores_, atol=1e-5)
    assert_allclose(there.coef_, here.coef_, atol=1e-5)
    with pytest.raises(ValueError, match="n_jobs"):
        there.set_params(n_jobs=2).fit(chunked(form), y)


def test_the_columns_of_a_reordered_frame_stay_paired_or_are_refused():
    names = ["chunks", *"bcdefg"]
    table = pd.DataFrame(X, columns=names).assign(y=pd.array(CODES > 0, "boolean"), w=WEIGHTS)
    frame = dd.from_pandas(table, npartitions=2).map_partitions(lambda part: part.sample(frac=1))
    here = SAGClassifier(class_weight="balanced", tol=1e-13).fit(table[names], table.y, table.w)
    there = clone(here).fit(frame[names], frame.y, frame.w)
    assert_allclose(there.coef_, here.coef_, atol=1e-5)
    score = there.score(frame[names], frame.y, frame.w)
    assert score == pytest.approx(here.score(table[names], table.y, table.w))
    with pytest.raises(ValueError, match="changed between two readings"):
        SAGClassifierCV(l2=[1, 0.1], cv=2).fit(frame[names], frame.y, frame.w)


def test_a_frame_s_bad_column_is_named():
    table = pd.DataFrame({"a": OFFSET, "b": WEIGHTS})
    model = SAGRegressor().fit(table, CODES)
    for spoiled in pd.date_range("2020", periods=60), np.where(CODES == 2, np.nan, 0.1):
        frame = dd.from_pandas(table.assign(b=spoiled), npartitions=2)
        with pytest.raises((TypeError, ValueError), match=r"column 1 \('b'\)"):
            SAGRegressor().fit(frame, CODES)
        with pytest.raises((TypeError, ValueError), match=r"column 1 \('b'\)"):
            model.predict(frame).compute()


def test_the_automatic_grid_is_that_of_the_same_data_in_memory():
    scaled = X * 370 + np.arange(60)[:, None] * 100  # most of the spread is between the chunks
    here = SAGRegressorCV(cv=2).fit(scaled, OFFSET, WEIGHTS)
    assert_allclose(
        _grids.auto_l2(_grids.measure_spreads(chunked(rows=scaled), WEIGHTS, None, False), True)[
            -1
        ],
        1e3,
    )
    assert here.l2s_[-1] * WEIGHTS.sum() == pytest.approx(1e3)


def test_a_bad_value_is_reported_by_its_row_in_the_whole():
    spoiled = X.copy()
    spoiled[47, 2] = np.nan
    with pytest.raises(ValueError, match="row 47"):
        SAGRegressor().fit(chunked(rows=spoiled), CODES)
    with pytest.raises(ValueError, match="row 47"):
        SAGRegressor().fit(X, CODES).predict(chunked(rows=spoiled)).compute()
    with pytest.raises(ValueError, match="row 47"):
        SAGClassifier().fit(chunked(), da.from_array(0 * spoiled[:, 2] + CODES, 20))
