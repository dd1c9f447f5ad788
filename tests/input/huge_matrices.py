"""More than 2^31 entries. pytest does not collect this file by itself: run `make test-huge`."""

import time

import numpy as np
import pytest
import scipy.sparse as sp
from inside import posed
from numpy.testing import assert_allclose
from scipy.special import softmax

from sagopt import _memory, minimize
from sagopt._input.options import check_options
from sagopt._solvers.sag import Sag

P = 128
N = 2**31 // P + 2**16  # the last 65,536 rows lie beyond entry 2^31
BLOCK = 2**16


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    """One block of rows repeated, then a last one that alone stores column 0."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("huge")
    common, last = rng.standard_normal((2, BLOCK, P), np.float32)
    common[:, 0], last[:, 0] = 0, 16 * last[:, 0]
    truth, repeats = rng.normal(size=P), N // BLOCK - 1
    targets = [block @ truth + rng.normal(size=BLOCK) for block in (common, last)]
    with open(folder / "values", "wb") as values, open(folder / "columns", "wb") as columns:
        for block in [common] * repeats + [last]:
            block.tofile(values)
            np.tile(np.arange(P, dtype=np.int32), BLOCK).tofile(columns)
    A, B = common.astype(float), last.astype(float)
    gram = repeats * A.T @ A + B.T @ B + np.eye(P)
    x = np.linalg.solve(gram, repeats * A.T @ targets[0] + B.T @ targets[1])
    yield folder, np.concatenate([targets[0]] * repeats + [targets[1]]), x
    for file in folder.iterdir():
        file.unlink()


@pytest.mark.parametrize("method", ["auto", "sag", "point-saga"])
@pytest.mark.parametrize("form", ["dense", "csr"])
def test_entries_beyond_two_to_the_31_count(problem, form, method):
    folder, y, x = problem
    X = np.memmap(folder / "values", np.float32, "r", shape=(N, P))
    if form == "csr":
        # Set by hand because SciPy's constructor would widen the columns, to 16 GiB.
        values, X = X.ravel(), sp.csr_array((N, P), dtype=np.float32)
        X.data, X.indices = values, np.memmap(folder / "columns", np.int32, "r")
        X.indptr = np.arange(N + 1, dtype=np.int64) * P
    # A pass of a row method takes long at this size, and a few show whether column 0 is found.
    quick = {"tol": 0, "max_passes": 3} if method != "auto" else {}
    started = time.process_time()
    result = minimize(X, y, "squared", method=method, rng=0, **quick)
    error = np.abs(result.x - x).max()
    print(f"\n{form} {result.method}: {time.process_time() - started:.0f} s, error {error:.1e}")
    assert abs(x[0]) > 0.5
    assert_allclose(result.x, x, atol=0.2 if quick else 1e-8)


def test_a_table_of_rows_by_classes_reaches_beyond_two_to_the_31(monkeypatch):
    """A whole fit would need 64 GiB. A few steps touch only a few pages of the table."""
    monkeypatch.setattr(_memory, "memory_limit", lambda: np.inf)
    K, n = 1024, 2**21 + 8
    rows, y = n - np.array([1, 2, 1, 3, 2, 1]), np.arange(n) % K
    problem = posed(np.ones((n, 1)), y, "multinomial")
    solver = Sag(problem, check_options(step=0.5, sampling=rows))
    solver.run_rows(state := solver.blank(), rows)

    x, table = np.zeros(K), {}
    for i in rows:
        table[i] = softmax(x) - (np.arange(K) == y[i])
        x -= 0.5 * np.mean(list(table.values()), axis=0)
    assert_allclose(state.w[0], x, atol=1e-12)
    assert_allclose(state.table[n - 1], table[n - 1], atol=1e-12)
