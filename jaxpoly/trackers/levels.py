"""A level is the one number of a state that a tracker watches. This is how it moves.

Between two steps it is taken as a Brownian bridge, once Lamperti's transform has made
its volatility constant. That is exact where the volatility is linear in the level.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._math.special import root
from ..engine.tracking import staged_function
from ..solvers.fields import Field, Fields, State, derivative_along


class Volatility(NamedTuple):
    """That of a level, at one state.

    Attributes:
        loadings: The level's diffusion, with the shape of W.
        size: Their norm.
        slope: That of the size's logarithm in the level, as the noise moves it.
    """

    loadings: Array
    size: Array
    slope: Array


def volatility(level: Field, fields: Fields, t: Array, y: State) -> Volatility:
    def loadings(y: State) -> Array:
        def along(w: Array) -> Array:
            return derivative_along(fields.along(w), level, t, y)

        return jax.grad(along)(fields.ones(y))

    def norm(y: State) -> Array:
        return root(jnp.sum(loadings(y) ** 2))

    size = norm(y)
    divisor = jnp.where(size > 0, size, 1)
    _, slope = jax.jvp(norm, (y,), (fields.noise(t, y, loadings(y) / divisor),))
    slope = jnp.where(jnp.isfinite(slope), slope, 0) / divisor / divisor
    # The step that crosses a barrier may end where the fields have no value.
    return Volatility(loadings(y), jnp.where(jnp.isfinite(size), size, 0), slope)


def staged_level(name: str, of: Callable | None, t0: Array, y0: State) -> Any:
    """A tracker's `of`, checked and staged."""
    if of is None and not _is_scalar(y0):
        raise ValueError(
            f"{name} watches one number, but the state is {eqx.tree_pformat(y0)}: say "
            "which, as in of=lambda t, y: y[0]"
        )
    return None if of is None else staged_number(f"{name}'s of", of, t0, y0)


def staged_number(name: str, function: Callable, *args: Any) -> Callable:
    function = staged_function(name, function, *args)
    if not _is_scalar(shape := jax.eval_shape(function.__call__, *args)):
        raise ValueError(
            f"{name} must give one number, got {eqx.tree_pformat(shape)}: use a "
            "tracker for each"
        )
    return function


def _is_scalar(tree: Any) -> bool:
    return getattr(tree, "shape", None) == ()
