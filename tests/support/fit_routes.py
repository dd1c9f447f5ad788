"""The ways by which data reaches a fit. Each takes `minimize`'s arguments and gives its result."""

import warnings

import dask
import dask.array as da
import pytest
from devices import strict
from scipy import sparse

import sagopt


def dense(X, y, loss, **options):
    return sagopt.minimize(X, y, loss, **options)


def csr(X, y, loss, **options):
    return sagopt.minimize(sparse.csr_array(X), y, loss, **options)


def path(X, y, loss, *, l2, l1=0.0, **options):
    """The fit is the last of three, so it starts from the others."""
    return sagopt.minimize_path(X, y, loss, l2=[l2 + 1, l2 + 0.01, l2], l1=l1, **options)[-1]


def chunked(X, y, loss, **options):
    with dask.config.set(scheduler="synchronous"):
        chunks = da.from_array(X, (X.shape[0] // 2 + 1, -1), asarray=False)
        return sagopt.minimize(chunks, y, loss, **options)


def chunked_csr(X, y, loss, **options):
    return chunked(sparse.csr_matrix(X), y, loss, **options)


def on_device(X, y, loss, **options):
    return sagopt.minimize(strict(X.toarray() if sparse.issparse(X) else X), y, loss, **options)


ROUTES = [dense, csr, path, chunked, chunked_csr, on_device]
every_route = pytest.mark.parametrize("route", ROUTES, ids=lambda route: route.__name__)


def fit(route, X, y, loss, **options):
    """Unpenalised and with an intercept, unless `options` say otherwise. A failure must warn."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sagopt.ConvergenceWarning)
        result = route(X, y, loss, **{"l2": 0.0, "fit_intercept": True, "rng": 0, **options})
    assert result.success or result.message == str(caught[-1].message)
    return result
