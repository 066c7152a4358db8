"""A loop whose reverse mode needs memory of the square root of its length."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._compiler import debugging, keep_threads

T = TypeVar("T")

_SHORT = 128  # a loop up to this long keeps every carry


def _shape(count: int) -> tuple[int, int]:
    inner = count if count <= _SHORT else math.isqrt(count - 1) + 1
    return math.ceil(count / inner), inner


def loop_length(count: int) -> int:
    """How many times `checkpointed_loop` runs its body: `count` or a little more."""
    return math.prod(_shape(count))


def _scan(body: Callable[[T, Array], T], carry: T, length: int) -> T:
    body = body if debugging() else jax.checkpoint(body, prevent_cse=False)

    def counted(state: tuple[T, Array], _: None) -> tuple[tuple[T, Array], None]:
        return (body(*state), state[1] + 1), None

    return lax.scan(counted, (carry, jnp.int32(0)), length=length)[0][0]


def checkpointed_loop(body: Callable[[T, Array], T], carry: T, count: int) -> T:
    """`carry = body(carry, k)` for each k below `loop_length(count)`."""
    outer, inner = _shape(count)

    def chunk(carry: T, first: Array | int) -> T:
        return _scan(
            lambda carry, j: body(carry, keep_threads(first + j)), carry, inner
        )

    if outer == 1:
        return chunk(carry, 0)
    return _scan(lambda carry, i: chunk(carry, i * inner), carry, outer)


def counted_loop(body: Callable[[T, Array], T], carry: T, count: Array) -> T:
    """The same for a traced `count`, which needs no recompiling and has no reverse."""
    return lax.fori_loop(
        jnp.zeros_like(count), count, lambda k, x: body(x, keep_threads(k)), carry
    )
