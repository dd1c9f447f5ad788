"""Data in any ordinary form gives the answer of the clean form, and is left as it was."""

import pickle
import subprocess
import sys
import tracemalloc
import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from known_optima import METHODS, Known, dense_and_sparse, every_method, sample
from numpy.testing import assert_allclose, assert_array_equal
from pytest import importorskip

from sagopt import minimize, minimize_path

X, y = sample(n=40)
KNOWN = Known(X, y, "logistic", 0.5, True)
OPTIONS = {"l2": 0.5, "fit_intercept": True, "tol": 1e-12, "rng": 0}


def assert_same(X, y=y, known=KNOWN, **options):
    """Every method finds the known optimum, and changes nothing it was given."""
    before = snapshot(X, y, *options.values())
    for method in METHODS:
        result = minimize(X, y, known.loss, method=method, **OPTIONS | options)
        assert result.success
        assert_allclose([*result.x, result.intercept], [*known.x, known.intercept], atol=2e-6)
    assert snapshot(X, y, *options.values()) == before
    return result


def snapshot(*values):
    """pandas pickles its caches too, so its objects are compared by what they show."""
    return [v.to_string() if hasattr(v, "iloc") else pickle.dumps(v) for v in values]


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


def as_matrix(array):
    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        return np.matrix(array)


DENSE = {
    "lists": lambda A: A.tolist(),
    "tuples of integers": lambda A: tuple(map(tuple, A.astype(int).tolist())),
    "a list of arrays": list,
    "a list of masked arrays": lambda A: list(np.ma.array(A, mask=False)),
    "objects": lambda A: A.astype(object),
    "decimals": lambda A: [list(map(Decimal, row)) for row in A],
    "fractions": lambda A: [list(map(Fraction, row)) for row in A],
    **{
        dtype: lambda A, dtype=dtype: A.astype(dtype)
        for dtype in ["int8", "int16", "int32", "int64", "float16", "float32", "longdouble"]
    },
    **{f"big-endian {t}": lambda A, t=t: A.astype(">" + t) for t in ["f8", "f4", "i4"]},
    "Fortran order": np.asfortranarray,
    "Fortran float32": lambda A: np.asfortranarray(A, np.float32),
    "strided": lambda A: np.repeat(np.repeat(A, 2, 0), 3, 1)[::2, ::3],
    "some columns of more": lambda A: np.hstack([A, A])[:, :4],
    "reversed": lambda A: A[::-1, ::-1].copy()[::-1, ::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    "np.matrix": as_matrix,
    "masked nowhere": lambda A: np.ma.array(A, mask=False),
}


@pytest.mark.parametrize("form", DENSE)
def test_dense_forms_give_the_same_answer(form):
    assert_same(DENSE[form](X))


@dense_and_sparse
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.uint64])
def test_booleans_and_unsigned_integers_give_the_same_answer(form, dtype):
    assert_same(form((X > 0).astype(dtype)), known=Known(X > 0, y, "logistic", 0.5, True))


def test_integers_too_long_for_float32_keep_their_digits():
    long = np.array([[2**24 + 1]], np.int32)
    assert minimize(long, [2**24 + 1], "squared", l2=0).x == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_read_only_memory_map_gives_the_same_answer(tmp_path, order):
    for name, array in {"X": X, "y": y}.items():
        np.save(tmp_path / name, np.array(array, order=order))
    assert_same(*(np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in "Xy"))


def test_a_conversion_in_many_slices_and_threads_loses_no_row():
    A, b = sample("squared", n=70_001, p=64)
    options = {"loss": "squared", "n_threads": 3}
    converted = minimize(np.asfortranarray(A, np.int8), b, **options, rng=0)
    assert_array_equal(converted.x, minimize(A.astype(np.float32), b, **options, rng=0).x)


def sparse_type(dtype=float, fill=0):
    return importorskip("pandas").SparseDtype(dtype, fill)


