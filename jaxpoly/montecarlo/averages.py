"""Means and standard errors over paths, gathered block by block."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from .. import _checks
from .batch import Batch
from .samplers import BATCHES


class Estimate(eqx.Module):
    """A Monte Carlo estimate.

    Attributes:
        value: The estimate, which can be differentiated.
        stderr: Its standard error.
        batches: The same estimate from each of 32 independent parts of the paths,
            along a leading axis. Their spread gives an error bar to any function of
            `value`, and to its derivatives.
    """

    value: Float[Array, "*shape"]
    stderr: Float[Array, "*shape"]
    batches: Float[Array, "batches *shape"]


def batch_stderr(batches: Float[Array, "batches *shape"]) -> Float[Array, "*shape"]:
    """The standard error of the mean of independent estimates."""
    return lax.stop_gradient(batches).std(axis=0, ddof=1) / len(batches) ** 0.5


def derived(function: Callable[[Array], Array], estimate: Estimate) -> Estimate:
    """A function of an estimate, with a standard error from the batches."""
    batches = jax.vmap(function)(estimate.batches)
    return Estimate(function(estimate.value), batch_stderr(batches), batches)


Moments = tuple[Array, Array, Array]  # count, mean, and sum of squared deviations


def _pool(counts: Array, means: Array, squares: Array | float) -> Moments:
    """Pool moments over the leading axis. Summing deviations keeps float32 accurate."""
    count = counts.sum(axis=0, keepdims=True)
    weights = counts / jnp.maximum(count, 1)
    rough = lax.stop_gradient((weights * means).sum(axis=0, keepdims=True))
    mean = rough + (weights * (means - rough)).sum(axis=0, keepdims=True)
    spread = squares + counts * lax.stop_gradient(means - mean) ** 2
    return count[0], mean[0], spread.sum(axis=0)


def average(
    batch: Batch,
    sample: Callable[
        [UInt32[Array, " n"]], tuple[Float[Array, "n *shape"], Bool[Array, " n"]]
    ],
) -> tuple[Estimate, Int[Array, ""]]:
    """The mean of `sample` over the batch's paths, and how many of them failed.

    `sample` maps path indices to their values and to whether each path failed.
    """
    paths = batch.blocks.paths
    together = 2 if batch.sampler == "antithetic" else 1
    if paths % together:
        raise ValueError(f"paths must be even for the antithetic sampler, got {paths}")
    _checks.count("paths", paths, minimum=2 * together)

    def block(index: Array) -> tuple[Moments, Array]:
        values, failed = sample(index)
        wanted = index < paths
        failed |= ~jnp.isfinite(values).reshape(len(index), -1).all(axis=1)
        shape = values.shape[1:]
        counts = wanted[::together].reshape(-1, BATCHES, *(1 for _ in shape))
        values = values.reshape(-1, BATCHES, together, *shape).mean(axis=2)
        moments = _pool(counts.astype(values.dtype), jnp.where(counts, values, 0), 0.0)
        return moments, jnp.sum(failed & wanted)

    def gather(blocks: tuple[Moments, Array]) -> tuple[Estimate, Array]:
        counts, means, squares = (x[: paths // together] for x in _pool(*blocks[0]))
        count, value, squares = _pool(counts, means, squares)
        if batch.sampler == "sobol":  # its points are dependent within a scrambling
            stderr = batch_stderr(means)
        else:
            stderr = jnp.sqrt(lax.stop_gradient(squares) / (count - 1) / count)
        failed = blocks[1].sum()
        poison = jnp.where(failed > 0, jnp.nan, 1).astype(value.dtype)
        return Estimate(
            *jax.tree.map(lambda x: x * poison, (value, stderr, means))
        ), failed

    return batch.blocks.map(block, gather)


def unless_failed(result: tuple[Estimate, Array], batch: Batch) -> Estimate:
    """The estimate, or an error if paths failed: dropping them would bias it."""
    estimate, failed = result
    if count := _checks.concrete(failed):
        raise ValueError(
            f"{count} of {batch.blocks.paths} paths overflowed, left the domain of the "
            "drift or diffusion, or gave a non-finite payoff; an average without them "
            "would be biased"
        )
    return estimate
