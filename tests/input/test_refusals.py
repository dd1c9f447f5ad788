"""Bad input gets an error that names the argument, the place and the remedy."""

import datetime
import math

import numpy as np
import pytest
import scipy.sparse as sp
from known_optima import METHODS, dense_and_sparse, every_method, sample
from pytest import importorskip
from scipy.sparse.linalg import aslinearoperator

from sagopt import minimize, minimize_path, minimize_sum

X, y = sample(n=12)


def assert_refused(message, X=X, y=y, error=ValueError, **options):
    for method in METHODS:
        with pytest.raises(error, match=message):
            minimize(X, y, **{"method": method, **options})


def spoiled(array, index, value):
    if value is np.ma.masked:
        array = np.ma.array(array, copy=True)
    else:
        array = np.array(array, float if isinstance(value, float) else object)
    array[index] = importorskip("pandas").NA if isinstance(value, str) and value == "NA" else value
    return array


FAULTS = [(math.nan, "NaN"), (math.inf, "infinity"), (-math.inf, "infinity")]
FAULTS += [(None, "a missing value"), ("NA", "a missing value"), (np.ma.masked, "a masked")]
every_fault = pytest.mark.parametrize(("value", "name"), FAULTS, ids=str)


@every_fault
def test_a_bad_entry_of_X_is_located(value, name):
    bad = spoiled(X, (7, 2), value)
    for form in (bad, list(bad), bad.T.copy().T):
        assert_refused(f"X has {name}.* at row 7, column 2. Drop", form)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_bad_entry_of_sparse_X_is_located(layout, dtype):
    for value, name in FAULTS[:3]:
        bad = sp.coo_array(spoiled(X, (7, 2), value).astype(dtype)).asformat(layout)
        assert_refused(f"X has {name}.* at row 7, column 2", bad)


def test_a_bad_entry_in_the_last_thread_is_located():
    bad = spoiled(np.ones((20_000, 50)), (19_999, 49), math.nan)
    assert_refused("row 19999, column 49", bad, np.ones(20_000), n_threads=3)


@every_fault
@pytest.mark.parametrize("argument", ["y", "sample_weight", "offset", "x0"])
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_a_bad_entry_of_a_vector_is_located(value, name, argument, loss):
    clean = {"y": y, "x0": np.ones(4)}.get(argument, np.ones(12))
    bad = {argument: spoiled(clean, 3, value)}
    assert_refused(f"{argument} has {name}.* at row 3", loss=loss, **bad)


@pytest.mark.parametrize("hole", [None, math.nan])
def test_a_missing_label_is_not_a_class(hole):
    assert_refused("y has a missing value .* row 11", y=["a"] * 11 + [hole])
    if strings := getattr(np.dtypes, "StringDType", None):
        labels = np.array(["a"] * 11 + [hole], strings(na_object=hole))
        assert_refused("y has a missing value .* row 11", y=labels)


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "boolean", "category", "string"])
def test_a_hole_in_a_pandas_column_is_located(dtype):
    pd = importorskip("pandas")
    column = pd.Series([1, 0] * 5 + [None, 1], dtype="Int64").astype(dtype)
    assert_refused("y has .*missing.* row 10", y=column)
    if dtype != "string":
        for others in (pd.DataFrame(X), pd.DataFrame(X).astype(pd.SparseDtype(float, 0))):
            assert_refused("(?=.*'age')(?=.*missing).*row 10", others.assign(age=column))


@pytest.mark.parametrize("values", [[1.5, 0.5], [1, 0], [True, False]], ids=str)
def test_a_hole_in_a_polars_column_is_located(values):
    frame = importorskip("polars").DataFrame({"a": y, "age": [*values * 5, None, values[0]]})
    assert_refused("(?=.*'age')(?=.*missing).*row 10", frame)
    assert_refused("y has .*missing.* row 10", y=frame["age"])


@dense_and_sparse
def test_values_whose_squares_overflow_are_located(form):
    huge = form(spoiled(X, (7, 2), -1e200))
    assert_refused(r"X has -1e\+200 at row 7, column 2.*overflow. Rescale X", huge)
    for argument in ("y", "sample_weight", "offset"):
        bad = {argument: spoiled(np.ones(12), 3, 1e200)}
        assert_refused(f"{argument} has .* row 3.*overflow", form(X), loss="squared", **bad)
    assert_refused("X has a number that float64 cannot hold", spoiled(X, (7, 2), 10**400))


