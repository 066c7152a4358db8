"""Code that a fit calls some dozens of times, so that compiling is most of its cost."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from .jaxprs import debugging
from .staging import is_library_code
from .xla import cpu_jit, is_outermost_on_cpu

T = TypeVar("T")


def _call(static: tuple, arrays: list) -> PyTree:
    function, structure, rest = static
    return function(*structure.unflatten(eqx.combine(arrays, list(rest))))


def _jits(call: Callable) -> tuple[Any, Any]:
    return jax.jit(call, static_argnums=0), cpu_jit(call, quick=True)


_shared = _jits(_call)
_compiling: dict[Callable, Future] = {}


class Reused(Generic[T]):
    """`equinox.filter_jit` of a function that is to be given models like `model`.

    Later fits reuse its code, unless the model holds a user's functions, which may
    have come to compute something else.
    """

    def __init__(self, function: Callable[..., T], model: PyTree) -> None:
        self._function = function
        self._jits = _shared if is_library_code(model) else _jits(lambda *x: _call(*x))

    def __call__(self, *args: Any) -> T:
        if pending := _compiling.pop(self._function, None):
            wait([pending])
        run, inputs = self._prepared(args)
        return run(*inputs)

    def compile_ahead(self, *args: Any) -> None:
        """Start compiling for such arguments, on another thread."""
        if self._jits is _shared and not debugging() and is_outermost_on_cpu(args):
            run, inputs = self._prepared(args)
            pool = ThreadPoolExecutor(1)
            _compiling[self._function] = pool.submit(run.lower(*inputs).compile)
            pool.shutdown(wait=False)

    def _prepared(self, args: tuple) -> tuple[Any, tuple]:
        leaves, structure = jax.tree.flatten(args)
        arrays, rest = eqx.partition(leaves, eqx.is_array)
        static = self._function, structure, tuple(rest)
        plain, on_cpu = self._jits
        return on_cpu() if is_outermost_on_cpu(arrays) else plain, (static, arrays)
