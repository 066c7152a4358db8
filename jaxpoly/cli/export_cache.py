"""The export cache: programs serialised by `jax.export`, beside the compiled code.

JAX must trace a function before it can look up the compiled code, and tracing a
simulation with its sensitivities takes seconds.
"""

import functools
import hashlib
import os
import pickle
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax import export

from .cache import folder_in_use

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
_CHECKSUM = hashlib.sha256().digest_size


def run_exported(function: Callable, *inputs: Any, **settings: Any) -> Any:
    """`function(*inputs, **settings)` under `jit`, traced once for all runs.

    `function` is at the top level of one of our modules, so it can depend on nothing
    but the source and its arguments. It returns arrays in plain containers.
    """
    jitted = jax.jit(functools.partial(function, **settings))
    if not (folder := folder_in_use()) or jax.device_count() > 1:
        return jitted(*inputs)
    path = folder / f"traced-{_name(function, inputs, settings)}-cache"
    if not (program := _read(path)):
        with warnings.catch_warnings(record=True) as caught:
            program = export.export(jitted)(*inputs).serialize()
        for each in caught:
            warnings.warn(each.message, stacklevel=2)
        if not caught:  # or a later run would not be warned
            with suppress(OSError):
                path.write_bytes(hashlib.sha256(program).digest() + program)
    return jax.jit(export.deserialize(program).call)(*inputs)


def _name(function: Callable, inputs: tuple, settings: dict) -> str:
    """A hash of all that tracing depends on. A closure fails here, as it should."""
    sources = [p.read_bytes() for p in sorted(Path(__file__).parents[1].rglob("*.py"))]
    call = function, settings, [str(jax.typeof(x)) for x in inputs]
    setup = jax.default_backend(), str(jax.config.values), os.environ.get("XLA_FLAGS")
    everything = call, setup, sources, list(map(version, _LIBRARIES))
    return hashlib.sha256(pickle.dumps(everything)).hexdigest()


def _read(path: Path) -> bytearray | None:
    """The program, unless it is absent, damaged or still being written."""
    with suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data[_CHECKSUM:]).digest() == data[:_CHECKSUM]:
            return bytearray(data[_CHECKSUM:])
    return None