MIXED = ["float32", "int8", "float64", "int64"]
PANDAS = {
    "floats": lambda frame: frame,
    "integers": lambda frame: frame.astype(int),
    "mixed": lambda frame: frame.astype(dict(enumerate(MIXED))),
    "nullable": lambda frame: frame.astype("Float64"),
    "nullable mixed": lambda frame: frame.astype(dict(enumerate(map(str.title, MIXED)))),
    "Arrow": lambda frame: importorskip("pyarrow") and frame.astype("double[pyarrow]"),
    "objects": lambda frame: frame.astype(object),
    "categories": lambda frame: frame.astype("category"),
    "sparse": lambda frame: frame.astype(sparse_type()),
    "sparse mixed": lambda frame: frame.astype(dict(enumerate(map(sparse_type, MIXED)))),
    "mostly sparse": lambda frame: frame.astype(dict.fromkeys([0, 1, 3], sparse_type())),
    "one sparse": lambda frame: frame.astype({2: sparse_type()}),
    "sparse about NaN": lambda frame: frame.astype(sparse_type(fill=np.nan)),
    "sparse about 1": lambda frame: frame.astype(sparse_type(fill=1)),
    "repeated names": lambda frame: frame.astype({0: int}).set_axis(list("aabb"), axis=1),
    "awkward names": lambda frame: frame.set_axis(["collect", "_mask", "dtype", "a"], axis=1),
    "shuffled index": lambda frame: frame.astype({0: int}).set_axis(np.arange(40) * 7 % 40),
}


@pytest.mark.parametrize("form", PANDAS)
def test_pandas_frames_give_the_same_answer(form):
    assert_same(PANDAS[form](importorskip("pandas").DataFrame(X)))


@pytest.mark.parametrize("types", [["Float64"] * 4, ["Float32"] * 4, list(map(str.title, MIXED))])
def test_polars_frames_give_the_same_answer(types):
    pl = importorskip("polars")
    columns = [pl.Series(f"c{j}", X[:, j]).cast(getattr(pl, t)) for j, t in enumerate(types)]
    assert_same(pl.DataFrame(columns), pl.Series(np.where(y > 0, "yes", "no")))


def test_an_arrow_table_gives_the_same_answer():
    pa = importorskip("pyarrow")
    assert_same(pa.table({t: X[:, j].astype(t) for j, t in enumerate(MIXED)}), pa.array(y))


def test_frame_libraries_are_not_imported():
    code = "import sys, sagopt; sagopt.minimize([[1], [2]], [0, 1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "sagopt" in modules
    assert not {"pandas", "polars", "pyarrow", "sklearn", "dask", "numba"} & set(modules)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
def test_sparse_formats_give_the_dense_answer(layout, kind):
    for dtype in (np.float64, np.float32, np.int8):
        assert_same(getattr(sp, f"{layout}_{kind}")(X.astype(dtype)))


def with_arrays(S, **changes):
    for name, change in changes.items():
        setattr(S, name, change(getattr(S, name)))
    return S


def unsorted(S):
    for first, last in zip(S.indptr, S.indptr[1:], strict=False):
        S.data[first:last] = S.data[first:last][::-1]
        S.indices[first:last] = S.indices[first:last][::-1]
    return S


def duplicated(S):
    """Each entry as two that sum to it. The flags still say that there are no duplicates."""
    S.has_canonical_format = True
    return with_arrays(
        S,
        data=lambda data: np.column_stack([data + 3, 0 * data - 3]).ravel(),
        indices=lambda indices: np.repeat(indices, 2),
        indptr=lambda starts: 2 * starts,
    )


def stored_zeros(S):
    full = type(S)(X + 10)
    full.data -= 10
    return full


def every_array(change):
    return lambda S: with_arrays(S, data=change, indices=change, indptr=change)


