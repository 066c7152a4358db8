"""Writing files whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO


def check_writable(name: str, path: Path, suffixes: Collection[str]) -> None:
    """Raise now, before any work, if `path` could not be written."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{name} must end in {' or '.join(suffixes)}, got {path}")
    if path.is_dir():
        raise OSError(f"{name} is a directory: {path}")
    try:
        if path.exists():
            path.open("ab").close()
        # Not by tempfile, which on Windows keeps trying in a folder that denies writes.
        (draft := _draft(path)).touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise OSError(f"{name} cannot be written: {path}: {error.strerror}") from None


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` only once it is complete, and takes its mode."""
    draft = _draft(path)
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            yield file
        os.replace(draft, path.resolve())
    except OSError as error:
        raise OSError(f"could not write {path}: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


def _draft(path: Path) -> Path:
    return path.resolve().with_name(f".jaxpoly-{secrets.token_hex(6)}.part")
