"""The state of a run, and its file. docs/checkpoints.md describes the format."""

from __future__ import annotations

import errno
import json
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._memory import require_memory

FORMAT = "sagopt-state"
VERSION = 3
_HEADER = {"solver": str, "method": str, "passes": int, "seed": int, "problem": dict}


class State:
    """Everything needed to continue a run exactly. Pass it as `state=`; it is never changed."""

    def __init__(self, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._header, self._arrays = header, arrays

    def __repr__(self) -> str:
        return f"<State of {self._header['method']} after {self._header['passes']} passes>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state to `path`. Any file there stays whole until the new one is."""
        target = Path(os.path.realpath(path))
        if not target.parent.is_dir():
            raise FileNotFoundError(f"Cannot save the state: {target.parent} is not a directory.")
        if target.exists() and not target.is_file():
            raise OSError(f"Cannot save the state: {target} exists and is not a regular file.")
        # A state that an earlier release pickled has no version, and keeps that release's layout.
        listing = {"format": FORMAT, "version": 2, "arrays": sorted(self._arrays)}
        header = json.dumps(listing | self._header)
        members: dict[str, Any] = {"header": np.frombuffer(header.encode(), np.uint8)}
        members |= self._arrays
        draft = target.with_name(f".sagopt-{uuid.uuid4().hex}.tmp")
        try:
            with open(draft, "xb") as file:
                with suppress(OSError):
                    shutil.copymode(target, draft)
                np.savez(file, **members)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
        _sync_folder(target.parent)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> State:
        """Read a saved state. Raises ValueError if the file is damaged or from a newer release."""
        damaged = ValueError(
            f"{os.fspath(path)} is not a sagopt state file, or it is damaged or cut short. "
            "Use an earlier checkpoint, or start again without `state`."
        )
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            require_memory(size, f"Loading {os.fspath(path)}", "Load it on a larger machine.")
            try:
                with np.load(file, allow_pickle=False) as archive:
                    # NumPy would stop short of a member's checksum if its own header were damaged.
                    if archive.zip.testzip() is not None:
                        raise ValueError("wrong checksum")
                    header = json.loads(archive["header"].tobytes())
                    kind, version = header.pop("format"), header["version"]
                    names = [name for name in archive if name != "header" and version <= VERSION]
                    arrays = {name: archive[name] for name in names}
            except Exception as error:  # zipfile, NumPy and json raise a dozen kinds between them
                raise damaged from error
        if kind == FORMAT and isinstance(version, int) and version > VERSION:
            raise ValueError(
                f"The state file {os.fspath(path)} has format version {version}, from a newer "
                f"release; this one reads up to version {VERSION}. Upgrade sagopt."
            )
        whole = (
            kind == FORMAT
            and version in range(1, VERSION + 1)
            and all(type(header.get(name)) is wanted for name, wanted in _HEADER.items())
            and all(0 <= header[name] < 2**63 for name in ("passes", "seed"))
            and header.pop("arrays", None) == sorted(arrays)
            and all(isinstance(array, np.ndarray) for array in arrays.values())
        )
        if not whole:
            raise damaged
        return cls(header, arrays)


def _sync_folder(folder: Path) -> None:
    """Make a new name in the folder outlast a power cut, where the system can."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows, or a folder that may be written but not read
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise
    finally:
        os.close(descriptor)
