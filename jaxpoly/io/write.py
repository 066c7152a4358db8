"""Writing files whole or not at all."""

import contextlib
import os
import secrets
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

PATH_FORMATS = (".npz", ".csv")


def check_writable(name: str, path: Path, suffixes: Collection[str]) -> None:
    """Raise now, before any work, if `path` could not be written."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{name} must end in {' or '.join(suffixes)}, got {path}")
    if path.is_dir():
        raise OSError(f"{name} is a directory: {path}")
    try:
        if path.exists():
            path.open("ab").close()
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise OSError(f"{name} cannot be written: {path}: {error.strerror}") from None


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` only once it is complete."""
    path = path.resolve()
    draft = path.with_name(f".jaxpoly-{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as file:
            yield file
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def save_paths(path: Path, ts: np.ndarray, ys: np.ndarray) -> None:
    """Save `ts` and `ys` as .npz, or as CSV with a row a path and a column a time."""
    with atomic(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, ts=ts, ys=ys)
        else:
            header = ",".join(f"t={t!r}" for t in ts.tolist())
            np.savetxt(file, ys, fmt="%.17g", delimiter=",", header=header, comments="")
