"""The steps of an optax optimiser."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from .._compiler import tuned_jit
from . import stopping

NOT_FINITE = "loss or its gradient is not finite at the starting model"


class Descent:
    """An optimiser at work on `objective(free, key)`, in one compiled function."""

    def __init__(
        self,
        objective: Callable[[list, PRNGKeyArray], Array],
        optimizer: optax.GradientTransformation | None,
        free: list,
        key: PRNGKeyArray,
    ) -> None:
        self._own = optimizer is None
        self._objective = jax.jit(objective)  # traced once, though called again
        self._search = optax.with_extra_args_support(optimizer or optax.lbfgs())
        self._compiled, self._unit = tuned_jit(self._update), 1.0
        # Strong types, or the second step compiles again.
        self._blank = jax.tree.map(_strongly_typed, self._search.init(free))
        self._state, self._sizes = self._blank, stopping.sizes(free)
        if self._own:
            self.restart(free, key)

    def restart(self, free: list, key: PRNGKeyArray) -> list:
        """Start L-BFGS at `free`, with the loss scaled to a slope of about 1."""
        slope = stopping.largest(self._evaluation(free, key)["grad"]) * self._unit
        if not math.isfinite(slope):
            raise ValueError(NOT_FINITE)
        self._unit = 2.0 ** (math.frexp(slope)[1] - 1)  # which rounds nothing
        self._state = optax.tree.set(self._blank, **self._evaluation(free, key))
        return jax.tree.map(jnp.asarray, free)

    def step(self, free: list, key: PRNGKeyArray) -> tuple[list, float, list, bool]:
        """The next point, the loss and its gradient here, and whether those differ."""
        inputs = free, self._state, key, self._unit
        following, self._state, here, moving = self._compiled(None, inputs)
        grad = [np.asarray(g, float) * self._unit for g in here["grad"]]
        return following, float(here["value"]) * self._unit, grad, bool(moving)

    def value(self, free: list, key: PRNGKeyArray) -> float:
        return float(self._evaluation(free, key)["value"]) * self._unit

    def _evaluation(self, free: list, key: PRNGKeyArray) -> dict[str, Any]:
        """A blank L-BFGS makes a line search in no direction, which evaluates."""
        inputs = jax.tree.map(jnp.asarray, free), self._blank, key, self._unit
        _, state, here, _ = self._compiled(None, inputs)
        return _last_evaluation(state) if self._own else here

    def _update(self, _: None, inputs: tuple) -> tuple[list, Any, dict, Array]:
        free, state, key, unit = inputs

        def objective(free: list) -> Array:
            return self._objective(free, key) / unit

        with jax.numpy_dtype_promotion("standard"):  # which optax needs
            if self._own:  # left by the line search: half the work to compile
                value, grad = _last_evaluation(state).values()
            else:
                value, grad = jax.value_and_grad(objective)(free)
            updates, state = self._search.update(
                grad, state, free, value=value, grad=grad, value_fn=objective
            )
        # A step of NaN goes into the parameters, and so stops the search.
        resolution = float(max(jnp.finfo(x.dtype).eps for x in free)) ** 0.75
        moving = [
            (~(abs(dx) <= resolution * size)).any()
            for dx, size in zip(jax.tree.leaves(updates), self._sizes, strict=True)
        ]
        following: Any = optax.apply_updates(free, updates)
        return following, state, {"value": value, "grad": grad}, jnp.array(moving).any()


def _last_evaluation(state: optax.OptState) -> dict[str, Any]:
    return {name: optax.tree.get(state, name) for name in ("value", "grad")}


def _strongly_typed(x: Any) -> Any:
    return jnp.asarray(x, x.dtype) if getattr(x, "weak_type", False) else x
