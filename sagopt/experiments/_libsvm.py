"""Read a LIBSVM file, however an editor or a shell has encoded it."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from sagopt._arrays import Array
from sagopt._extras import require

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def read_libsvm(path: str | PathLike[str]) -> tuple[sp.csr_array, Array]:
    """The rows and the targets of a file in LIBSVM format (extra `sklearn`).

    The text may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with any line
    endings. A name that ends in .gz, .bz2 or .xz is decompressed.

    Raises:
        ValueError: If the file holds something else, or is a damaged archive.
    """
    load = require("sklearn.datasets", "sklearn").load_svmlight_file
    with _OPENERS.get(Path(path).suffix.lower(), open)(path, "rb") as file:
        try:
            # Only a comment can rightly hold more than ASCII, so nothing needed is replaced.
            text = io.TextIOWrapper(file, _encoding(file.peek(4)[:4]), errors="replace")
            X, y = load(_AsUtf8(text))
        except (ValueError, OverflowError, EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"Cannot read {path} as a LIBSVM file: {error}") from error
    if len(y) == 0:
        raise ValueError(f"Cannot read {path} as a LIBSVM file: it has no rows.")
    return sp.csr_array(X), y


def _encoding(head: bytes) -> str:
    if head in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, the first character is ASCII, and its zero bytes tell the width and the order.
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        zeros = [byte == 0 for byte in "1".encode(encoding)]
        if [byte == 0 for byte in head[: len(zeros)]] == zeros:
            return encoding
    return "utf-8-sig"


class _AsUtf8:
    """Text as scikit-learn reads it, a line of bytes at a time, with no copy of the whole."""

    def __init__(self, text: io.TextIOWrapper) -> None:
        self._text = text

    def __iter__(self) -> Any:
        return map(str.encode, self._text)

    def read(self) -> bytes:
        return self._text.read().encode()
