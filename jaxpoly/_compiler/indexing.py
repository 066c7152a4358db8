"""Operations that only move numbers about, done by NumPy on arrays of a graph's nodes.

That is how the scalariser makes a slice, a transpose or a gather cost nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from . import jaxprs


def _broadcast(
    x: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any
) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(
        x.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape
    )


def _reshape(x: np.ndarray, *, new_sizes: tuple, dimensions: Any, **_: Any) -> Any:
    return x.transpose(dimensions or range(x.ndim)).reshape(new_sizes)


def _slice(
    x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any
) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


ARRANGEMENTS: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "copy": lambda x: x,
}

# Once their integer operands are known, each entry of these is a plain sum of entries.
INDEXED = {
    *("gather", "scatter", "scatter-add", "pad", "cumsum"),
    *("dynamic_slice", "dynamic_update_slice"),
}


def window(shape: tuple, sizes: tuple, starts: list) -> tuple[slice, ...]:
    """What a dynamic slice covers. XLA moves it back inside the array."""
    firsts = np.clip(np.array(starts, int), 0, np.subtract(shape, sizes))
    return tuple(map(slice, firsts, firsts + sizes))


def matrix_of(equation: JaxprEqn, indices: dict[int, np.ndarray]) -> np.ndarray:
    """An indexed operation's result on zero, then on each unit vector of its data."""
    avals: list[Any] = [x.aval for x in equation.invars]
    data = {i: aval for i, aval in enumerate(avals) if i not in indices}
    ends = np.cumsum([aval.size for aval in data.values()])
    units = {
        i: columns.reshape(len(columns), *aval.shape).astype(aval.dtype)
        for (i, aval), columns in zip(
            data.items(),
            np.split(np.eye(ends[-1] + 1)[:, 1:], ends[:-1], axis=1),
            strict=True,
        )
    }

    def result(units: dict) -> jax.Array:
        operands = units | {i: jnp.asarray(x) for i, x in indices.items()}
        return jaxprs.apply(equation, [operands[i] for i in range(len(avals))])[0]

    with jax.ensure_compile_time_eval():
        return np.asarray(jax.vmap(result)(units))
