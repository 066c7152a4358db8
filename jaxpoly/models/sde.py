"""An SDE given by its drift and diffusion."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import _checks, _trees, solvers
from ..solvers.fields import (
    NOISE_KINDS,
    NOT_COMMUTATIVE,
    Fields,
    State,
    commutes,
    convert,
)
from .base import AbstractModel


class SDE(AbstractModel):
    """The equation dy = drift(t, y, args) dt + diffusion(t, y, args) dW.

    The fields are as in diffrax, and the state may be any pytree of real arrays.
    Gradients reach `args` and fields that are Equinox modules.

    Args:
        drift: Returns the shape of the state.
        diffusion: Returns the shape (*state, *noise_shape), or a lineax operator.
        args: Any pytree, passed to both. Its floats can change with no recompiling.
        calculus: "ito" or "stratonovich".
        noise_shape: The shape of W.
        noise: "commutative", which is checked near the start value, or "general",
            which takes any noise at strong order 0.5.

    >>> sde = jp.SDE(lambda t, y, r: r * y, lambda t, y, r: y / 5, 0.05, calculus="ito")
    >>> jp.simulate(sde, 100, 1, key=jax.random.key(0), paths=8, steps=4).ys.shape
    (8, 1)
    """

    drift: Callable[[Any, Any, Any], Any]
    diffusion: Callable[[Any, Any, Any], Any]
    args: PyTree
    calculus: str = eqx.field(static=True)
    noise_shape: tuple[int, ...] = eqx.field(static=True)
    noise: str = eqx.field(static=True)

    def __init__(
        self,
        drift: Callable[[Any, Any, Any], Any],
        diffusion: Callable[[Any, Any, Any], Any],
        args: PyTree = None,
        *,
        calculus: str,
        noise_shape: tuple[int, ...] = (),
        noise: str = "commutative",
    ) -> None:
        for name, field in (("drift", drift), ("diffusion", diffusion)):
            if not callable(field):
                raise TypeError(
                    f"{name} must be a function f(t, y, args), got {field!r}"
                )
        _checks.choice("calculus", calculus, ("ito", "stratonovich"))
        _checks.choice("noise", noise, NOISE_KINDS)
        if not isinstance(noise_shape, tuple | list):
            raise TypeError(
                f"noise_shape must be a tuple like (2,), got {noise_shape!r}"
            )
        self.drift, self.diffusion = (
            _trees.as_pytree(drift),
            _trees.as_pytree(diffusion),
        )
        self.args = jax.tree.map(
            lambda x: jnp.asarray(x) if isinstance(x, float) else x, args
        )
        self.calculus, self.noise = calculus, noise
        self.noise_shape = tuple(_checks.count("noise_shape", n) for n in noise_shape)

    def _fields(self, calculus: str) -> Fields:
        fields = solvers.terms.real_fields(self.drift, self.diffusion, self.args)
        if calculus == self.calculus:
            return fields
        return convert(fields, jnp.zeros(self.noise_shape), calculus)

    def _checked_start(self, y0: State, t0: Array, t1: Array, method: str) -> State:
        if (
            self.noise == "general"
            or method == "euler"
            or math.prod(self.noise_shape) == 1
        ):
            return y0
        with jax.ensure_compile_time_eval():  # so that it can raise inside a `jit` too
            fine = _commutes(self, y0, t0, t1)
        known = _checks.concrete(fine)
        if known is not None and not known:
            raise ValueError(NOT_COMMUTATIVE)
        return jax.tree.map(lambda y: jnp.where(fine, y, jnp.nan), y0)


@eqx.filter_jit
def _commutes(sde: SDE, y0: State, t0: Array, t1: Array) -> Array:
    like = jnp.zeros(sde.noise_shape, t0.dtype)
    return commutes(sde._fields(sde.calculus), like, t0, t1, y0)
