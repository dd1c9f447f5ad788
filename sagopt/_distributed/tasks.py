"""What a round does with one chunk. Every task is pure, so Dask may run it again anywhere."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import Array
from sagopt._datafit.separable import separable
from sagopt._design.base import Columns
from sagopt._design.by_rows import RowDesign
from sagopt._design.matrix import Matrix
from sagopt._distributed.fingerprint import checksums, fingerprint
from sagopt._distributed.parcel import Parcel
from sagopt._distributed.rounds import Piece
from sagopt._input import targets
from sagopt._input.matrix import check_matrix
from sagopt._input.numbers import as_finite
from sagopt._problem.local import LocalPoint, LocalRisk
from sagopt._problem.remote import summary
from sagopt._problem.risk import Damping, Means
from sagopt._threads.pool import Pool
from sagopt.losses._audit import Sample
from sagopt.losses._contract import Loss


@dataclass(frozen=True)
class Setting:
    """What a chunk must know of the whole. The survey supplies the fields that have defaults."""

    loss: Parcel
    p: int
    fit_intercept: bool
    threads: int
    n: int = 0
    total_weight: float = 0.0
    classes: Array | None = None
    unsteady: bool = False  # whether readings have differed, if only by rounding or in order


def add(first: Means, second: Means) -> Means:
    return {name: first[name] + second[name] for name in first}


def read(
    piece: Piece, span: range, setting: Setting, loss: Loss, pool: Pool
) -> tuple[Matrix, Array, Array | None]:
    """A chunk's checked rows, its targets or labels, and its weights."""
    X, first, n = piece["X"], span[0], len(span)
    if hasattr(X, "to_scipy_sparse"):  # from the `sparse` package
        X = X.to_scipy_sparse()
    if np.shape(X) != (n, setting.p):
        raise ValueError(
            f"The chunk of X at row {first} has shape {np.shape(X)}, but Dask was told "
            f"{(n, setting.p)}. Correct the shape, or call X.compute_chunk_sizes()."
        )
    if loss.holds_gil:
        pool.count = 1
    rows = check_matrix(X, pool, first)
    weights = targets.check_weights(piece.get("sample_weight"), n, first)
    if loss.two_class or loss.multinomial:
        return rows, targets.check_class_targets(piece["y"], n, loss, first), weights
    return rows, targets.check_numeric_targets(piece["y"], n, first, loss.columns), weights


def compact(piece: Piece, rows: Matrix, y: Array) -> Piece:
    """The piece in the form that `read` takes without converting it."""
    X: Any = rows.values
    if rows.sparse:
        X = sp.csr_array((rows.values, rows.columns, rows.starts), (rows.n, rows.p))
    return piece | {"X": X, "y": y}


def prepare(setting: Setting, piece: Piece, span: range) -> Piece:
    with Pool(setting.threads) as pool:
        return compact(piece, *read(piece, span, setting, setting.loss.open(), pool)[:2])


def beside_rows(piece: Piece, span: range, y: Array, weights: Array | None) -> list[Array | None]:
    """All that a chunk holds but X."""
    offsets = piece.get("offset")
    return [y, weights, None if offsets is None else as_finite(offsets, "offset", span[0])]


def reduce_chunk(
    setting: Setting,
    function: Callable[[LocalPoint], Means],
    columns: Columns,
    w: Array,
    piece: Piece,
    span: range,
) -> Means:
    """A chunk's part in some means over all the rows. Every chunk uses the same `columns`."""
    with Pool(setting.threads) as pool:
        loss = setting.loss.open()
        matrix, y, weights = read(piece, span, setting, loss, pool)
        mark = fingerprint if setting.unsteady else checksums
        reading = mark(matrix, beside_rows(piece, span, y, weights), span)
        if (classes := setting.classes) is not None:
            y = targets.encode_labels(y, classes, loss)
            targets.let_loss_check(y, loss)
        weights = None if weights is None else weights / setting.total_weight * setting.n
        offsets = targets.check_offsets(piece.get("offset"), matrix.n, w.shape[1], span[0])
        design = RowDesign(matrix, weights, setting.fit_intercept)
        design.share_columns(columns)
        risk = LocalRisk(design, separable(loss, w.shape[1], y, weights, offsets, pool))
        means = {
            name: part if isinstance(part, Sample) else part * (matrix.n / setting.n)
            for name, part in function(risk.evaluate(w)).items()
        }
    return means | {"reading": reading}


def evaluate(point: LocalPoint, damping: Damping | None, whole: bool) -> Means:
    """All that a `Point` has. With `damping`, also the `whole` Hessian or else its moments."""
    risk, means = point.risk, summary(point) | {"b_hessian": point.intercept_hessian}
    if damping is not None:
        second = risk.hessian if whole else risk.hessian_moments
        means["second"] = np.asarray(second(point, damping))
    if risk.loss.needs_audit:
        means["sample"] = risk.sample(point)
    return means


def slopes(point: LocalPoint, step: Array, places: Array) -> Means:
    segment = point.along(step)
    return {"slopes": np.array(list(map(segment.slope, places))), "fourth": np.mean(segment.v**4)}


def gram(point: LocalPoint) -> Means:
    return {"gram": point.risk.gram}


def recession(point: LocalPoint) -> Means:
    return {"rows": float(point.risk.may_recede)}
