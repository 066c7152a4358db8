"""e^x together with (e^x − 1)/x, exact through x = 0 and made to fuse."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .approximation import Approximation
from .barrier import fusion_barrier

_REACH = math.log(2) / 2  # of the remainder r
_TAYLOR = np.polynomial.Polynomial([1 / math.factorial(k + 1) for k in range(20)])

# The ratio is 1 + x · excess(x) rather than one polynomial, so that x = 0 is exact.
_excess = Approximation(
    np.polynomial.Polynomial(_TAYLOR.coef[1:]), -_REACH, _REACH, float32=4, float64=9
)
_slope = Approximation(_TAYLOR.deriv(), -_REACH, _REACH, float32=5, float64=10)


_HIGH, _LOW = 0.693359375, -2.1219444005469057e-4  # log 2, in an exact part and a rest


def exponential(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """e^x with no division, which keeps its chain of dependent operations short."""
    info = jnp.finfo(x.dtype)
    bias = info.maxexp - 1
    x = jnp.clip(x, -(bias + 1) * math.log(2), (bias + 2) * math.log(2))
    n = jnp.round(x * (1 / math.log(2)))
    r = x - n * _HIGH - n * _LOW
    lower = jnp.clip(n, 1 - bias, bias)
    bits = (lower.astype(jnp.int32) + bias).astype(f"int{info.bits}") << info.nmant
    rest = jnp.where(n < lower, 0, 1 + (n - lower) * (n - lower))
    return (1 + r + r * r * _excess(r)) * rest * lax.bitcast_convert_type(bits, x.dtype)


def plain_exp_and_ratio(
    x: Float[Array, "*batch"],
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """e^x and (e^x − 1)/x, from one polynomial in the remainder of x = n log 2 + r."""
    info = jnp.finfo(x.dtype)
    bias = info.maxexp - 1
    # At the ends of this range the bits of 2^n spell zero and infinity.
    bounded = jnp.clip(x, -bias * math.log(2), (bias + 1) * math.log(2))
    n = jnp.round(bounded * (1 / math.log(2)))
    r = bounded - n * math.log(2)
    bits = (n.astype(jnp.int32) + bias).astype(f"int{info.bits}") << info.nmant
    ratio = 1 + r * _excess(r)
    exp = lax.bitcast_convert_type(bits, x.dtype) * (1 + r * ratio)
    # The division comes first, to overlap with the polynomial.
    return exp, jnp.where(n == 0, ratio, (exp - 1) * (1 / jnp.where(n == 0, 1, x)))


# The same for a step, with a derivative that all its tangents share. The barriers in
# that rule are slow to compile, so code outside the time loop does without it.
exp_and_ratio = jax.custom_jvp(plain_exp_and_ratio)


@exp_and_ratio.defjvp
def _exp_and_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    (x,), (dx,) = primals, tangents
    exp, ratio = fusion_barrier(exp_and_ratio(x))  # once, not once for each tangent
    near = abs(x) < _REACH
    slope = jnp.where(
        near, _slope(jnp.where(near, x, 0)), (exp - ratio) / jnp.where(near, 1, x)
    )
    return (exp, ratio), (exp * dx, fusion_barrier(slope) * dx)
