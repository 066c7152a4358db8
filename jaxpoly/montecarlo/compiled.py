"""How a simulation is compiled and differentiated."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._checks import is_traced
from .._xla import tuned_jit

P = ParamSpec("P")
T = TypeVar("T")

_FEW = 8  # varying numbers; with more, one reverse pass is cheaper than their tangents


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Like `equinox.filter_jit`, but in forward mode when few inputs vary.

    Sensitivities to a handful of parameters ride along with the paths and share
    their noise, in memory that does not grow with the steps. Reverse mode then only
    transposes a small product. With many inputs, as in a network, JAX differentiates
    the checkpointed loop as usual.

    The function is turned into a jaxpr first, so that values which the user's fields
    and payoffs close over count as inputs too.
    """

    def flat(static: tuple, arrays: list) -> T:
        structure, constants = static
        leaves = eqx.combine(arrays, list(constants))
        args, kwargs = structure.unflatten(leaves)
        return cast(Callable[..., T], function)(*args, **kwargs)

    trace = jax.make_jaxpr(flat, static_argnums=0, return_shape=True)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays, constants = eqx.partition(leaves, eqx.is_array)
        closed, shapes = trace((structure, tuple(constants)), arrays)
        inputs = list(closed.consts), jax.tree.leaves(arrays)
        outputs = (_run if is_traced(inputs) else _evaluate)(closed.jaxpr, inputs)
        return jax.tree.structure(shapes).unflatten(outputs)

    return call


Inputs = tuple[list, list]  # a jaxpr's constants and arguments


@tuned_jit
def _evaluate(jaxpr: Jaxpr, inputs: Inputs) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, inputs[0], *inputs[1])


def _as_function(
    jaxpr: Jaxpr, varying: tuple[int, ...], inputs: Inputs
) -> tuple[Callable[[Array], list[Array]], Array]:
    """The jaxpr as a function of one vector, which holds its varying inputs."""
    leaves, structure = jax.tree.flatten(inputs)
    x, unravel = _ravel(varying, leaves)

    def function(x: Array) -> list[Array]:
        merged = dict(enumerate(leaves)) | unravel(x)
        return _evaluate(jaxpr, structure.unflatten(merged.values()))

    return function, x


def _ravel(varying: tuple[int, ...], leaves: list) -> tuple[Array, Callable]:
    with jax.numpy_dtype_promotion("standard"):
        return ravel_pytree({i: leaves[i] for i in varying})


@tuned_jit
def _with_jacobian(
    static: tuple[Jaxpr, tuple[int, ...]], inputs: Inputs
) -> tuple[list[Array], list[Any]]:
    function, x = _as_function(*static, inputs)

    def column(direction: Array) -> tuple[list[Array], list[Any]]:
        values, slopes = jax.jvp(function, (x,), (direction,))
        return values, eqx.filter(slopes, eqx.is_inexact_array)

    return jax.vmap(column, out_axes=(None, 0))(jnp.eye(x.size, dtype=x.dtype))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(jaxpr: Jaxpr, inputs: Inputs) -> list[Array]:
    return _evaluate(jaxpr, inputs)


@functools.partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(jaxpr: Jaxpr, primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple:
    (inputs,), changes = primals, jax.tree.leaves(tangents)
    varying = tuple(i for i, dx in enumerate(changes) if type(dx) is not SymbolicZero)
    dx, _ = _ravel(varying, changes)
    if not 0 < dx.size <= _FEW:
        function, x = _as_function(jaxpr, varying, inputs)
        return jax.jvp(function, (x,), (dx,))
    values, jacobians = _with_jacobian((jaxpr, varying), inputs)
    return values, [
        np.zeros(value.shape, jax.dtypes.float0)
        if jacobian is None
        else jnp.tensordot(dx.astype(value.dtype), jacobian, 1, precision="highest")
        for value, jacobian in zip(values, jacobians, strict=True)
    ]
