"""A fit in chunks gives what the same fit gives in memory."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from chunked_problems import FORMS, N, chunked, full_case, plain_case
from loss_formulas import FORMULAS, REGISTERED
from scipy.optimize import brentq
from scipy.special import expit

import sagopt
from sagopt import ConvergenceWarning, Status


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize("make", [plain_case, full_case])
@pytest.mark.parametrize("loss", [*REGISTERED, "wide_huber", "user_bare"])
def test_every_loss(loss, make, method):
    case = make(loss, **FORMS[method])
    result = case.on_dask()
    case.assert_solved(result)
    assert result.method == method


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial", "user"])
def test_an_intercept_without_offsets(loss, method):
    case = full_case(loss, **FORMS[method]).but(offset=None, l1=0.0)
    case.assert_solved(case.on_dask())


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_l1_alone_has_a_gap_and_exact_zeros(loss, method):
    case = full_case(loss, **FORMS[method]).but(l2=0.0, l1=0.08)
    result = case.on_dask()
    case.assert_solved(result)
    np.testing.assert_array_equal(result.x != 0, case.in_memory().x != 0)
    assert 0 < np.count_nonzero(result.x) < result.x.size


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial"])
def test_penalty_factors_and_bounds(loss, method):
    case = full_case(loss, **FORMS[method])
    factors = np.resize([1, 0.3, 7], case.X.shape[1]) * (np.arange(case.X.shape[1]) != 1)
    options = {"penalty_factor": factors, "bounds": (-0.02, 0.13)}
    there, here = case.on_dask(**options), case.in_memory(**options, tol=1e-12)
    assert there.success and there.method == method
    assert -1e-12 <= there.fun - here.fun <= there.gap + 1e-12
    assert there.x.min() == -0.02 and there.x.max() <= 0.13


@pytest.mark.parametrize("method", FORMS)
def test_the_gap_of_an_unfinished_fit_is_the_documented_bound(method):
    case = full_case(**FORMS[method]).but(l1=0.0)
    with pytest.warns(ConvergenceWarning, match="max_passes=1"):
        result = case.on_dask(max_passes=1)
    shares = case.sample_weight / case.sample_weight.sum()

    def slopes(b):
        return -shares * case.y * expit(-case.y * (case.X @ result.x + b + case.offset))

    b = brentq(lambda b: slopes(b).sum(), -50, 50, xtol=1e-14)
    gradient = case.X.T @ slopes(b) + case.l2 * result.x
    assert result.intercept == pytest.approx(b)
    assert result.gap == pytest.approx(gradient @ gradient / (2 * case.l2))
    assert result.status == Status.MAX_PASSES


def test_the_default_penalty_is_one_over_the_total_weight():
    case = full_case()
    case.but(l2=1 / case.sample_weight.sum()).assert_solved(case.on_dask(l2=None))


def test_no_penalty_gives_least_squares():
    case = plain_case("squared").but(l2=0.0)
    result = case.on_dask()
    assert result.success and result.gap < 1e-12
    np.testing.assert_allclose(result.x, np.linalg.lstsq(case.X, case.y, rcond=None)[0], atol=1e-9)


def test_classes_are_separable_only_if_they_are_in_every_chunk():
    case = plain_case().but(l2=0.0)
    case.X[:, 0] = case.y
    with pytest.warns(ConvergenceWarning, match="No minimiser"):
        assert case.on_dask().status == Status.NO_MINIMIZER
    case.X[-12:, 0] *= -1
    result = case.on_dask()
    assert result.success
    np.testing.assert_allclose(result.x, case.in_memory().x, atol=1e-5)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_nearly_constant_column_does_not_spoil_the_intercept(sparse):
    case = plain_case().but(fit_intercept=True)
    moved = case.X + np.eye(6)[1] * 1e6
    result = case.but(X=sp.csr_array(moved) if sparse else moved).on_dask()
    assert result.success and result.nit < 10
    np.testing.assert_allclose(result.x, case.in_memory().x, atol=1e-3)


def test_many_classes_on_long_chunks_avoid_a_curvature_for_each_pair():
    y = np.arange(8000) % 100
    X = np.random.default_rng(0).normal(size=(8000, 2))
    result = sagopt.minimize(da.from_array(X), y, "multinomial", l2=1.0)
    assert result.success and result.method == "l-bfgs"


def frame(X):
    return dd.from_pandas(pd.DataFrame(X, columns=list("abcdef")), npartitions=4)


def unknown_lengths(values):
    padded = da.concatenate([da.from_array(values[:7]), da.from_array(values, chunks=35)])
    return padded[da.arange(N + 7, chunks=padded.chunks[:1]) >= 7]


MATRICES = {
    "one chunk": da.from_array,
    "more chunks than one task combines": lambda X: da.from_array(X, chunks=(7, -1)),
    "split columns": lambda X: da.from_array(X, chunks=(50, 4)),
    "transposed": lambda X: da.from_array(X.T.copy(), chunks=(-1, 50)).T,
    "float32": lambda X: chunked(X.astype(np.float32)),
    "integers": lambda X: chunked(X.astype(np.int16)),
    "csr_matrix": lambda X: chunked(X).map_blocks(sp.csr_matrix),
    "csc_array": lambda X: chunked(X).map_blocks(sp.csc_array),
    "coo_array": lambda X: chunked(X).map_blocks(sp.coo_array),
    "sparse split columns": lambda X: da.from_array(X, chunks=(50, 4)).map_blocks(sp.csr_matrix),
    "some chunks sparse": lambda X: chunked(X).map_blocks(
        lambda block: sp.csr_array(block) if len(block) == 50 else block, meta=X[:0]
    ),
    "unknown lengths": unknown_lengths,
    "frame": frame,
    "frame of mixed types": lambda X: frame(X).astype({"a": "int8", "b": "Int64", "c": "float32"}),
    "frame's values": lambda X: frame(X).values,
}


@pytest.mark.parametrize("form", MATRICES)
def test_forms_of_the_matrix(form):
    case = full_case()
    case = case.but(X=np.round(2 * case.X))
    case.assert_solved(case.on_dask(X=MATRICES[form](case.X)))


VECTORS = {
    "same chunks": chunked,
    "other chunks": lambda values: chunked(values, (13, 0, 80, 27)),
    "column": lambda values: chunked(values[:, None], (60, 60)),
    "unknown lengths": unknown_lengths,
    "series": lambda values: dd.from_pandas(pd.Series(values), npartitions=5),
    "pandas": lambda values: pd.Series(values, index=np.arange(N)[::-1]),
    "list": list,
}


@pytest.mark.parametrize("form", VECTORS)
def test_forms_of_the_vectors(form):
    case = full_case("squared")
    given = {name: VECTORS[form](getattr(case, name)) for name in ("y", "sample_weight", "offset")}
    case.assert_solved(case.on_dask(**given))


def test_a_filtered_frame_with_text_labels():
    case = plain_case("multinomial").but(fit_intercept=True)
    names = np.array(["ant", "beetle", "cicada"])
    table = pd.DataFrame(case.X, columns=list("abcdef")).assign(label=names[case.y.astype(int)])
    table = dd.from_pandas(
        pd.concat([table.assign(a=np.nan), table], ignore_index=True), 5
    ).dropna()
    result = case.on_dask(X=table.drop(columns="label"), y=table.label)
    assert result.classes.tolist() == names.tolist()
    np.testing.assert_allclose(result.x, case.in_memory().x, atol=1e-3)


def test_a_label_with_no_weight_is_not_a_class():
    case = full_case()
    case.assert_solved(case.on_dask(y=np.where(case.sample_weight > 0, case.y, 7.0)))


def test_threads_do_not_change_the_answer():
    case = full_case()
    with dask.config.set(scheduler="threads"):
        threaded = case.on_dask(n_threads=2)
    np.testing.assert_array_equal(threaded.x, case.on_dask().x)


def test_a_loss_that_cannot_be_pickled_works_without_a_cluster():
    class Local(type(FORMULAS["user"].loss)):
        def __reduce__(self):
            raise TypeError("not this one")

    case = plain_case("user")
    case.assert_solved(case.on_dask(loss=Local()))
