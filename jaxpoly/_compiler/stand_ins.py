"""Stand-ins for the logarithm, power, sine and cosine, and the rule for using them.

On the CPU, XLA calls the C library for these, one number at a time. The stand-ins are
argument reduction and a polynomial, which compile to vector code. They hold over the
whole range, to a few units in the last place. Other platforms get XLA's own.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._math.approximation import Approximation
from .._math.barrier import fusion_barrier
from .._math.exponential import exponential
from . import jaxprs
from .primitives import JUMPING, traits

# (2 atanh(s) − 2s) / s³, as a function of s². Since log m = 2 atanh((m − 1) / (m + 1)),
# the range s² ≤ 0.0295 gives the logarithm of any m from √½ to √2.
_atanh_excess = Approximation(
    np.polynomial.Polynomial(2 / (2 * np.arange(30) + 3)),
    0,
    0.0295,
    float32=3,
    float64=6,
)
# (sin r − r) / r³ and (cos r − 1) / r², as functions of r² ≤ (π/4)² < 0.62.
_sine_excess, _cosine_excess = (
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
# Cody and Waite's reduction: the largest argument, and π/2 in parts so short that their
# multiples are exact up to there.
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


def _primitive(exact: Callable, on_cpu: Callable, pair: bool = False) -> Primitive:
    """An elementwise primitive. Its operands may be scalars, or else share a shape.

    Being a primitive, it is differentiated by formula, and the platform picks its code.
    """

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


_log_p = _primitive(lax.log, _log)
_power_p = _primitive(lax.pow, _power)
_power_below_p = _primitive(lambda x, p, *_: lax.pow(x, p), _power_below)
_sine_and_cosine_p = _primitive(_exact_sine_and_cosine, _sine_and_cosine, pair=True)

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


_STAND_INS: dict[str, Callable] = {
    "sin": lambda x: sine_and_cosine(x)[0],
    "cos": lambda x: sine_and_cosine(x)[1],
    "log": log,
    "pow": lambda x, p: lax.pow(x, p) if p.ndim else power(x, p),
}


def has_stand_in(equation: JaxprEqn) -> bool:
    """Whether to use one. A request for some `accuracy` is left to XLA."""
    name = equation.primitive.name
    if name not in _STAND_INS or any(equation.params.values()):
        return False
    dtypes = {x.dtype.name for x in jaxprs.avals(equation.invars)}
    # XLA's logarithm is vector code already in float32.
    return dtypes == {"float64"} or (dtypes == {"float32"} and name != "log")


def substituted(equation: JaxprEqn, operands: list) -> list:
    """An equation's results, by a stand-in if it has one."""
    if called := jaxprs.callee(equation):
        values = [*called.constants, *operands]
        return jaxprs.interpret(called.jaxpr, values, substituted)
    if has_stand_in(equation):
        dtype = jaxprs.avals(equation.invars)[0].dtype
        arrays = (jnp.asarray(x, dtype) for x in operands)
        return [_STAND_INS[equation.primitive.name](*arrays)]
    return jaxprs.apply(equation, operands)


def with_stand_ins(function: Callable) -> Callable:
    """The same function, to rounding, for arguments that are arrays."""
    if jaxprs.debugging():
        return function
    return jax.jit(jaxprs.replayed(function, substituted))


def rounds_before_jump(function: Callable, *args: Any) -> bool:
    """Whether a result that we would round in our own way reaches a jump.

    There the last digit counts: `floor(y**0.5)` must be 3 at 9, and `y / K >= 1` must
    be what JAX makes of it at K.
    """
    return not jaxprs.debugging() and bool(fragile(jaxprs.trace(function, *args)[0]))


def exact_before_jumps(function: Callable) -> Callable:
    """The same function, with those operations hidden from the rewriting passes.

    Each goes inside a `jax.checkpoint`, which no pass opens and XLA inlines.
    """

    def hiding(ids: set[int], equation: JaxprEqn, operands: list) -> list:
        if id(equation) not in ids:
            return jaxprs.apply(equation, operands)
        if called := jaxprs.callee(equation):
            rule = functools.partial(hiding, ids)
            return jaxprs.interpret(called.jaxpr, [*called.constants, *operands], rule)
        hidden = functools.partial(jaxprs.apply, equation)
        return jax.checkpoint(hidden, prevent_cse=False)(operands)

    def exact(*args: Any) -> Any:
        jaxpr, constants, shapes = jaxprs.trace(function, *args)
        rule = functools.partial(hiding, fragile(jaxpr))
        results = jaxprs.interpret(jaxpr, [*constants, *jax.tree.leaves(args)], rule)
        return jax.tree.structure(shapes).unflatten(results)

    return exact


def fragile(jaxpr: Jaxpr, watched: set[Var] | None = None) -> set[int]:
    """The ids of the equations to hide, and of the `jit` calls that hold them.

    It works backwards, adding to `watched` each variable that reaches a jump.
    """
    watched, found = set() if watched is None else watched, set()

    def watch(sources: Iterable, targets: Iterable) -> None:
        pairs = zip(sources, targets, strict=True)
        seen = (y for x, y in pairs if isinstance(x, Var) and x in watched)
        watched.update([y for y in seen if isinstance(y, Var)])

    for equation in reversed(jaxpr.eqns):
        if called := jaxprs.callee(equation):
            watch(equation.outvars, called.jaxpr.outvars)
            if inner := fragile(called.jaxpr, watched):
                found |= inner | {id(equation)}
            watch(called.jaxpr.invars, equation.invars)
            continue
        if _tests_for_nan(equation):
            continue
        reaches = not watched.isdisjoint(equation.outvars)
        if reaches or traits(equation).regularity == JUMPING:
            watched.update(x for x in equation.invars if isinstance(x, Var))
            if _is_rounded(equation):
                found.add(id(equation))
    return found


def _tests_for_nan(equation: JaxprEqn) -> bool:
    """Such a test, as in `jnp.interp`, does not depend on the last digit."""
    name, operands = equation.primitive.name, equation.invars
    return name == "is_finite" or (name == "ne" and operands[0] is operands[1])


def _is_rounded(equation: JaxprEqn) -> bool:
    """Whether a pass might use a stand-in or a reciprocal for it, or in its loop."""
    name = equation.primitive.name
    if name == "scan":
        return any(map(_is_rounded, jaxprs.equations(jaxprs.bodies(equation)[0].jaxpr)))
    if name == "div" or (name == "integer_pow" and equation.params["y"] < 0):
        return jaxprs.is_kind(equation.outvars[0], jnp.floating)
    return has_stand_in(equation)
