"""Tell whether two readings of a chunk gave the same data."""

import zlib
from typing import Any

import numpy as np

from sagopt._arrays import Array, golden_fractions
from sagopt._design.matrix import Matrix

NAMES = "X", "y", "sample_weight", "offset"
_STEADY = 1e-6  # of a column's size; a smaller spread is not magnified, since it may be rounding
_TOLERANCE = 1e-9  # for each chunk


def checksums(rows: Matrix, rest: list[Array | None], span: range) -> Array:
    """One for each of NAMES. They are cheap, and move with any bit."""
    sums = rows.checksum, *map(_checksum, rest)
    return np.array(sums, np.uint64) * np.uint64(2 * span[0] + 1)


def fingerprint(rows: Matrix, rest: list[Array | None], span: range) -> Array:
    """Numbers that ignore rounding and the order of whole rows, as the objective does.

    There is one for each of NAMES, and a last that moves if they are paired differently.
    """
    sizes = np.sqrt(rows.transposed_times(np.full((rows.n, 1), 1 / rows.n), power=2)[:-1])
    mix = 0.5 + golden_fractions(1, rows.p + 1)[:, None]
    mixed = rows.times(np.divide(mix, sizes, out=np.zeros_like(mix), where=sizes > 0))
    marks = np.zeros(len(NAMES) + 1)
    marks[0] = (mix * np.log(sizes + 1e-300)).sum() / np.sqrt(rows.p)
    phases = np.ones(rows.n)
    for k, values in enumerate([mixed, *rest]):
        if values is not None:
            column = _as_column(values)
            size = np.abs(column).max() + 1e-300
            column = column / size
            scores = (column - column.mean()) / (column.std() + _STEADY)
            marks[k] += np.log(size) + column.mean() + column.std() + np.sin(1 + scores).mean()
            phases += scores * (1 + k / np.pi)
    marks[-1] = np.sin(phases).mean()
    return marks * (1 + golden_fractions(span[0], span[0] + 1))


def require_same(first: Array, second: Array, chunks: int) -> None:
    """Compare two sums of fingerprints."""
    same = np.abs(first - second) <= _TOLERANCE * chunks
    if not same.all():
        changed = [name for name, kept in zip(NAMES, same, strict=False) if not kept]
        raise refuse_change(" and ".join(changed) or "The pairing of X with y, weights or offsets")


def refuse_change(what: str) -> ValueError:
    return ValueError(
        f"{what} changed between two readings: the tasks are random, they put rows in no fixed "
        "order (as a shuffle does), or the source is being written. Persist the data, or write "
        "it to files."
    )


def _checksum(array: Any) -> int:
    if array is None:
        return 0
    return zlib.crc32(repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes())


def _as_column(values: Array) -> Array:
    if values.dtype.kind not in "biuf":
        labels = values.tolist()
        codes = {label: zlib.crc32(repr(label).encode()) for label in set(labels)}
        return np.array([codes[label] for label in labels], np.float64)
    table = values.reshape(len(values), -1)
    return (table * (0.5 + golden_fractions(1, table.shape[1] + 1))).sum(axis=1)
