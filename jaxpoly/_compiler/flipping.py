"""The size of each jump in a function, from running it again with that switch flipped.

This is right whatever follows the jump, and costs two runs for each switch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .windows import Bandwidth, Window

NO_LEVEL = float("nan")


class Switch(NamedTuple):
    """An array of booleans.

    Attributes:
        gap: Their signed distances from switching.
        quantity: What is compared with a fixed level, if they are so made.
        level: That level. Otherwise both are `NO_LEVEL`.
    """

    gap: Any
    quantity: Any
    level: Any


def flipping_terms(
    switches: dict[int, Switch],
    flipped: Callable[[dict[int, Array]], list[Array]],
    bandwidth: Bandwidth,
    results: list[Array],
    wide: bool,
) -> list[Array]:
    """`results` plus each switch's term. `flipped` gives them with entries negated."""
    # One switch in another's window biases it, unless both are levels of a quantity.
    levels = all(each.level is not NO_LEVEL for each in switches.values())
    narrows = wide and not levels and sum(x.gap.size for x in switches.values()) > 1
    switches = {
        name: Switch(
            *(jnp.broadcast_to(x, each.gap.shape).astype(each.gap.dtype) for x in each)
        )
        for name, each in switches.items()
    }
    every = jax.tree.map(
        lambda *x: jnp.concatenate([*map(jnp.ravel, x)]), *switches.values()
    )
    fixed, eps = lax.stop_gradient(switches), float(jnp.finfo(every.gap.dtype).eps)

    def sizes(one: Switch) -> list[Array]:
        gap, quantity, level = lax.stop_gradient(one)
        low, high = jnp.minimum(quantity, level), jnp.maximum(quantity, level)
        passed, crossed, count = {}, {}, 0
        for name, other in fixed.items():
            # On its way to this level, the quantity passes any others in between.
            between = (low < other.level) & (other.level < high)
            # The same comparison, written again, flips with it and shares its jump.
            same = abs(abs(other.gap) - abs(gap)) <= 64 * eps * (1 + abs(gap))
            passed[name] = between & (other.quantity == quantity) & ~same
            crossed[name], count = (
                passed[name] | same,
                count + same.sum(dtype=gap.dtype),
            )
        pairs = zip(flipped(passed), flipped(crossed), strict=True)
        return [jnp.sign(gap) / count * (near - far) for near, far in pairs]

    def add(totals: list[Array], inputs: tuple[Switch, Window]) -> tuple[list, None]:
        one, window = inputs
        terms = (window.jump(one.gap, size) for size in sizes(one))
        return [x + term for x, term in zip(totals, terms, strict=True)], None

    total = lax.map(lambda one: sum(abs(x).sum() for x in sizes(one)), every)
    windows = bandwidth.window(every.gap, total, is_kink=False)
    windows = windows._replace(sharpness=windows.sharpness * (2 if narrows else 1))
    windows = jax.tree.map(lambda x: jnp.broadcast_to(x, every.gap.shape), windows)
    return lax.scan(add, results, (every, windows))[0]