UNTIDY = {
    "int64": lambda S: with_arrays(S, indices=np.int64, indptr=np.int64),
    "int64 indices only": lambda S: with_arrays(S, indices=np.int64),
    "int64 indptr only": lambda S: with_arrays(S, indptr=np.int64),
    "unsigned": lambda S: with_arrays(S, indices=np.uint8, indptr=np.uint64),
    "float16": lambda S: with_arrays(S, data=np.float16),
    "unsorted": unsorted,
    "unsorted under a stale flag": lambda S: S.has_canonical_format and unsorted(S),
    "duplicates under a stale flag": duplicated,
    "unsorted duplicates": lambda S: unsorted(duplicated(S)),
    "float32 duplicates": lambda S: duplicated(S.astype(np.float32)),
    "stored zeros": stored_zeros,
    "spare room": lambda S: with_arrays(
        S, data=lambda a: np.append(a, np.nan), indices=lambda a: np.append(a, -1)
    ),
    "read-only": every_array(read_only),
    "read-only duplicates": lambda S: every_array(read_only)(duplicated(S)),
    "strided": every_array(lambda a: np.repeat(a, 2)[::2]),
    "unaligned": every_array(unaligned),
    "big-endian": every_array(lambda a: a.astype(a.dtype.newbyteorder(">"))),
}


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize("form", UNTIDY)
def test_untidy_sparse_arrays_give_the_dense_answer(kind, form):
    assert_same(UNTIDY[form](kind(X)))


def test_blocks_and_repeated_coordinates_give_the_dense_answer():
    assert_same(sp.bsr_array(X, blocksize=(4, 2)))
    rows, columns = np.tile(np.nonzero(X), 2)
    assert_same(sp.coo_array((X[rows, columns] / 2, (rows, columns)), X.shape))


@pytest.mark.parametrize(("entry", "total"), [(np.int8(100), 200), (np.True_, 1)])
def test_duplicates_do_not_wrap_around_and_booleans_stay_booleans(entry, total):
    data = np.array([entry, entry])
    for S in (
        sp.coo_array((data, ([0, 0], [0, 0]))),
        sp.csr_array((data, [0, 0], [0, 2])),
        sp.csc_array((data, [0, 0], [0, 2])),
    ):
        assert minimize(S, [total], "squared", l2=0).x == pytest.approx(1)


@every_method
def test_a_million_mostly_empty_columns_keep_their_places(method):
    S, places = sp.csr_array(X), np.array([3, 70_000, 500_000, 999_999])
    wide = sp.csr_array((S.data, places[S.indices], S.indptr), (40, 10**6))
    result = minimize(wide, y, method=method, x0=np.ones(10**6), **OPTIONS)
    assert_array_equal(np.flatnonzero(np.abs(result.x) > 1e-5), places)
    assert_allclose(result.x[places], KNOWN.x, atol=2e-6)


LABELS = [(0, 1), (1, 2), (-2, -1), (0.25, 0.5), (False, True), ("no", "yes"), (b"a", b"b")]
LABELS += [(2**70, 2**70 + 1), (np.uint8(0), np.uint8(255)), ("10", "9")]
LABELS += [(np.datetime64("2020"), np.datetime64("2021"))]


@dense_and_sparse
@pytest.mark.parametrize("labels", LABELS, ids=str)
def test_the_later_of_any_two_labels_is_positive(form, labels):
    given = [labels[int(target > 0)] for target in y]
    for targets in (given, np.array(given)):
        assert list(assert_same(form(X), targets).classes) == list(labels)


def series(values, dtype=None):
    pd = importorskip("pandas")
    return pd.Series(values, index=np.arange(len(values)) * 7 % len(values), dtype=dtype)


