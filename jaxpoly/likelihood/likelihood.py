"""A log-likelihood and its derivatives, in the parameters θ that the search moves.

All is computed in float64 and in blocks of one size, so that one compilation serves
every series.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compiler import QUICK_TO_COMPILE

Theta = Float[np.ndarray, " n"]
Thetas = Float[Array, "n batch"]
Transitions = Float[np.ndarray, "3 steps"]
"""The rows y₀, y₁ and dt."""
Block = Float[Array, "3 batch"]
Density = Callable[[Thetas, Block], tuple[Array, Array]]
"""A pytree that gives each step's log density, and its estimated error."""

_BLOCK = 512  # steps: two years of trading days, so little of a block is padding


class Expansion(NamedTuple):
    """The log-likelihood at a point, with each step's score and estimated error."""

    value: float
    hessian: Float[np.ndarray, "n n"]
    scores: Float[np.ndarray, "n steps"]
    errors: Float[np.ndarray, " steps"]

    @property
    def gradient(self) -> Float[np.ndarray, " n"]:
        return self.scores.sum(axis=1)

    def along(self, basis: Float[np.ndarray, "n free"]) -> "Expansion":
        """The expansion in the coefficients of `basis`."""
        with np.errstate(invalid="ignore", over="ignore"):  # a search may stray
            hessian, scores = basis.T @ self.hessian @ basis, basis.T @ self.scores
        return self._replace(hessian=hessian, scores=scores)


def expand(density: Density, theta: Theta, data: Transitions) -> Expansion:
    """The log-likelihood with its exact first and second derivatives."""
    function = functools.partial(_derivatives, density)
    hessians, scores, values, errors = by_block(function, theta, data)
    with np.errstate(invalid="ignore", over="ignore"):  # a search may stray
        return Expansion(float(values.sum()), hessians.sum(axis=-1), scores, errors)


def log_densities(
    density: Density, theta: Theta, data: Transitions
) -> list[Float[np.ndarray, " steps"]]:
    """Each step's log density, and its estimated error."""
    return by_block(functools.partial(_values, density), theta, data)


def by_block(
    function: Callable[[Thetas, Array], tuple[Array, ...]],
    theta: Theta,
    data: Float[np.ndarray, "rows steps"],
) -> list[np.ndarray]:
    """`function` of each block of steps in float64, with its results joined again."""
    count = data.shape[1]
    padded = np.pad(data, ((0, 0), (0, -count % _BLOCK)), mode="edge")
    with jax.enable_x64(True):
        thetas = jnp.asarray(np.repeat(theta[:, None], _BLOCK, axis=1))
        blocks = [
            function(thetas, jnp.asarray(block))
            for block in np.hsplit(padded, padded.shape[1] // _BLOCK)
        ]
    return [np.concatenate(each, -1)[..., :count] for each in zip(*blocks, strict=True)]


@jax.jit
def _values(density: Density, thetas: Thetas, block: Block) -> tuple[Array, Array]:
    return density(thetas, block)


@functools.partial(jax.jit, compiler_options=QUICK_TO_COMPILE)
def _derivatives(density: Density, thetas: Thetas, block: Block) -> tuple[Array, ...]:
    """Each step has its own copy of θ, so one backward pass gives every score."""

    def score(change: Array) -> tuple[Array, tuple[Array, ...]]:
        values, pull_back, errors = jax.vjp(
            lambda each: density(each, block), thetas + change[:, None], has_aux=True
        )
        (scores,) = pull_back(jnp.ones_like(values))
        return scores, (scores, values, errors)

    hessians, rest = jax.jacfwd(score, has_aux=True)(jnp.zeros(len(thetas)))
    return jnp.moveaxis(hessians, -1, 0), *rest
