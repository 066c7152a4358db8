"""Lévy areas of Brownian motion and time, over an interval of length h.

W is the increment, H the space-time area and K the space-time-time area, as in
diffrax. L is the space-space-time area of the paper's section 3. Every function
here acts elementwise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks


def space_space_time_matrix(
    h: Any, i: tuple[Any, ...], j: tuple[Any, ...], same: Any
) -> Array:
    """E L_ij / h for two noises given as (W, H, K); `same` is 1 if i = j, else 0."""
    (W_i, H_i, K_i), (W_j, H_j, K_j) = i, j
    parabola = 3 / 5 * H_i * H_j
    if K_i is None:
        return parabola + same * h / 30
    cubic = 60 / 7 * K_i * K_j - (W_i * K_j + W_j * K_i) / 2
    return parabola + cubic + same * h * 3 / 140


def space_space_time_mean(h: Any, W: Any, H: Any, K: Any = None) -> Array:
    """E[L | W, H] = h²/30 + (3/5) h H², or E[L | W, H, K] if K is given.

    >>> round(float(jp.space_space_time_mean(3.0, 1.0, 0.0)), 9)
    0.3
    """
    _checks.non_negative("h", h)
    return jnp.asarray(h * space_space_time_matrix(h, (W, H, K), (W, H, K), 1))


def space_space_time_variance(h: Any, W: Any, H: Any) -> Array:
    """Var[L | W, H] = 11 h⁴/25200 + h³ (W²/720 + H²/700)."""
    _checks.non_negative("h", h)
    return jnp.asarray(h**3 * (11 / 25200 * h + W**2 / 720 + H**2 / 700))


def iterated_integrals(h: Any, W: Any, H: Any, L: Any) -> dict[str, Array]:
    """The five mixed Stratonovich integrals of Brownian motion and time.

    A key lists the integrators from the innermost out, so "Wt" is ∫∫ dW dt. The
    others are "tW", "WWt", "WtW" and "tWW".
    """
    second, third, cross = h * W / 2, h * W**2 / 6, h * W * H / 2
    integrals = {
        "Wt": second + h * H,
        "tW": second - h * H,
        "WWt": third + cross + L,
        "WtW": third - 2 * L,
        "tWW": third - cross + L,
    }
    return {word: jnp.asarray(value) for word, value in integrals.items()}


def square_integral_mean(h: Any, W: Any, H: Any, K: Any = None) -> Array:
    """E[∫ W_u² du | W, H], or given K too, for a path that starts from zero."""
    return 2 * iterated_integrals(h, W, H, space_space_time_mean(h, W, H, K))["WWt"]


def contribution(width: Any, offset: Any, W: Any, H: Any, K: Any) -> tuple:
    """What a part of an interval adds to the interval's W, H and K.

    `width` is the part's length and `offset` how far its middle lies after the
    interval's, both as fractions of the interval. K may be None.
    """
    if K is not None:
        bow = offset**2 / 2 + (width**2 - 1) / 24
        K = width**2 * K - width * offset * H + bow * W
    return W, width * H - offset * W, K


class Areas(NamedTuple):
    """The length, increment and areas of one interval. K and L are optional."""

    h: Any
    W: Any
    H: Any
    K: Any = None
    L: Any = None

    def join(self, right: "Areas") -> "Areas":
        """The areas over this interval and the next: Chen's relation.

        K and L are given if both intervals have them.

        >>> jp.Areas(1.0, 1.0, 0.0).join(jp.Areas(1.0, -1.0, 0.0))
        Areas(h=2.0, W=0.0, H=0.5, K=None, L=None)
        """
        h = self.h + right.h
        share = self.h / h
        first = contribution(share, (share - 1) / 2, self.W, self.H, self.K)
        second = contribution(1 - share, share / 2, right.W, right.H, right.K)
        W, H, K = (
            None if a is None or b is None else a + b
            for a, b in zip(first, second, strict=True)
        )
        if self.L is None or right.L is None:
            return Areas(h, W, H, K)
        before = iterated_integrals(self.h, self.W, self.H, self.L)
        after = iterated_integrals(right.h, right.W, right.H, right.L)
        total = before["WWt"] + self.W * (self.W * right.h / 2 + after["Wt"])
        total += after["WWt"]
        return Areas(h, W, H, K, total - iterated_integrals(h, W, H, 0)["WWt"])


class SpaceSpaceAreas(NamedTuple):
    """As `Areas`, with the matrix A of the areas between the flattened noises."""

    h: Any
    W: Any
    H: Any
    K: Any
    A: Any
