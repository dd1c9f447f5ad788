"""The middle of the sandwich: the sum of the outer products of the rows' or clusters' gradients.

Each function gives that `matrix` for the centred design, in the order of `w.T.ravel()`. It would
lose ill-conditioned `directions` in rounding, so its `products` with them, and their products with
those, the `corner`, come from the rows.
"""

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import Array
from sagopt._linalg.dense import product, row_products
from sagopt._memory import require_memory
from sagopt._problem.local import LocalPoint
from sagopt._problem.risk import Means


def of_rows(point: LocalPoint, directions: Array) -> Means:
    """Means, in which a weight counts as so many rows (White 1980)."""
    risk, weights, d = point.risk, point.risk.datafit.weights, point.derivatives
    if weights is not None:  # the derivatives hold them once already
        d = d / np.sqrt(np.where(weights > 0, weights, np.inf))[:, None]
    (later, earlier), size = np.tril_indices(risk.K), risk.p + 1
    # The kernels take no negative weights, so a product is half of (a + b)^2 - a^2 - b^2.
    sums = risk.design.weighted_gram(
        lambda rows: np.ascontiguousarray((d[rows][:, later] + d[rows][:, earlier]) ** 2),
        len(later),
    )
    own = sums[later == earlier] / 4
    M = np.empty((risk.K, size, risk.K, size))
    M[later, :, earlier] = M[earlier, :, later] = (sums - own[later] - own[earlier]) / 2
    slopes = _slopes(point, d, directions)
    products = [risk.design.rmatvec(d * one[:, None]).T.ravel() for one in slopes]
    return {
        "matrix": M.reshape(risk.K * size, -1) / risk.n,
        "products": np.reshape(products, (len(slopes), risk.K * size)) / risk.n,
        "corner": slopes @ slopes.T / risk.n,
    }


def of_clusters(point: LocalPoint, directions: Array, clusters: Array) -> Means:
    """Sums over n squared (Liang and Zeger 1986)."""
    risk, d = point.risk, point.derivatives / point.risk.n
    design, shape = risk.rows, (int(clusters.max()) + 1, risk.K, risk.p + 1)
    subject = f"A covariance with {shape[0]} clusters"
    require_memory(8 * float(np.prod(shape)), subject, "Use fewer columns, or larger clusters.")
    G: Array = np.zeros(shape)
    for piece, block in design.blocks(risk.K):
        met, own = np.unique(clusters[piece], return_inverse=True)
        for k in range(risk.K):
            adder = sp.csc_array((d[piece, k], own, np.arange(len(own) + 1)))
            sums, totals = adder @ block, adder.sum(axis=1)
            G[met, k, :-1] += sums - np.outer(totals, design.center_left)
            G[met, k, -1] += totals
    G = G.reshape(len(G), -1)
    slopes = np.zeros((len(directions), len(G)))
    for sums, one in zip(slopes, _slopes(point, d, directions), strict=True):
        sums[:] = np.bincount(clusters, one)
    products = product(slopes, G) if len(slopes) else np.zeros((0, G.shape[1]))
    return {"matrix": row_products(G.T), "products": products, "corner": slopes @ slopes.T}


def _slopes(point: LocalPoint, derivatives: Array, directions: Array) -> Array:
    """Of each row's loss along each direction."""
    changes = (point.risk.matrix.times_exactly(direction) for direction in directions)
    return np.reshape([(v * derivatives).sum(axis=1) for v in changes], (-1, point.risk.n))