NOT_NUMBERS = [("red", "text"), ("1.5", "text"), (1j, "a complex number")]
NOT_NUMBERS += [(datetime.date(2020, 1, 1), "a date"), (datetime.datetime(2020, 1, 1), "a date")]
NOT_NUMBERS += [(datetime.timedelta(1), "a date or time")]


@pytest.mark.parametrize(("value", "name"), NOT_NUMBERS, ids=str)
def test_a_column_that_is_not_numbers_is_named(value, name):
    bad = spoiled(X, (slice(None), 2), value)
    for form in (bad, bad.tolist()):
        assert_refused(f"X has {name}.* column 2.* Encode", form, error=TypeError)


@pytest.mark.parametrize(("value", "name"), NOT_NUMBERS, ids=str)
@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_frame_column_that_is_not_numbers_is_named(library, value, name):
    module = importorskip(library)
    if library == "pyarrow" and value == 1j:
        pytest.skip("Arrow has no complex numbers")
    frame = (module.table if library == "pyarrow" else module.DataFrame)(
        {"a": y, "odd": [value] * 12}
    )
    assert_refused(rf"X column 1 \('odd'\) has {name}", frame, error=TypeError)


def test_the_entry_that_changed_a_whole_array_is_found():
    text, number = spoiled(X, (7, 2), "red").astype(str), spoiled(X, (7, 2), 1j).astype(complex)
    assert_refused("text .*red.* row 7, column 2", text, error=TypeError)
    assert_refused("complex .* row 7, column 2", number, error=TypeError)
    assert_refused("complex .* column 2", sp.csr_array(number), error=TypeError)
    assert_refused("a date", np.zeros((12, 4), "datetime64[ns]"), error=TypeError)


def test_a_lazy_frame_is_refused():
    assert_refused("X.collect", importorskip("polars").LazyFrame({"a": y}), error=TypeError)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.ones((0, 4)), "no rows"),
        (np.ones((12, 0)), "no columns"),
        (sp.csr_array((0, 4)), "no rows"),
        (sp.csr_array((12, 0)), "no columns"),
        (y, r"two dimensions.*reshape\(-1, 1\)"),
        (X[:, :, None], r"two dimensions.*\(12, 4, 1\)"),
        (None, "two dimensions"),
        ([[1, 2], [3]], "X is not rectangular"),
        (sp.csr_array((12, 2**31)), "2147483648 columns, above the limit"),
    ],
)
def test_a_wrong_shape_of_X_is_refused(bad, message):
    assert_refused(message, bad)


@dense_and_sparse
@pytest.mark.parametrize("argument", ["y", "sample_weight", "offset", "x0"])
@pytest.mark.parametrize("shape", [(11,), (13,), (1,), (0,), (), (12, 2), (1, 12)], ids=str)
def test_a_length_that_differs_is_refused(form, argument, shape):
    for loss in ("logistic", "squared"):
        assert_refused(f"{argument} has shape", form(X), loss=loss, **{argument: np.ones(shape)})


def test_multinomial_offsets_and_starts_need_a_column_per_class():
    options = {"y": np.arange(12) % 3, "loss": "multinomial"}
    assert_refused(r"offset has shape \(12,\).*\(12, 3\)", offset=np.ones(12), **options)
    assert_refused(r"x0 has shape \(3, 4\).*\(4, 3\)", x0=np.ones((3, 4)), **options)


def put(at, value, dtype=None):
    def change(array):
        array = array.astype(dtype or array.dtype)
        array[at] = value
        return array

    return change


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("indices", put(3, 12), "out of range"),
        ("indices", put(-1, -1), "out of range"),
        ("indices", put(0, 2**31 - 1), "out of range"),
        ("indices", put(3, 2**32, np.int64), "out of range"),
        ("indices", put(3, 2**63, np.uint64), "out of range"),
        ("indices", lambda a: a[:-1], "beyond the end"),
        ("indices", lambda a: a + 0.5, "integers"),
        ("data", lambda a: a[:-1], "beyond the end"),
        ("data", lambda a: a[None], "`data` has shape"),
        ("indptr", put(2, 0), "not monotone"),
        ("indptr", put(1, -5), "not monotone"),
        ("indptr", put(1, 10**9), "not monotone"),
        ("indptr", put(-1, 10**9), "beyond the end"),
        ("indptr", put(0, 1), "start at 0"),
        ("indptr", lambda a: a[:-1], "entries"),
    ],
)
def test_a_malformed_compressed_structure_is_refused(layout, part, change, message):
    S = sp.csr_array(X + 3)
    S = S.tobsr((1, 1)) if layout == "bsr" else S.asformat(layout)
    setattr(S, part, change(getattr(S, part)))
    assert_refused(f"X has a malformed sparse structure: .*{message}.*Rebuild", S)


