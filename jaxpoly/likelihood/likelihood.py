"""The log-likelihood of a positive series, in the parameters θ = (a, ab, log σ).

The likelihood is smooth in these at a = 0, where b has no meaning. All is computed in
float64 and in blocks of one size, so that one compilation serves every series.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .density import NODES, Steps, positive_logpdf

Theta = Float[np.ndarray, "3"]
Transitions = Float[np.ndarray, "3 steps"]
"""The rows y₀, y₁ and dt."""

_BLOCK = 512
# JAX 0.10 still has XLA's older emitters, which halve the time to compile and to run.
_OPTIONS = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)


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
        hessian, scores = basis.T @ self.hessian @ basis, basis.T @ self.scores
        return self._replace(hessian=hessian, scores=scores)


def expand(theta: Theta, data: Transitions) -> Expansion:
    """The log-likelihood with its exact first and second derivatives."""
    hessians, scores, values, errors = _by_block(_derivatives, theta, data)
    return Expansion(float(values.sum()), hessians.sum(axis=-1), scores, errors)


def log_densities(theta: Theta, data: Transitions) -> Float[np.ndarray, " steps"]:
    return _by_block(_logpdf, theta, data)[0]


def first_guess(data: Transitions) -> Theta:
    """θ by regression, from d log y = (ab/y − a − σ²/2) dt + σ dW."""
    y0, y1, dt = data
    returns = np.log(y1 / y0) / np.sqrt(dt)
    design = np.stack([-np.sqrt(dt), np.sqrt(dt) / y0], axis=1)
    norms = np.linalg.norm(design, axis=0)
    response = returns + np.var(returns) * np.sqrt(dt) / 2
    drift = np.linalg.lstsq(design / norms, response)[0] / norms
    with np.errstate(divide="ignore"):
        return np.append(drift, np.log(np.std(response - design @ drift)))


def _by_block(
    function: Callable[[Array, Array], tuple[Array, ...]],
    theta: Theta,
    data: Transitions,
) -> list[np.ndarray]:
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
def _logpdf(thetas: Array, block: Array) -> tuple[Array, Array]:
    (a, ab, log_sigma), (y0, y1, dt) = thetas, block
    steps = Steps(y0, y1, a * dt, ab * dt, jnp.exp(2 * log_sigma) * dt)
    return positive_logpdf(steps, NODES)


@functools.partial(jax.jit, compiler_options=_OPTIONS)
def _derivatives(thetas: Array, block: Array) -> tuple[Array, ...]:
    """Each step has its own copy of θ, so one backward pass gives every score."""

    def score(change: Array) -> tuple[Array, tuple[Array, ...]]:
        values, pull_back, errors = jax.vjp(
            lambda each: _logpdf(each, block), thetas + change[:, None], has_aux=True
        )
        (scores,) = pull_back(jnp.ones_like(values))
        return scores, (scores, values, errors)

    hessians, rest = jax.jacfwd(score, has_aux=True)(jnp.zeros(3))
    return jnp.moveaxis(hessians, -1, 0), *rest