VECTORS = {
    "column": lambda v: v[:, None],
    "list": lambda v: v.tolist(),
    "list of lists": lambda v: v[:, None].tolist(),
    "np.matrix": lambda v: as_matrix(v).T,
    "strided": lambda v: np.repeat(v, 2)[::2],
    "reversed": lambda v: v[::-1].copy()[::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    **{t: lambda v, t=t: v.astype(t) for t in ["int8", "float16", "float32", ">f8", "object"]},
    "Series": series,
    **{t: lambda v, t=t: series(v, t) for t in ["Int64", "Float32", "category", "Sparse[int]"]},
    "one-column frame": lambda v: series(v, "Int64").to_frame(),
    "Polars": lambda v: importorskip("polars").Series(v),
}
COUNTS, SHIFTS = np.arange(40.0) % 3 + 1, np.arange(40.0) % 2
WEIGHTED = {loss: Known(X, y, loss, 0.5, True, COUNTS, SHIFTS) for loss in ("logistic", "squared")}


@pytest.mark.parametrize("loss", WEIGHTED)
@pytest.mark.parametrize("form", VECTORS)
def test_targets_weights_and_offsets_are_taken_by_position_in_any_form(form, loss):
    targets, weights, offset = map(VECTORS[form], (y, COUNTS, SHIFTS))
    assert_same(X, targets, WEIGHTED[loss], sample_weight=weights, offset=offset)


@pytest.mark.parametrize("dtype", ["object", "string", "category", "boolean"])
def test_pandas_labels_give_the_same_answer(dtype):
    assert_same(X, series(y > 0 if dtype == "boolean" else np.where(y > 0, "b", "a"), dtype))


@dense_and_sparse
@pytest.mark.parametrize("loss", ["logistic", "squared", "poisson"])
def test_whole_weights_repeat_rows_and_zero_leaves_one_out(form, loss):
    A, b = sample(loss, n=40)
    counts = np.arange(40) % 4
    repeated = Known(np.repeat(A, counts, 0), np.repeat(b, counts), loss, 0.5, True)
    A[0], b[4] = 1e6, 7  # rows that are left out have no say, even on what the classes are
    assert_same(form(A), b, repeated, sample_weight=counts)


@every_method
def test_weights_repeat_rows_under_the_default_penalty_and_with_many_classes(method):
    A, b = sample("multinomial", n=40)
    counts = np.arange(40) % 4
    names = np.array(["a", "b", "c", "unused"])[np.where(counts, b, 3)]
    options = {"loss": "multinomial", "method": method, "tol": 1e-11, "rng": 0}
    weighted = minimize(A, names, sample_weight=counts, **options)
    repeated = minimize(np.repeat(A, counts, 0), np.repeat(b, counts), **options)
    assert list(weighted.classes) == ["a", "b", "c"]
    assert_allclose(weighted.x, repeated.x, atol=1e-4)


def test_the_start_and_the_replayed_rows_are_left_untouched():
    x0, rows = np.ones(4), np.arange(40)
    assert_same(X, x0=x0)
    result = minimize(X, y, x0=x0, sampling=rows)
    minimize_path(X, y, l2=[1, 0.1], x0=x0)
    assert not np.shares_memory(result.x, x0)
    assert_array_equal(x0, 1)
    assert_array_equal(rows, np.arange(40))


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@every_method
@dense_and_sparse
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_float_rows_are_used_in_place(method, form, dtype):
    A = np.random.default_rng(0).random((6000, 100), np.float32).astype(dtype)
    given, b = form(A), np.arange(6000) % 2
    options = {"method": method, "fit_intercept": True, "tol": 0, "max_passes": 2}
    assert peak_bytes(lambda: minimize(given, b, **options)) < 4 * A.size * 0.75


def test_a_mostly_sparse_frame_is_not_made_dense():
    pd = importorskip("pandas")
    frame = pd.get_dummies(pd.Series(np.arange(6000) % 300), sparse=True).assign(level=1.5)
    options = {"method": "sag", "tol": 0, "max_passes": 1}
    assert peak_bytes(lambda: minimize(frame, np.arange(6000) % 2, **options)) < 6000 * 300


@every_method
@dense_and_sparse
def test_float32_rows_are_summed_in_float64(method, form):
    single = np.float32(X + np.random.default_rng(0).random(X.shape))
    exact = Known(single, y, "squared", 0.5, True)
    result = minimize(form(single), y, "squared", method=method, **OPTIONS | {"tol": 1e-22})
    assert result.x.dtype == np.float64
    assert_allclose(result.x, exact.x, atol=1e-10)
