"""Kernels that stand in for Dirac's δ, in the derivatives of a jump or a kink.

Where a function switches at g = 0, the derivative of its mean has the further term
E[δ(g) · dg · the jump], and a kink has such a term in its second derivative. A kernel
of some width in place of δ makes that a mean over paths (Fries, arXiv:1811.05741).

Each term here is a Taylor polynomial in g − stop_gradient(g). So it is zero in value,
and ordinary differentiation, in either mode, finds the kernel in it.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import Polynomial

from .._math.special import horner
from .orders import from_order


def _kernel(weight: Polynomial, low: int, moments: list[int]) -> list[float]:
    """The polynomial multiple of `weight` with these moments on [low, 1]."""
    powers = [Polynomial.basis(n) for n in range(len(moments))]
    gram = [[(weight * a * b).integ(lbnd=low)(1) for a in powers] for b in powers]
    return (weight * Polynomial(np.linalg.solve(gram, moments))).coef.tolist()


# The biweight kernel of order six, whose bias falls as the sixth power of its width.
# It is exactly zero outside its window, and smooth enough for Sobol points to gain. At
# the same noise, order four has four times the bias in a digital's vega.
_TWO_SIDED = Polynomial(_kernel(Polynomial([1, 0, -1]) ** 2, -1, [1, 0, 0, 0, 0]))
# Boundary kernels of order four, for a density and its slope from one side alone.
_ONE_SIDED = [
    _kernel(Polynomial([1, -1]) ** 2, 0, x) for x in ([1, 0, 0, 0], [0, -1, 0, 0])
]

TIE = 1e-30  # the size that a gap of exactly zero is given, so that it has a side


class Window(NamedTuple):
    """Which paths count as being at a switch. Each attribute has the gap's shape.

    Attributes:
        sharpness: One over the window's half-width, or 0 for no window.
        side: ±1 to use only the gaps of that sign, or 0 to use both. At a kink, ±1
            gives each side its own boundary kernel, and takes their mean.
        continuous: Whether the branches meet at the switch, so that it is only a kink.
    """

    sharpness: Any
    side: Any = 0
    continuous: Any = False

    def _density(self, gap: Array, slope: bool = False) -> Array:
        """The kernel at `gap`, or its slope."""
        u, side = (
            jnp.clip(gap * self.sharpness, -1, 1),
            jnp.asarray(self.side, gap.dtype),
        )
        if slope:
            both = u * horner(_TWO_SIDED.deriv().coef[1::2].tolist(), u * u)
        else:
            both = horner(_TWO_SIDED.coef[::2].tolist(), u * u)
        one = horner(_ONE_SIDED[slope], abs(u)) * (side if slope else 1)
        value = jnp.where(gap * side > 2 * TIE, one, 0)
        value = jnp.where(side == 0, both, value)
        return jnp.where(abs(u) < 1, value, 0) * self.sharpness ** (1 + slope)

    def _second_order(self, gap: Array, slope: bool) -> Array:
        """The same, at no cost until a second derivative is taken."""
        return from_order(
            2,
            lambda window, gap: window._density(gap, slope),
            lambda _, gap: jnp.zeros_like(gap),
            self,
            gap,
        )

    def kink(self, gap: Array) -> Array:
        """What max(gap, 0) lacks."""
        side = jnp.asarray(self.side, gap.dtype)
        apart = side != 0
        density = self._second_order(jnp.where(apart, side * abs(gap), gap), False)
        return jnp.where(apart, 1 / 4, 1 / 2) * density * change(gap) ** 2

    def jump(self, gap: Array, size: Array) -> Array:
        """What `size` · (gap > 0) lacks. A branch may be NaN where it is not taken."""
        dtype, size = (
            size.dtype,
            jnp.where(jnp.isfinite(size), size, 0).astype(gap.dtype),
        )
        moved, density = change(gap), self._density(lax.stop_gradient(gap))
        step = (density + self._second_order(gap, True) / 2 * moved) * moved
        # Branches that meet differ by a multiple of the gap, and that makes a kink.
        kink = density / 2 * moved * change(size)
        return jnp.where(self.continuous, kink, step * size).astype(dtype)


def change(x: Array) -> Array:
    """Zero, with the derivatives of `x` wherever that is finite."""
    x = jnp.where(jnp.isfinite(x), x, 0)
    return x - lax.stop_gradient(x)


class Bandwidth(Protocol):
    """What chooses the windows. A function's switches ask in a fixed order."""

    def unit(self, gap: Array, equality: bool) -> Array:
        """One over the gap's natural scale, or 0 if it should not be smoothed.

        With `equality`, the gap is −|a − b|, from a test of a == b.
        """
        ...

    def window(self, gap: Array, size: Array | None, is_kink: bool) -> Window:
        """The window for a gap in those units, where the function jumps by `size`.

        That is None at a kink, or if it does not vary continuously with the path.
        """
        ...
