"""The first round: check every chunk, and learn what does not depend on x."""

import re

import numpy as np
from dask.sizeof import sizeof

from sagopt._arrays import Array, dot
from sagopt._datafit.separable import class_totals
from sagopt._distributed.fingerprint import checksums, fingerprint
from sagopt._distributed.rounds import Piece
from sagopt._distributed.tasks import Setting, add, beside_rows, compact, read
from sagopt._input import targets
from sagopt._input.numbers import one_per_row
from sagopt._problem.risk import Means
from sagopt._threads.pool import Pool
from sagopt.losses._contract import Loss

MOST_LABELS = 10_000  # in a chunk; any more are measurements, and would flood the caller


def survey(setting: Setting, piece: Piece, span: range) -> Means | Exception:
    """Weighted sums over a chunk. A fault is returned, so that the earliest can be reported."""
    try:
        with Pool(setting.threads) as pool:
            return _survey(piece, span, setting, pool)
    except (TypeError, ValueError) as error:
        error.add_note(f"Found in the chunk of rows {span[0]} to {span[-1]}.")
        return error


def merge(first: Means | Exception, second: Means | Exception) -> Means | Exception:
    if isinstance(first, Exception):
        return first
    if isinstance(second, Exception):
        return second
    second = second | {"row": second["row"] * (first["weight"] == 0)}
    if "labels" not in first:
        return add(first, second)
    try:
        parts = [first["labels"], second["labels"]]
        if len({labels.dtype.kind in "US" for labels in parts if len(labels)}) > 1:
            parts = [labels.astype(object) for labels in parts]  # keep numbers from becoming text
        labels = np.concatenate([labels for labels in parts if len(labels)] or parts[:1])
        classes = targets.distinct_labels(labels, None)
    except TypeError as error:
        return error
    totals = np.concatenate([first["totals"], second["totals"]])
    merged = {"labels": classes, "totals": np.bincount(classes.searchsorted(labels), totals)}
    return add({name: first[name] for name in first if name not in merged}, second) | merged


def _survey(piece: Piece, span: range, setting: Setting, pool: Pool) -> Means:
    loss = setting.loss.open()
    rows, y, given = read(piece, span, setting, loss, pool)
    weights = np.ones(rows.n) if given is None else given
    # Scaled for the sums over columns, which large weights could overflow.
    total = weights.sum()
    fractions = weights[:, None] / (total or 1.0)
    heaviest = np.array([weights.argmax()])
    answer: Means = {
        "bytes": sizeof(compact(piece, rows, y)),
        "weight": total,
        "sums": total * rows.transposed_times(fractions)[:-1],
        "squares": total * rows.transposed_times(fractions, power=2)[:-1],
        "row": rows.transposed_times(np.ones((1, 1)), heaviest)[:-1] * (total > 0),
        "holes": rows.densities < 1,
        "least": 0.0,
    }
    if loss.two_class or loss.multinomial:
        answer |= _label_totals(y, weights, loss)
    else:
        _let_loss_check(y, span, loss)
        mean = fractions[:, 0] @ y
        answer["targets"] = total * mean
        answer["target_variance"] = total * (fractions[:, 0] @ (y - mean) ** 2).mean()
        if total and (least := loss.infimum(y[weights > 0])) is not None:
            answer["least"] = (weights[weights > 0] * least).sum()
    rest = beside_rows(piece, span, y, given)
    if (offsets := rest[-1]) is not None:
        answer["offset_squares"] = dot(offsets, offsets)
        if not loss.multinomial:
            answer["offsets"] = dot(weights, one_per_row(offsets, "offset", rows.n))
    answer["checksums"] = checksums(rows, rest, span)
    answer["fingerprint"] = fingerprint(rows, rest, span)
    return answer


def _label_totals(labels: Array, weights: Array, loss: Loss) -> Means:
    classes = targets.distinct_labels(labels, weights)
    if len(classes) > MOST_LABELS:
        raise ValueError(
            f"y has more than {MOST_LABELS} distinct labels, but the loss {loss.name} is for "
            "classes. Use a regression loss for numbers."
        )
    if labels.ndim == 2:
        return {"labels": classes, "totals": class_totals(labels, weights, len(classes))}
    counted = weights > 0
    totals = np.bincount(classes.searchsorted(labels[counted]), weights[counted])
    return {"labels": classes, "totals": totals}


def _let_loss_check(y: Array, span: range, loss: Loss) -> None:
    try:
        targets.let_loss_check(y, loss)
    except ValueError as error:
        if loss.needs_audit:
            raise
        # The contract gives a loss only the targets, so it counts rows from the chunk's first.
        message = re.sub(r"(?<=at row )\d+", lambda row: str(span[int(row[0])]), str(error))
        raise ValueError(message) from None