def test_other_malformed_structures_are_refused():
    coo, lil, ragged, dia = sp.coo_array(X), sp.lil_array(X), sp.lil_array(X), sp.dia_array(X)
    coo.row[0], lil.rows[1][0] = 12, 4
    ragged.data[1].append(1.0)
    dia.offsets = dia.offsets[1:]
    wrapped = sp.dia_array(X)
    wrapped.offsets = wrapped.offsets.astype(np.uint64)
    for bad in (coo, lil, ragged, dia, wrapped):
        assert_refused("malformed sparse structure", bad)


@dense_and_sparse
@pytest.mark.parametrize("method", ["auto", "sag", "saga"])
@pytest.mark.parametrize("row", [-1, 12, 2**40])
def test_a_row_number_out_of_range_is_refused(form, method, row):
    with pytest.raises(ValueError, match=rf"sampling\[2\] is {row}.* from 0 to 11"):
        minimize(form(X), y, method=method, sampling=[0, 1, row])


@pytest.mark.parametrize("rows", [[], [0.5], [[0, 1]], [True, False], None, 3], ids=str)
def test_sampling_that_is_not_row_numbers_is_refused(rows):
    assert_refused("sampling must be .*'cyclic'.*integer row numbers", sampling=rows)


@dense_and_sparse
def test_unusable_weights_are_refused(form):
    negative = spoiled(np.ones(12), 5, -0.5)
    assert_refused(r"sample_weight is negative \(-0.5\) at row 5", form(X), sample_weight=negative)
    assert_refused("sample_weight is zero for every row", form(X), sample_weight=np.zeros(12))
    assert_refused("sample_weight .* too small", form(X), sample_weight=np.full(12, 1e-320))


@pytest.mark.parametrize("argument", ["l2", "l1", "step", "tol"])
def test_an_unusable_number_is_refused(argument):
    for value in (-1, -1e-300, math.nan, math.inf, np.float32("nan"), 10**400):
        assert_refused(f"{argument} must be a finite number >", **{argument: value})
    if argument in ("l2", "l1"):
        assert_refused(rf"{argument} is 1e\+308.*overflow", **{argument: 1e308})
    for value in ([1.0], 1j, True):
        assert_refused(f"{argument} must be a finite", error=TypeError, **{argument: value})


@pytest.mark.parametrize("argument", ["batch_size", "max_passes", "n_threads"])
def test_an_unusable_count_is_refused(argument):
    for value in (0, -1, 2.5, math.nan, math.inf):
        assert_refused(f"{argument} must be an integer >= 1", **{argument: value})


def test_numbers_may_be_of_any_numeric_type():
    plain = minimize(X, y, l2=0.5, tol=0, max_passes=3, batch_size=2, rng=0)
    fancy = {"l2": np.array(0.5, np.float32), "max_passes": 3.0, "batch_size": np.array(2)}
    assert (minimize(X, y, tol=np.int8(0), rng=np.int64(0), **fancy).x == plain.x).all()


@pytest.mark.parametrize(
    ("argument", "known"),
    [
        ("loss", "logistic.*poisson"),
        ("method", "'sag'.*'point-saga'"),
        ("step", "'line-search'.*a number"),
        ("sampling", "'uniform'.*'cyclic'"),
        ("average", "'seen', 'all'"),
    ],
)
def test_an_unknown_name_is_met_with_the_known_ones(argument, known):
    assert_refused(f"Unknown {argument} 'best'.*{known}", **{argument: "best"})


@pytest.mark.parametrize(
    "options",
    [{"fit_intercept": "no"}, {"history": 2}, {"callback": 1}, {"state": "a.npz"}, {"rng": "a"}],
    ids=str,
)
def test_an_option_of_the_wrong_type_is_named(options):
    assert_refused(f"{next(iter(options))} must be", error=TypeError, **options)


@pytest.mark.parametrize("method", ["point-saga", "incremental-newton"])
@pytest.mark.parametrize(
    "option", [{"step": 0.1}, {"sampling": "uniform"}, {"average": "all"}, {"batch_size": 2}]
)
def test_an_option_that_a_method_cannot_honour_is_refused(method, option):
    with pytest.raises(ValueError, match=f"cannot honour {next(iter(option))}"):
        minimize(X, y, method=method, **option)


