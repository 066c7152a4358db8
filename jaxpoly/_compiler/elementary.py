"""Logarithms, powers, sines and cosines that are vector code on the CPU.

XLA calls the C library for these, one number at a time. The stand-ins hold over the
whole range, and other platforms get XLA's own.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._math.approximation import Approximation
from .._math.barrier import fusion_barrier
from .._math.exponential import exponential

_SERIES = np.arange(30)
_atanh_excess = Approximation(  # (2 atanh(s) − 2s) / s³, as a function of s²
    np.polynomial.Polynomial(2 / (2 * _SERIES + 3)), 0, 0.0295, float32=3, float64=6
)
_sine_excess, _cosine_excess = (  # (sin r − r) / r³ and (cos r − 1) / r², likewise
    Approximation(
        np.polynomial.Polynomial(
            [-((-1) ** k) / math.factorial(2 * k + first) for k in range(12)]
        ),
        0,
        0.62,
        float32=3,
        float64=6,
    )
    for first in (3, 2)
)
# π/2 in parts so short that their multiples are exact, for arguments up to the reach.
_HALF_PI = {
    32: (2.0**8, (1.570770263671875, 2.6063062250614166e-05, 6.077094383272197e-11)),
    64: (2.0**20, (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)),
}


def _log_within(x: Array) -> Array:
    """log x for a positive, finite x = 2ⁿ m, with m in [√½, √2)."""
    info, word = jnp.finfo(x.dtype), np.dtype(f"u{x.dtype.itemsize}")
    one, low = np.array([1, 0.5**0.5], x.dtype).view(word)
    bits = x.view(word) + (one - low)
    n = ((bits >> info.nmant).astype(np.int32) - (info.maxexp - 1)).astype(x.dtype)
    m = ((bits & word.type(2**info.nmant - 1)) + low).view(x.dtype)
    s = (m - 1) / (m + 1)
    return (n * math.log(2) + 2 * s) + s * (s * s) * _atanh_excess(s * s)


def _log(x: Array) -> Array:
    beyond = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), _log_within(x), beyond)


def _power(x: Array, p: Array) -> Array:
    if p.ndim:  # the edge cases below would each cost a power for every path
        return lax.pow(x, p)
    edges = jnp.array([0, np.inf, np.nan, -1], x.dtype)
    at_zero, at_infinity, at_nan, sign = fusion_barrier(list(edges ** p[None]))
    size = abs(x)
    inside = exponential(jnp.clip(p, -1e30, 1e30) * _log_within(size))
    inside = jnp.where(x == 1, 1, inside * jnp.where(x < 0, sign, 1))
    edge = jnp.where(size == 0, at_zero, jnp.where(size > 0, at_infinity, at_nan))
    edge = jnp.where(sign == -1, jnp.copysign(edge, x), edge)
    return jnp.where((size > 0) & (size < np.inf), inside, edge)


def _power_below(x: Array, p: Array, above: Array, inverse: Array) -> Array:
    at_zero = jnp.where(p > 0, 0, jnp.where(p == 0, 1, np.inf)).astype(x.dtype)
    return jnp.where(x == 0, at_zero, above * inverse)


def _sine_and_cosine(x: Array) -> tuple[Array, Array]:
    reach, parts = _HALF_PI[jnp.finfo(x.dtype).bits]

    def near(x: Array) -> Array:
        n, r = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN), x
        for part in parts:
            r = r - n * part
        sine, cosine = (
            r + r * (r * r) * _sine_excess(r * r),
            1 + r * r * _cosine_excess(r * r),
        )

        def turned(quarters: Array) -> Array:
            halves = jnp.floor(quarters / 2)
            value = jnp.where(2 * halves == quarters, sine, cosine)
            return jnp.where(2 * jnp.floor(halves / 2) == halves, value, -value)

        return lax.complex(turned(n), turned(n + 1))  # so that one kernel gives both

    def far(x: Array) -> Array:
        return lax.complex(*_exact_sine_and_cosine(x))

    both = lax.cond(jnp.any(abs(x) > reach), far, near, x)
    return both.real, both.imag


def _exact_sine_and_cosine(x: Array) -> tuple[Array, Array]:
    return lax.sin(x), lax.cos(x)


def _stand_in(exact: Callable, on_cpu: Callable, pair: bool = False) -> Primitive:
    """An elementwise primitive. Its operands may be scalars, or else share a shape."""

    def widest(*xs: Any) -> Any:
        x = max(xs, key=lambda x: x.ndim).update(weak_type=False)
        return [x, x] if pair else x

    def unless_scalar(*xs: Array) -> Any:
        return (on_cpu if max(x.size for x in xs) > 1 else exact)(*xs)

    def batched(xs: list[Array], axes: list[int | None]) -> tuple[Any, Any]:
        size = next(x.shape[i] for x, i in zip(xs, axes, strict=True) if i is not None)
        if len(xs) == 1:
            return primitive.bind(*xs), axes * 2 if pair else axes[0]
        moved = [
            x if i is None and not np.ndim(x) else batching.bdim_at_front(x, i, size)
            for x, i in zip(xs, axes, strict=True)
        ]
        shape = max(map(np.shape, moved), key=len)
        spread = (
            lax.broadcast_in_dim(x, shape, range(x.ndim)) if np.ndim(x) else x
            for x in moved
        )
        return primitive.bind(*spread), 0

    primitive = Primitive(on_cpu.__name__.lstrip("_"))
    primitive.multiple_results = pair
    primitive.def_impl(exact)
    primitive.def_abstract_eval(widest)
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(exact, pair))
    mlir.register_lowering(primitive, mlir.lower_fun(unless_scalar, pair), "cpu")
    return primitive


_log_p = _stand_in(lax.log, _log)
_power_p = _stand_in(lax.pow, _power)
_power_below_p = _stand_in(lambda x, p, *_: lax.pow(x, p), _power_below)
_sine_and_cosine_p = _stand_in(_exact_sine_and_cosine, _sine_and_cosine, pair=True)

log, power, sine_and_cosine = _log_p.bind, _power_p.bind, _sine_and_cosine_p.bind


def power_below(x: Array, p: Array, above: Array, inverse: Array) -> Array:
    """xᵖ, from xᵖ⁺¹ and 1/x. That spares each derivative an exponential."""
    return _power_below_p.bind(x, p, above, inverse)


def _in_base(dx: Array, value: Array, x: Array, p: Array, *_: Array) -> Array:
    return dx * (p * power_below(x, p - 1, value, 1 / x))


def _in_exponent(dp: Array, value: Array, x: Array, *_: Array) -> Array:
    return dp * (log(jnp.where(x == 0, 1, x)) * value)


def _turning(primals: tuple[Array], tangents: tuple[Array]) -> tuple[list, list]:
    sine, cosine = sine_and_cosine(*primals)
    return [sine, cosine], [tangents[0] * cosine, tangents[0] * -sine]


ad.defjvp(_log_p, lambda dx, x: dx / x)
ad.defjvp2(_power_p, _in_base, _in_exponent)
ad.defjvp2(_power_below_p, _in_base, _in_exponent, None, None)
ad.primitive_jvps[_sine_and_cosine_p] = _turning
