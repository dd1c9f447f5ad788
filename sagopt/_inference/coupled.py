"""What a covariance needs of a loss that joins the rows: its theta, and its rows' parts."""

import math

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import Array
from sagopt._datafit.coupled import CoupledFit
from sagopt._datafit.profiled import ThetaCurvature
from sagopt._linalg.dense import product
from sagopt._problem.local import LocalPoint

BLOCK = 2**23  # entries in the rows' slopes along the directions that are taken at once


def with_theta(point: LocalPoint, R: Array) -> tuple[Array, Array]:
    """A root of the inverse Hessian in w and theta together, from R, that of the profiled risk.

    Theta follows each of R's directions, and then moves alone.
    """
    if not isinstance(curvature := point.curvature, ThetaCurvature):
        return R, np.zeros((0, R.shape[1]))
    root, B = curvature.root, curvature.loadings(point.risk.design)
    moves = np.hstack([-root @ (B.T @ R), math.sqrt(point.risk.n) * root])
    return np.hstack([R, np.zeros((len(R), len(root)))]), moves


def sandwich(point: LocalPoint, R: Array, theta_moves: Array, clusters: Array | None) -> Array:
    """The sum of the outer products of the rows' or clusters' slopes, as in sandwich.py."""
    risk, fit = point.risk, point.risk.datafit
    assert isinstance(fit, CoupledFit)
    weights, rows = fit.unit_curvature.h[:, 0], np.arange(risk.n)
    if clusters is None:  # a weight counts as so many rows
        clusters, factors = rows, 1 / np.sqrt(risk.n * np.where(weights > 0, weights, np.inf))
    else:
        factors = np.full(risk.n, 1 / risk.n)
    adder = sp.csc_array((factors, (clusters, rows)))

    def slopes(at: slice) -> Array:
        V = risk.design.matvec(np.ascontiguousarray(R[:, at]))
        return adder @ fit.row_slopes(point.u, V, theta_moves[:, at])

    width = max(BLOCK // risk.n, 8)
    blocks = [slice(first, first + width) for first in range(0, R.shape[1], width)]
    return np.block([[product(one.T, slopes(at)) for at in blocks] for one in map(slopes, blocks)])
