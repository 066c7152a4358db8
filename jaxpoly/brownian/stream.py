"""A counter-based stream of Gaussian pairs that XLA fuses into its consumer.

Drawing normals is most of the cost of a step. `jax.random.normal` runs Threefry as
a loop and inverts the error function; here Threefry is unrolled and Box–Muller is
done with polynomials, so that noise and step become one vector loop.

The radius comes from 32 bits, so the tails end at sqrt(64 log 2) = 6.66 standard
deviations, beyond which a true normal lies with probability 2.7e-11.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from .._math.approximation import Approximation

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)

# The reduced range of `radius` needs no division, as `special.logrel` would.
_log_ratio = Approximation(
    lambda f: -2 * np.log1p(f) / f, -0.293, 0.4143, float32=7, float64=13
)
_cosine = Approximation(
    lambda square: np.cos(np.pi * square**0.5), 0, 0.25, float32=4, float64=6
)
_sine_ratio = Approximation(
    lambda square: np.pi * np.sinc(square**0.5), 0, 0.25, float32=4, float64=6
)


def seeds(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> UInt32[Array, "*shape 2"]:
    """Threefry keys for independent streams, from a typed or old-style JAX key."""
    return jax.random.bits(jax.random.clone(key), (*shape, 2), jnp.uint32)


def threefry(
    seed: UInt32[Array, "... 2"], x0: UInt32[Array, "..."], x1: UInt32[Array, "..."]
) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011) of the counter (x0, x1)."""
    keys = (seed[..., 0], seed[..., 1], seed[..., 0] ^ seed[..., 1] ^ _KEY_PARITY)
    x0, x1 = x0 + keys[0], x1 + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << bits) | (x1 >> (32 - bits))) ^ x0
        x0, x1 = x0 + keys[group % 3], x1 + (keys[(group + 1) % 3] + group)
    return x0, x1


def radius(word: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    """sqrt(−2 log u) for u = (word | 1) / 2³², which is never 0 or 1."""
    word = word | 1
    # Write u = (1 + f) / 2^shift with 1 + f in [√½, √2]. The shift wraps the leading
    # one away and leaves f exact, so float32 stays accurate where u is close to 1.
    rounded = word.astype(jnp.float32) * math.sqrt(2)
    shift = 127 + 32 - (lax.bitcast_convert_type(rounded, jnp.uint32) >> 23)
    f = _fraction(word << shift, dtype)
    return jnp.sqrt(2 * math.log(2) * _signed(shift, dtype) + f * _log_ratio(f))


def _signed(word: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    return word.astype(jnp.int32).astype(dtype)


def _fraction(word: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    """A word as a signed multiple of 2⁻³², in (−½, ½].

    It must end in a sum. For a scalar, XLA takes a constant factor out of a power,
    and the powers of the bare word overflow float32.
    """
    return _signed(word - 1, dtype) * 2.0**-32 + 2.0**-32


def box_muller(
    radial: UInt32[Array, "..."], angular: UInt32[Array, "..."], dtype: DTypeLike
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Two independent standard normals from two random words."""
    # The lowest bit picks a half of the circle, the others an angle πx within it.
    r = radius(radial, dtype)
    r = jnp.where(angular & 1 == 0, r, -r)
    x = _fraction(angular | 1, dtype)
    return r * _cosine(x * x), r * (x * _sine_ratio(x * x))


def normal_pair(
    seed: UInt32[Array, "... 2"], i: ArrayLike, j: ArrayLike, dtype: DTypeLike
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The pair of independent standard normals at place (i, j) of a stream."""
    i, j = (jnp.asarray(index).astype(jnp.uint32) for index in (i, j))
    return box_muller(*threefry(seed, i, j), dtype)
