"""What the pathwise derivatives of a chance of survival miss, and how it is put back.

The chance has a kink where a path meets a barrier at a saved time. That adds a Dirac
delta to its second derivative, for which a boundary kernel stands in. Where no noise
drives the path the kink is a jump, and derivatives are those of a smoothed chance.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._compiler import from_order
from .._math.special import root
from .bridge import Distances

# The kernel's width, in a step's standard deviations. Its bias goes as the square of
# this, and is about 0.5% of the delta's term if one step spans the whole contract.
_WIDTH = 0.25
# A smoothed step takes its least gap to be the mean of its ends' gaps, less
# √(move² + _BRIDGE · variance) (_REACH + L / _SHARPNESS) / 2, where L is logistic. The
# sharpness spreads it by about a third of the move. The other two are solved for by
# simulation, so that a long Gaussian walk has the right mean minimum: _REACH with no
# variance between its points, and _BRIDGE with a Brownian bridge between them.
_SHARPNESS, _REACH, _BRIDGE = 3, 0.53, 2.8


def with_kinks(chance: Array, x: Array, count: ArrayLike) -> Array:
    """`chance`, with the second derivative of `count` kinks where the distance x is 0.

    Near the barrier, the chance times the paths' density and the payoff is x f(x), and
    the delta's term is f(0). The weight ψ finds that from paths on the inside alone, so
    the payoff may do anything beyond the barrier.
    """
    weight = from_order(2, _weight, jnp.zeros_like, x)
    zero = count * weight * (x - lax.stop_gradient(x)) ** 2 / 2
    # Below the second order the weight is a literal 0, and XLA drops the other branch.
    return jnp.where(weight == 0, chance, chance * (1 + zero))


def _weight(x: Array) -> Array:
    """The quadratic ψ that ends at `_WIDTH`, with ∫ x ψ dx = 1 and ∫ x² ψ dx = 0."""
    u = jnp.minimum(x / _WIDTH, 1)
    return (1 - u) * (36 - 60 * u) / _WIDTH**2


def smoothly_clear(gaps: Distances, units: Distances) -> Array:
    """The chance of clearing a barrier over a smoothed step, from the ends' gaps."""
    (first, last), variance = gaps, units[0] * units[1]
    infinite = jnp.isinf(first) | jnp.isinf(last)
    start, end = jnp.where(infinite, 0, first), jnp.where(infinite, 0, last)
    length = root((end - start) ** 2 + _BRIDGE * variance)
    sharp = infinite | (length == 0)
    clearance = (start + end) / jnp.where(sharp, 1, length) - _REACH
    inside = (jnp.minimum(first, last) > 0).astype(length.dtype)
    return jnp.where(sharp, inside, jax.nn.sigmoid(_SHARPNESS * clearance))


def is_differentiated(x: Array) -> Array:
    """A literal, so that XLA drops the work that only a derivative needs."""
    return from_order(1, lambda _: jnp.array(True), lambda _: jnp.array(False), x)
