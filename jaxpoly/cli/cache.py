"""What the commands keep on disk: compiled code, and `price`'s traced programs.

JAX's persistent cache names an entry by a hash of the program, the compiler's options
and its own version, so an old entry is never wrong, only unused. This file adds what
JAX leaves out: a private folder for each kind of processor, a limit on size, and the
repair of entries that a killed run left unfinished. It sets variables, so that JAX need
not be loaded.

JAX must trace a function before it can look up the compiled code, and tracing a
simulation with its sensitivities takes seconds. So the same folder holds programs that
`jax.export` has serialised.
"""

import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

MAX_BYTES = 200_000_000
_JAX_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
_CHECKSUM = hashlib.sha256().digest_size
_FAILURE = re.compile(
    r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"
)


@contextmanager
def cache_on_disk() -> Iterator[None]:
    """Have a JAX that is imported inside use the cache, if there can be one."""
    if folder := _usable_folder():
        os.environ[_JAX_FOLDER] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    try:
        yield
    finally:
        if folder:
            _trim(folder.parent)


def _folder_in_use() -> Path | None:
    folder = _folder()
    return folder if os.environ.get(_JAX_FOLDER) == str(folder) else None


def repaired(warning: Warning | str) -> bool:
    """Whether this is JAX failing to use an entry of ours, which is then deleted.

    JAX compiles the code instead, but would never write over the damaged entry.
    """
    failure, folder = _FAILURE.match(str(warning)), _folder_in_use()
    if not failure or not folder:
        return False
    with suppress(OSError):
        for entry in folder.glob("*-cache"):
            if entry.name.startswith(f"{failure[2]}-"):
                entry.unlink(missing_ok=True)
    return True


def _folder() -> Path | None:
    """One for each kind of processor, since machines may share a home folder."""
    setting = os.environ.get("JAXPOLY_CACHE", "")
    if setting.lower() in ("off", "0", "no", "false"):
        return None
    root = setting or platformdirs.user_cache_dir("jaxpoly", appauthor=False)
    processor = platform.machine(), np.show_config("dicts").get("SIMD Extensions")
    name = hashlib.sha256(repr(processor).encode()).hexdigest()[:12]
    return Path(os.path.expanduser(root), f"compiled-{name}").absolute()


def _usable_folder() -> Path | None:
    """The folder, unless the user has set up JAX's cache or others could plant code."""
    if _JAX_FOLDER in os.environ or not (folder := _folder()):
        return None
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    exposed = os.name == "posix" and (
        status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )
    return None if exposed else folder


def _trim(root: Path) -> None:
    """Delete the entries that were read longest ago, down to the limit."""
    with suppress(OSError):  # another run may be doing the same
        entries = {path: path.stat() for path in root.glob("compiled-*/*-cache")}
        excess = sum(status.st_size for status in entries.values()) - MAX_BYTES
        for path in sorted(entries, key=lambda path: entries[path].st_atime):
            if excess > 0:
                path.unlink(missing_ok=True)
                excess -= entries[path].st_size


def run_exported(function: Callable, *inputs: Any, **settings: Any) -> Any:
    """`function(*inputs, **settings)` under `jit`, traced once for all runs.

    `function` is at the top level of one of our modules, so it can depend on nothing
    but the source and its arguments. It returns arrays in plain containers.
    """
    import jax

    jitted = jax.jit(functools.partial(function, **settings))
    if not (folder := _folder_in_use()) or jax.device_count() > 1:
        return jitted(*inputs)
    call = function, settings, [str(jax.typeof(x)) for x in inputs]
    setup = jax.default_backend(), str(jax.config.values), os.environ.get("XLA_FLAGS")
    path = folder / f"traced-{_name(call, setup)}-cache"
    if not (program := _read(path)):
        with warnings.catch_warnings(record=True) as caught:
            program = jax.export.export(jitted)(*inputs).serialize()
        for each in caught:
            warnings.warn(each.message, stacklevel=2)
        if not caught:  # or a later run would not be warned
            with suppress(OSError):
                path.write_bytes(hashlib.sha256(program).digest() + program)
    return jax.jit(jax.export.deserialize(program).call)(*inputs)


def _name(call: tuple, setup: tuple) -> str:
    """A hash of all that tracing depends on. A closure fails here, as it should."""
    sources = [p.read_bytes() for p in sorted(Path(__file__).parents[1].rglob("*.py"))]
    everything = call, setup, sources, list(map(version, _LIBRARIES))
    return hashlib.sha256(pickle.dumps(everything)).hexdigest()


def _read(path: Path) -> bytearray | None:
    """The program, unless it is absent, damaged or still being written."""
    with suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data[_CHECKSUM:]).digest() == data[:_CHECKSUM]:
            return bytearray(data[_CHECKSUM:])
    return None
