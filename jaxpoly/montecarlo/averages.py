"""Means and standard errors over paths, gathered block by block."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .. import _checks
from .._kernel.blocks import Block
from .._printing import Printed
from .._trees import nan_unless
from .batch import Batch
from .diagnosis import REMEDIES
from .samplers import BATCHES
from .solve import Faults
from .start import warn_of


class Estimate(Printed):
    """A Monte Carlo estimate. Each attribute is a pytree if the payoff is.

    Attributes:
        value: The estimate, which can be differentiated.
        stderr: Its standard error.
        batches: The same estimate from each of 32 independent parts of the paths,
            along a leading axis. Their spread gives an error bar to any function of
            `value`, and to its derivatives.
        unreliable: As in `Paths`, repeated in the shape of `value`.
    """

    value: PyTree[Float[Array, "*shape"]]
    stderr: PyTree[Float[Array, "*shape"]]
    batches: PyTree[Float[Array, "batches *shape"]] = eqx.field(repr=False)
    unreliable: PyTree[Float[Array, "*shape"]] = eqx.field(default=None, repr=False)


def batch_stderr(batches: Float[Array, "batches *shape"]) -> Float[Array, "*shape"]:
    """The standard error of the mean of independent estimates."""
    return lax.stop_gradient(batches).std(axis=0, ddof=1) / len(batches) ** 0.5


def derived(function: Callable[[Array], Array], estimate: Estimate) -> Estimate:
    """A function of an estimate, with a standard error from the batches."""
    batches = jax.vmap(function)(estimate.batches)
    value, count = function(estimate.value), estimate.unreliable
    unreliable = None if count is None else jnp.full_like(value, count.max())
    return Estimate(value, batch_stderr(batches), batches, unreliable)


class Moments(NamedTuple):
    size: Array
    mean: Array
    squares: Array  # the sum of squared deviations


def _pool(counts: Array, means: Array, squares: Array | float) -> Moments:
    """Pool moments over the leading axis. Summing deviations keeps float32 accurate."""
    count = counts.sum(axis=0, keepdims=True)
    weights = counts / jnp.maximum(count, 1)
    rough = lax.stop_gradient((weights * means).sum(axis=0, keepdims=True))
    mean = rough + (weights * (means - rough)).sum(axis=0, keepdims=True)
    spread = squares + counts * lax.stop_gradient(means - mean) ** 2
    return Moments(count[0], mean[0], spread.sum(axis=0))


def average(
    batch: Batch, sample: Callable[..., tuple[PyTree, Faults]], *inputs: PyTree
) -> tuple[Estimate, Faults]:
    """The mean of `sample` over the batch's paths, and their counted faults.

    `sample(block, *inputs)` gives the values of a block's paths, and their faults.
    """
    paths, together = batch.blocks.paths, batch.sampler.together
    if paths % together:
        raise ValueError(f"paths must be even for the antithetic sampler, got {paths}")
    _checks.count("paths", paths, minimum=2 * together)

    def one(block: Block, *inputs: PyTree) -> tuple[PyTree, Faults]:
        tree, (failed, doubts) = sample(block, *inputs)
        for values in jax.tree.leaves(tree):
            failed |= ~jnp.isfinite(values).reshape(len(failed), -1).all(axis=1)

        def moments(values: Array) -> Moments:
            shape = values.shape[1:]
            counts = block.real[::together].reshape(-1, BATCHES, *(1 for _ in shape))
            values = values.reshape(-1, BATCHES, together, *shape).mean(axis=2)
            return _pool(counts.astype(values.dtype), jnp.where(counts, values, 0), 0.0)

        return jax.tree.map(moments, tree), Faults(failed, doubts).counted(block)

    def estimate(blocks: Moments) -> Estimate:
        counts, means, squares = (x[: paths // together] for x in _pool(*blocks))
        count, value, squares = _pool(counts, means, squares)
        if not batch.sampler.independent:
            return Estimate(value, batch_stderr(means), means)
        stderr = jnp.sqrt(lax.stop_gradient(squares) / (count - 1) / count)
        return Estimate(value, stderr, means)

    def gather(blocks: tuple[PyTree, Faults]) -> tuple[Estimate, Faults]:
        leaves, structure = jax.tree.flatten(blocks[0], lambda x: type(x) is Moments)
        parts = [jax.tree.leaves(estimate(leaf)) for leaf in leaves]
        whole = [structure.unflatten(each) for each in zip(*parts, strict=True)]
        faults = blocks[1].pooled()
        value, stderr, batches = nan_unless(faults.failed == 0, whole)
        count = faults.doubts.unreliable
        unreliable = jax.tree.map(lambda x: jnp.full_like(x, count), value)
        return Estimate(value, stderr, batches, unreliable), faults

    return batch.blocks.map(one, gather, *inputs)


def unless_failed(result: tuple[Estimate, Faults], batch: Batch) -> Estimate:
    """The estimate, or an error if paths failed: dropping them would bias it."""
    estimate, (failed, doubts) = result
    if count := _checks.concrete(failed):
        raise ValueError(
            f"{count} of {batch.blocks.paths} paths overflowed, left the domain of the "
            "drift or diffusion, or gave a non-finite payoff; an average without them "
            "would be biased. " + REMEDIES
        )
    warn_of(doubts.sentences(batch.steps))
    return estimate