@dense_and_sparse
@pytest.mark.parametrize("loss", ["logistic", "smoothed_hinge", "squared_hinge"])
def test_labels_that_do_not_suit_a_two_class_loss_are_refused(form, loss):
    given = {"X": form(X), "loss": loss}
    assert_refused(r"3 distinct labels \(0, 1, 2\).*'multinomial'", y=np.arange(12) % 3, **given)
    assert_refused("y has a single class.*fit_intercept", y=y**2, fit_intercept=True, **given)
    assert_refused("y has a single class", sample_weight=y > 0, fit_intercept=True, **given)


def test_labels_that_cannot_be_classes_are_refused():
    assert_refused("y has a single class", y=y**2, loss="multinomial")
    assert_refused("y mixes labels", y=[1, "a"] * 6, error=TypeError)
    assert_refused("y holds complex", y=y * 1j, error=TypeError)
    assert_refused("y has several labels at row 0", y=[{1}, {2}] * 6, error=TypeError)
    assert_refused("y has text", y=["a", "b"] * 6, loss="squared", error=TypeError)
    assert_refused("y must be dense", y=sp.csr_array(y[:, None]), error=TypeError)


@dense_and_sparse
def test_a_negative_count_is_located(form):
    assert_refused(
        "y is negative .* row 4.*Poisson", form(X), spoiled(y**2, 4, -1.0), loss="poisson"
    )


def loss_with(**attributes):
    members = {"curvature": 1.0, "derivative": lambda self, u, y: u - y} | attributes
    return type("Mine", (), {name: m for name, m in members.items() if m is not ...})()


def test_a_loss_that_lacks_something_is_refused():
    assert_refused("Mine .*`derivative`", loss=loss_with(derivative=...), error=TypeError)
    assert_refused("Mine .*`curvature`", loss=loss_with(curvature=...), error=TypeError)
    assert_refused("curvature .*Mine must be", loss=loss_with(curvature=-1))
    with pytest.raises(ValueError, match="'line-search' needs the loss's `value`"):
        minimize(X, y, loss_with(), step="line-search")


def failing_after(calls, formula, failure):
    count = iter(range(calls))
    return lambda self, u, y: failure() if next(count, None) is None else formula(u, y)


@every_method
@dense_and_sparse
@pytest.mark.parametrize(("name", "calls"), [("derivative", 0), ("derivative", 17), ("value", 0)])
def test_a_loss_that_fails_is_reported_and_its_exception_comes_through(method, form, name, calls):
    class OwnError(Exception):
        pass

    def fail():
        raise OwnError

    for failure, error, message in [
        (fail, OwnError, None),
        (lambda: math.nan, ValueError, "Mine returned NaN at u = .*check_loss"),
        (lambda: None, TypeError, None),
    ]:
        loss = loss_with(**{name: failing_after(calls, lambda u, y: u - y, failure)})
        with pytest.raises(error, match=message):
            minimize(form(X), y, loss, method=method, rng=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [0, math.nan]}, "x0 has NaN"),
        ({"x0": []}, "x0 is empty"),
        ({"n": 0}, "n must be"),
        ({"l2": -1}, "l2 must be"),
        ({"lipschitz": -1}, "lipschitz must be"),
        ({"lipschitz": [1, 1]}, "lipschitz must be"),
        ({"sampling": [5]}, "out of range"),
        ({"sampling": [3], "batch_size": 2}, "batch numbers from 0 to 2"),
        ({"gradient": lambda i, x: [1.0]}, "shape of x0"),
        ({"gradient": lambda i, x: x * math.nan}, "returned NaN"),
    ],
)
def test_minimize_sum_refuses_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        minimize_sum(**{"gradient": lambda i, x: x - i, "x0": [0, 0], "n": 5} | changes)


def test_minimize_path_checks_its_data_and_every_penalty():
    with pytest.raises(ValueError, match="X has NaN"):
        minimize_path(spoiled(X, (7, 2), math.nan), y, l2=[1, 0.1])
    with pytest.raises(ValueError, match="l2 must be"):
        minimize_path(X, y, l2=[1, -1])


def test_a_linear_operator_is_not_told_to_reshape():
    with pytest.raises(TypeError, match=r"linear operator.*needs its rows"):
        minimize(aslinearoperator(np.eye(4)), [0, 1, 0, 1])


def test_an_unknown_option_of_a_path_names_the_public_function():
    with pytest.raises(TypeError, match=r"^minimize_path\(\) got .* 'nlambda'"):
        minimize_path(np.eye(4), [0, 1, 0, 1], l1="auto", nlambda=0.5)
