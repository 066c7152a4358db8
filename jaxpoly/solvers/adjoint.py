"""The equation that `diffrax.BacksolveAdjoint` solves, as a drift and a diffusion."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from .._trees import combine
from .fields import Fields, State


def adjoint_fields(build: Callable[..., Fields], inputs: tuple, turn: Any) -> Fields:
    """The fields of (y, its cotangent, those of `inputs`), from `build(*inputs)`'s.

    The noises commute if the equation's own do. `turn` is −1 if time is reversed.
    """
    arrays, others = eqx.partition(inputs, eqx.is_inexact_array)

    def lifted(name: str) -> Callable[..., State]:
        def field(t: Array, state: State, *w: Any) -> State:
            def own(y: State, arrays: tuple) -> State:
                fields = build(*eqx.combine(arrays, others))
                return getattr(fields, name)(t * turn.astype(t.dtype), y, *w)

            value, pull_back = jax.vjp(own, state[0], arrays)
            by_state, by_inputs = pull_back(combine((-1, state[1])))
            return value, by_state, *by_inputs

        return field

    return Fields(lifted("drift"), lifted("noise"), build(*inputs).like, "stratonovich")
