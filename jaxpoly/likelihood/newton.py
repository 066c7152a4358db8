"""A log-likelihood in the parameters θ, and its maximum by Newton's method in bounds.

Each step maximises the quadratic expansion, made concave, by bounded least squares, and
is halved until the likelihood rises. The Hessian at the end gives the covariance.

All is computed in float64 and in blocks of one size, so that one compilation serves
every series.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.optimize import lsq_linear

from .._compiler import QUICK_TO_COMPILE

Theta = Float[np.ndarray, " n"]
Thetas = Float[Array, "n batch"]
Transitions = Float[np.ndarray, "3 steps"]
"""The rows y₀, y₁ and dt."""
Block = Float[Array, "3 batch"]
Density = Callable[[Thetas, Block], tuple[Array, Array]]
"""A pytree that gives each step's log density, and its estimated error."""

_BLOCK = 512  # steps: two years of trading days, so little of a block is padding
_MAX_STEPS = 100
_MAX_HALVINGS = 20  # down to a millionth of Newton's step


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


class Space(NamedTuple):
    """θ = origin + basis · x, where x is within bounds if free and else is zero."""

    origin: Theta
    basis: Float[np.ndarray, "n n"]
    lower: Theta
    upper: Theta
    free: Bool[np.ndarray, " n"]


class Peak(NamedTuple):
    """Where the search ended. The expansion and the covariance are in θ."""

    theta: Theta
    expansion: Expansion
    covariance: Float[np.ndarray, "n n"]
    at_lower: Bool[np.ndarray, " n"]
    at_upper: Bool[np.ndarray, " n"]
    converged: bool


def search(
    density: Density, data: Transitions, space: Space, starts: Iterable[Theta]
) -> Peak:
    """The best peak that Newton's method reaches from these values of θ."""
    peaks = (_ascend(density, data, space, start) for start in starts)
    return max(
        peaks,
        key=lambda x: (x.converged, np.nan_to_num(x.expansion.value, nan=-np.inf)),
    )


def _ascend(density: Density, data: Transitions, space: Space, start: Theta) -> Peak:
    origin, basis, lower, upper, free = space
    basis = basis[:, free]
    x = np.zeros_like(origin)
    x[free], converged = _maximise(
        lambda x: _expand(density, origin + basis @ x, data).along(basis),
        np.linalg.solve(basis[free], (start - origin)[free]),
        lower[free],
        upper[free],
    )
    theta = origin + basis @ x[free]
    expansion = _expand(density, theta, data)
    bounds = free & (x == lower), free & (x == upper)
    return Peak(theta, expansion, covariance(expansion, basis), *bounds, converged)


def covariance(
    expansion: Expansion, basis: Float[np.ndarray, "n free"]
) -> Float[np.ndarray, "n n"]:
    """The inverse of the observed information along `basis`; NaN without a peak."""
    try:
        root = np.linalg.cholesky(-expansion.along(basis).hessian)
    except np.linalg.LinAlgError:
        return np.full_like(expansion.hessian, np.nan)
    factor = np.linalg.solve(root, basis.T)
    return factor.T @ factor


def _maximise(
    expand: Callable[[Theta], Expansion], start: Theta, lower: Theta, upper: Theta
) -> tuple[Theta, bool]:
    """The maximiser of a log-likelihood, and whether the search converged to it.

    The slope along a Newton step is the step's squared length in standard errors, so
    the stopping rule does not depend on units. A bound that binds is met exactly.
    """
    x = np.clip(start, lower, upper)
    here = expand(x)
    for _ in range(_MAX_STEPS):
        if not (np.isfinite(here.value) and np.isfinite(here.hessian).all()):
            break
        target = _target(x, here, lower, upper)
        slope = here.gradient @ (target - x)
        if slope < 1e-8:  # within 1e-4 standard errors
            return target, True
        for _ in range(_MAX_HALVINGS):
            there = expand(target)
            # Within 0.01 standard errors, rounding may hide the rise.
            if there.value > here.value or (slope < 1e-4 and np.isfinite(there.value)):
                break
            target = (x + target) / 2
        else:
            break
        gain, x, here = there.value - here.value, target, there
        if slope > 1e-2 and gain < 1e-5:  # the expansion keeps misleading, as at a kink
            break
    return x, False


def _target(x: Theta, here: Expansion, lower: Theta, upper: Theta) -> Theta:
    """The top of the expansion within the bounds, once it is made concave."""
    if not x.size:
        return x
    scale = np.sqrt(np.abs(np.diag(here.hessian)))
    scale = np.where(scale > 0, scale, 1)
    curvatures, axes = np.linalg.eigh(here.hessian / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(np.abs(curvatures), 1e-12))
    step = lsq_linear(
        roots[:, None] * axes.T,
        axes.T @ (here.gradient / scale) / roots,
        ((lower - x) * scale, (upper - x) * scale),
        method="bvls",
    )
    inside = np.clip(x + step.x / scale, lower, upper)
    return np.choose(step.active_mask.astype(int) + 1, [lower, inside, upper])


def _expand(density: Density, theta: Theta, data: Transitions) -> Expansion:
    """The log-likelihood with its exact first and second derivatives."""
    hessians, scores, values, errors = by_block(density, theta, data, _derivatives)
    with np.errstate(invalid="ignore", over="ignore"):  # a search may stray
        return Expansion(float(values.sum()), hessians.sum(axis=-1), scores, errors)


@jax.jit
def _values(function: Callable, thetas: Thetas, block: Array) -> tuple[Array, ...]:
    return function(thetas, block)


def by_block(
    function: Callable[[Thetas, Array], tuple[Array, ...]],
    theta: Theta,
    data: Float[np.ndarray, "rows steps"],
    run: Callable = _values,
) -> list[np.ndarray]:
    """The results of `function`, a pytree, on each block of steps, joined again."""
    count = data.shape[1]
    padded = np.pad(data, ((0, 0), (0, -count % _BLOCK)), mode="edge")
    with jax.enable_x64(True):
        thetas = jnp.asarray(np.repeat(theta[:, None], _BLOCK, axis=1))
        blocks = [
            run(function, thetas, jnp.asarray(block))
            for block in np.hsplit(padded, padded.shape[1] // _BLOCK)
        ]
    return [np.concatenate(each, -1)[..., :count] for each in zip(*blocks, strict=True)]


@jax.jit(compiler_options=QUICK_TO_COMPILE)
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
