"""e^x together with (e^x − 1)/x, exact through x = 0 and made to fuse."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._approximation import Approximation
from .._xla import stored

_REACH = math.log(2) / 2
_TAYLOR = np.polynomial.Polynomial([1 / math.factorial(k + 1) for k in range(20)])

# The ratio is 1 + x · excess(x) rather than one polynomial, so that x = 0 is exact.
_excess = Approximation(
    np.polynomial.Polynomial(_TAYLOR.coef[1:]), -_REACH, _REACH, float32=4, float64=9
)
_slope = Approximation(_TAYLOR.deriv(), -_REACH, _REACH, float32=5, float64=10)


def _power_of_two(n: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """2^n for whole n, from its bits; 0 and infinity beyond the dtype's range."""
    info = jnp.finfo(n.dtype)
    bias = info.maxexp - 1
    exponent = (jnp.clip(n, -bias, bias + 1) + bias).astype(jnp.int32)
    return lax.bitcast_convert_type(
        exponent.astype(f"int{info.bits}") << info.nmant, n.dtype
    )


@jax.custom_jvp
def exp_and_ratio(
    x: Float[Array, "*batch"],
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """e^x and (e^x − 1)/x, from one polynomial."""
    n = jnp.round(x * (1 / math.log(2)))
    r = jnp.clip(x - n * math.log(2), -1, 1)
    ratio = 1 + r * _excess(r)
    exp = _power_of_two(n) * (1 + r * ratio)
    return exp, jnp.where(n == 0, ratio, (exp - 1) / jnp.where(n == 0, 1, x))


@exp_and_ratio.defjvp
def _exp_and_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    (x,), (dx,) = primals, tangents
    exp, ratio = stored(exp_and_ratio(x))  # once, not once for each tangent
    near = abs(x) < _REACH
    slope = jnp.where(
        near, _slope(jnp.where(near, x, 0)), (exp - ratio) / jnp.where(near, 1, x)
    )
    return (exp, ratio), (exp * dx, stored(slope) * dx)
