"""Splitting Brownian parabolas, with W and H as standard normals.

A `Pair` is (W / √h, H / √(h/12)). Splitting is then a rotation, which needs two
fresh normals where `BrownianPolynomial.split`, a projection at any degree, would need
four. That matters when each normal is a dimension of a Sobol sequence.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._math.barrier import fusion_barrier
from .._math.special import root
from .areas import Areas

Pair = tuple[Array, Array]


def fraction(part: Array, whole: Array) -> Array:
    """In [0, 1], and exactly 1 for the whole, since the root of 1 less it is taken."""
    share = jnp.clip(part / jnp.where(whole > 0, whole, 1), 0, 1)
    return jnp.where((part >= whole) & (whole > 0), 1, share)


def scaled(normals: tuple, h: Array) -> Areas:
    """The areas over an interval of length h, from normals for W, H and perhaps K."""
    W, H, K, *_ = *normals, None
    K = None if K is None else root(h / 720) * K
    return Areas(h, root(h) * W, root(h / 12) * H, K)


def split(whole: Pair, share: Array, fresh: Pair) -> tuple[Pair, Pair]:
    """The two parts of an interval, cut at the fraction `share` of its length."""
    p, q = root(share), root(1 - share)
    tilt, norm = math.sqrt(3) * p * q, jnp.sqrt(p**6 + q**6)
    # `contrast` compares the parts' increments; `bulge` is their areas' weighted sum.
    contrast = tilt * whole[1] + norm * fresh[0]
    bulge = norm * whole[1] - tilt * fresh[0]
    cos, sin = p**3 / norm, q**3 / norm
    left = p * whole[0] + q * contrast, cos * bulge + sin * fresh[1]
    right = q * whole[0] - p * contrast, sin * bulge - cos * fresh[1]
    return left, right


def _restrict(pair: Pair, start: Array, end: Array, times: Array) -> Pair:
    """The pairs that the parabola on [start, end] has on each cell of `times`."""
    width = fraction(jnp.diff(times), end - start)
    offset = fraction((times[:-1] + times[1:]) / 2 - start, end - start) - 0.5
    width = jnp.where((times[:-1] >= start) & (times[1:] <= end), width, 0)
    size = root(width)
    return size * (pair[0] - math.sqrt(12) * offset * pair[1]), size * width * pair[1]


def wavelets(times: Float[Array, " cells+1"]) -> Float[Array, "cells 2 cells 2"]:
    """The linear map from the normals of repeated halving to the pairs of the cells.

    The number of cells is a power of two. Row 0 is the whole interval's pair, row 1
    the fresh pair that splits it, rows 2 and 3 those that split its halves, and so
    on: the Alpert–Rokhlin multiwavelets of order 2, on uneven cells.
    """
    cells = len(times) - 1
    node = np.arange(1, cells)
    level = 2 ** np.log2(node).astype(int)
    first, span = (node - level) * (cells // level), cells // level
    units = jnp.eye(2, dtype=times.dtype)

    def halves(fresh: Array, start: Array, middle: Array, end: Array) -> Array:
        share = fraction(middle - start, end - start)
        left, right = split((0 * share, 0 * share), share, (fresh[0], fresh[1]))
        parts = (
            _restrict(left, start, middle, times),
            _restrict(right, middle, end, times),
        )
        return jnp.stack(parts[0], axis=-1) + jnp.stack(parts[1], axis=-1)

    whole = jax.vmap(lambda e: jnp.stack(_restrict(e, times[0], times[-1], times), -1))
    rest = jax.vmap(lambda *cut: jax.vmap(lambda e: halves(e, *cut))(units))
    cuts = times[first], times[first + span // 2], times[first + span]
    return jnp.concatenate([whole(units)[None], rest(*cuts)])


def expanded(
    basis: Float[Array, "cells 2 cells 2"], normals: Float[Array, "cells 2 paths"]
) -> Float[Array, "cells 2 paths"]:
    """The cells' pairs: the product of the normals with a basis like `wavelets`'s.

    A cell lies in just one wavelet of each level, so most of that product is zeros.
    """
    count, terms = len(basis), []
    cells = np.arange(count)
    levels = [(2**level, 2**level) for level in range(count.bit_length() - 1)]
    for first, nodes in [(0, 1), *levels]:
        weights = fusion_barrier(basis[first + cells * nodes // count, :, cells])
        rows = jnp.repeat(normals[first : first + nodes], count // nodes, axis=0)
        terms += [weights[:, j, :, None] * rows[:, j, None] for j in range(2)]
    return sum(terms[1:], terms[0])
