"""Scrambled Sobol points as standard normals, computed by index under `jit`."""

import functools
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, UInt32

from .._math.approximation import Approximation
from .stream import radius

MAX_DIMENSIONS = 21201  # the extent of Joe and Kuo's direction numbers, in SciPy


@functools.cache
def _directions(dimensions: int, bits: int) -> UInt32[np.ndarray, "bits dimensions"]:
    """SciPy's direction numbers, read from its unscrambled points."""
    from scipy.stats import qmc  # slow to import, and only this sampler needs it

    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    rows = []
    for bit in range(bits):  # in Gray-code order, point 2^(b+1) − 1 is direction b
        skip = 2 ** (bit + 1) - 1 - engine.num_generated
        rows.append(engine.fast_forward(skip).random(1)[0] * 2.0**32)
    return np.array(rows).astype(np.uint32)


def points(
    index: UInt32[Array, " n"], dimensions: int, count: int
) -> UInt32[Array, "dimensions n"]:
    """Sobol points as 32-bit fractions, for indices below `count`."""
    directions = _directions(dimensions, max(1, (count - 1).bit_length()))
    return functools.reduce(
        jnp.bitwise_xor,
        (row[:, None] * (index[None] >> bit & 1) for bit, row in enumerate(directions)),
    )


def _reverse_bits(x: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32(0xFFFFFFFF // (2**width + 1))
        x = (x >> width) & mask | (x & mask) << width
    return x


def scramble(x: UInt32[Array, "..."], seed: UInt32[Array, "... 2"]) -> Array:
    """Owen's nested scrambling, by a hash in which a bit depends on higher ones alone.

    With the bits reversed, adding, multiplying by an odd number and x ^= x · even
    all have that property (Laine and Karras, 2011; Burley, 2020). Adding a uniform
    word makes each scrambled point exactly uniform.
    """
    x = (_reverse_bits(x) + seed[..., 0]) * (seed[..., 1] | 1)
    for even in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        x ^= x * np.uint32(even)
    return _reverse_bits(x)


def _magnitude(x: np.ndarray) -> np.ndarray:
    """The |z| with P(|Z| > |z|) = exp(−r²/2), where x = (2r − 3) / (r + 3)."""
    r = 3 * (1 + x) / (2 - x)
    return -np.vectorize(NormalDist().inv_cdf)(np.exp(-(r**2) / 2) / 2)


_quantile = Approximation(_magnitude, -1, 1.07, float32=15, float64=25)


def to_normal(word: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    """The normal quantile of a 32-bit fraction, at the middle of its cell.

    Unlike `jax.scipy.special.ndtri`, this compiles to vector code on the CPU.
    """
    upper = word >> 31 == 1
    r = radius(jnp.where(upper, ~word, word) << 1, dtype)
    z = _quantile((2 * r - 3) / (r + 3))
    return jnp.where(upper, z, -z)
