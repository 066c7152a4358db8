"""`Fields` from a drift and a diffusion that are written as diffrax takes them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from .. import _trees
from .._compiler import exact_products
from .fields import Fields, Noise, State


def as_fields(
    drift: Callable, diffusion: Callable, args: Any, like: Any, calculus: str
) -> Fields:
    """`Fields` from functions f(t, y, args), giving values in the state's dtypes."""
    return Fields(
        Partial(_drift, drift, args), Partial(_noise, diffusion, args), like, calculus
    )


def _drift(drift: Callable, args: Any, t: Array, y: State) -> State:
    with exact_products():
        return _as_state("drift", drift(t, y, args), y)


def _noise(diffusion: Callable, args: Any, t: Array, y: State, w: Noise) -> State:
    with exact_products():
        return _as_state("diffusion", _apply(diffusion(t, y, args), w, y), y)


def _as_state(name: str, value: State, y: State) -> State:
    if any(map(jnp.iscomplexobj, jax.tree.leaves((value, y)))):
        raise TypeError(
            f"Complex values are not supported, in the state or the {name}: "
            "split the state into its real and imaginary parts"
        )
    try:
        return jax.tree.map(
            lambda x, y: jnp.broadcast_to(jnp.asarray(x, y.dtype), y.shape), value, y
        )
    except ValueError:
        raise ValueError(
            f"The {name} must return the shape of the state, "
            f"{eqx.tree_pformat(y)}; got {eqx.tree_pformat(value)}"
        ) from None


def _apply(diffusion: Any, w: Noise, y: State) -> State:
    """A diffusion's value times noise, by `diffrax.ControlTerm`'s rule."""
    # A lineax operator is known by its methods, since lineax is slow to import.
    is_operator = hasattr(diffusion, "mv") and hasattr(diffusion, "in_structure")
    try:
        with jax.numpy_dtype_promotion("standard"):
            if is_operator:
                product = diffusion.mv(_trees.like(w, diffusion.in_structure()))
            else:
                product = jax.tree.map(_contract, diffusion, _spread(w, diffusion))
        if jax.tree.map(jnp.shape, product) == jax.tree.map(jnp.shape, y):
            return product
    except (TypeError, ValueError):
        pass
    shapes = (eqx.tree_pformat(x, short_arrays=True) for x in (diffusion, w, y))
    raise ValueError(
        "The diffusion {} does not take noise {} to a state {}. ".format(*shapes)
        + "Return an array of shape (*state, *noise) for each part of the state or, "
        "for diagonal noise, lineax.DiagonalLinearOperator(diagonal)."
    )


def _spread(w: Noise, diffusion: Any) -> Noise:
    """One array of noise drives every part of a pytree state."""
    return jax.tree.map(lambda _: w, diffusion) if eqx.is_array(w) else w


def _contract(matrix: Any, w: Array) -> Array:
    matrix = jnp.asarray(matrix)
    batch = matrix.ndim - w.ndim
    if matrix.shape[batch:] != w.shape or batch < 0:
        raise ValueError
    if not w.ndim:
        return matrix * w
    # A product and a sum fuse with the code around them, where a `dot` does not.
    return jnp.sum(matrix * w[(None,) * batch], axis=range(batch, matrix.ndim))
