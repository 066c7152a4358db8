"""Finding that a diffusion is a fixed matrix with its rows scaled by the state.

Correlated assets and diagonal noise have the form d_i(y_i) Σ_j B_ij w_j, however they
are written. As a dense matrix, their Itô correction costs n m² for each path. In that
form it costs n. The form is found by abstract interpretation of the diffusion's jaxpr,
which gives up at the first operation that is not known to keep it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .._compiler import jaxprs, primitives

Factors = Callable[[Array, Array, Array], tuple[Array, Array]]

_SMALL = 36  # entries of a matrix whose product is quicker as scalars


class _NotScaled(Exception):
    pass


class _Fixed(NamedTuple):
    """A value that does not depend on the state."""

    value: Any
    noisy: bool = False
    zero: bool = False


class _Scaled(NamedTuple):
    """`value` times `scales` along `axis`, where scale i depends on y_i alone."""

    value: Array
    noisy: bool
    scales: Array
    axis: int


def factors(noise: Callable, t: Any, y: Any, w: Any) -> Factors | None:
    """(t, y, w) → (d, b) with `noise(t, y, w)` = d b, or None if that is not its form.

    Entry i of d depends on t and y_i alone, and b on t and w alone.
    """
    vectors = all(getattr(x, "ndim", 0) == 1 and x.size > 1 for x in (y, w))
    if not vectors or jaxprs.debugging():
        return None
    jaxpr, constants, _ = jaxprs.trace(noise, t, y, w)
    if not primitives.is_known(jaxpr):
        return None

    def split(t: Array, y: Array, w: Array) -> tuple[Array, Array]:
        state = _Scaled(jnp.ones_like(y), False, y, 0)
        inputs = [*map(_Fixed, constants), _Fixed(t), state, _Fixed(w, noisy=True)]
        (result,) = _run(jaxpr, inputs)
        if isinstance(result, _Fixed):
            return jnp.ones_like(y), result.value
        return result.scales.astype(y.dtype), result.value

    try:
        jaxprs.trace(split, t, y, w)
    except _NotScaled:
        return None

    def by_product(t: Array, y: Array, w: Array) -> tuple[Array, Array]:
        """All the paths share B, so theirs is one matrix product."""
        matrix = jax.jacfwd(lambda w: split(t, y, w)[1])(jnp.ones(w.shape, w.dtype))
        product = jnp.dot(matrix, w.astype(matrix.dtype), precision="highest")
        return split(t, y, w)[0], product

    results = (x.aval for each in jaxprs.equations(jaxpr) for x in each.outvars)
    dense = any(getattr(x, "size", 0) >= y.size * w.size > _SMALL for x in results)
    return by_product if dense else split


def is_uncoupled(field: Callable, t: Any, y: Any) -> bool:
    """Whether entry i of `field(t, y)` depends on t and y_i alone."""
    return factors(lambda t, y, _: field(t, y), t, y, y) is not None


def _run(jaxpr: Jaxpr, values: list) -> list:
    return jaxprs.interpret(
        jaxpr, values, _step, lambda x: _Fixed(x.val, zero=not np.any(x.val))
    )


def _step(equation: JaxprEqn, operands: list) -> list:
    name, noisy = equation.primitive.name, any(x.noisy for x in operands)
    scaled = [x for x in operands if isinstance(x, _Scaled)]
    if scaled and (called := jaxprs.callee(equation)):
        return _run(called.jaxpr, [*map(_Fixed, called.constants), *operands])
    if not scaled:
        zero = name in ("broadcast_in_dim", "convert_element_type") and operands[0].zero
        results = jaxprs.apply(equation, [x.value for x in operands])
        return [_Fixed(x, noisy, zero) for x in results]

    first, sizes = scaled[0], {x.size for x in jaxprs.avals(equation.outvars)}
    if any(x.axis != first.axis for x in scaled):
        raise _NotScaled
    elementwise = primitives.traits(equation).elementwise
    if sizes == {first.scales.size} and not noisy and elementwise:
        results = jaxprs.apply(equation, [_multiplied(x) for x in operands])
        return [
            _Scaled(jnp.ones_like(x), False, x.ravel(), first.axis) for x in results
        ]
    axis = _axis_after(equation, operands, first)
    (value,) = jaxprs.apply(equation, [x.value for x in operands])
    scales = first.scales if len(scaled) == 1 else first.scales * scaled[1].scales
    return [_Scaled(value, noisy, scales, axis)]


def _multiplied(x: _Fixed | _Scaled) -> Array:
    if isinstance(x, _Fixed):
        return x.value
    return x.value * x.scales.reshape(x.value.shape).astype(x.value.dtype)


def _axis_after(equation: JaxprEqn, operands: list, x: _Scaled) -> int:
    """Where the scaled axis goes, in an operation that commutes with the scaling."""
    name, params, axis = equation.primitive.name, equation.params, x.axis
    shape, others = (
        jaxprs.avals(equation.outvars)[0].shape,
        [y for y in operands if y is not x],
    )
    first, fixed = operands[0] is x, all(isinstance(y, _Fixed) for y in others)
    if x.value.dtype.kind != "f":  # an integer's division rounds
        raise _NotScaled
    if name == "mul" and len(others) == 1:
        return axis
    if not fixed or len(others) != len(operands) - 1:
        raise _NotScaled
    if (
        name in ("neg", "copy")
        or (name == "div" and first)
        or (name == "select_n" and not first and all(y.zero for y in others[1:]))
        or (name == "pad" and not np.any(params["padding_config"]))
        or (name == "convert_element_type" and params["new_dtype"].kind == "f")
    ):
        return axis
    if name == "broadcast_in_dim":
        return params["broadcast_dimensions"][axis]
    if name == "transpose":
        return params["permutation"].index(axis)
    if name in ("reshape", "squeeze") and x.value.size == x.scales.size in shape:
        return shape.index(x.scales.size)
    if name == "reduce_sum" and axis not in params["axes"]:
        return axis - sum(i < axis for i in params["axes"])
    if name == "dot_general":
        summed, batch = (each[not first] for each in params["dimension_numbers"])
        if axis in batch:
            return batch.index(axis)
        if axis not in summed:
            free = [i for i in range(x.value.ndim) if i not in (*summed, *batch)]
            return free.index(axis) + (len(batch) if first else len(shape) - len(free))
    raise _NotScaled
