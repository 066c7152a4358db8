"""Means and standard errors over paths, gathered block by block."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .. import _checks
from .._printing import Printed
from .._trees import nan_unless
from .._warnings import warn_of
from ..engine.blocks import Block
from ..engine.diagnostics import REMEDIES
from ..engine.noise import BATCHES
from ..engine.problem import Batch
from ..engine.solve import Faults


class Estimate(Printed):
    """A Monte Carlo estimate. Each attribute is a pytree if the payoff is.

    Attributes:
        value: The estimate, which can be differentiated.
        stderr: Its standard error.
        batches: The same estimate from each of 32 independent parts of the paths,
            along a leading axis. Their spread gives an error bar to any function of
            `value`, and to its derivatives.
        unreliable: As in `Paths`, repeated in the shape of `value`.
        bias: The estimated size of the step's bias. This and the rest are None unless
            a `tolerance` was given.
        converged: Whether the tolerance was met.
        steps: The `steps` that give about this accuracy in a call without `tolerance`.
        paths: The `paths` to go with them.
        levels: The steps and paths of each term in the sum that made `value`.
        work: The steps of all the paths that were run, trials included.
    """

    value: PyTree[Float[Array, "*shape"]]
    stderr: PyTree[Float[Array, "*shape"]]
    batches: PyTree[Float[Array, "batches *shape"]] = eqx.field(repr=False)
    unreliable: PyTree[Float[Array, "*shape"]] = eqx.field(default=None, repr=False)
    bias: PyTree[Float[Array, "*shape"]] = None
    converged: bool | None = eqx.field(default=None, static=True)
    steps: int | None = eqx.field(default=None, static=True)
    paths: int | None = eqx.field(default=None, static=True)
    levels: tuple[tuple[int, int], ...] | None = eqx.field(default=None, static=True)
    work: int | None = eqx.field(default=None, static=True)


def batch_stderr(batches: Float[Array, "batches *shape"]) -> Float[Array, "*shape"]:
    """The standard error of the mean of independent estimates."""
    return lax.stop_gradient(batches).std(axis=0, ddof=1) / len(batches) ** 0.5


def derived(function: Callable[[Array], Array], estimate: Estimate) -> Estimate:
    """A function of an estimate, with a standard error from the batches."""
    batches = jax.vmap(function)(estimate.batches)
    value, count = function(estimate.value), estimate.unreliable
    unreliable = None if count is None else jnp.full_like(value, count.max())
    bias = estimate.bias
    if bias is not None:  # at worst, since its signs are not known
        bias = jnp.tensordot(abs(jax.jacfwd(function)(estimate.value)), bias, bias.ndim)
    return dataclasses.replace(
        estimate,
        value=value,
        stderr=batch_stderr(batches),
        batches=batches,
        unreliable=unreliable,
        bias=bias,
    )


class Moments(NamedTuple):
    size: Array
    mean: Array
    squares: Array  # the sum of squared deviations


def pool(counts: Array, means: Array, squares: Array | float) -> Moments:
    """Pool moments over the leading axis. Summing deviations keeps float32 accurate."""
    count = counts.sum(axis=0, keepdims=True)
    weights = counts / jnp.maximum(count, 1)
    rough = lax.stop_gradient((weights * means).sum(axis=0, keepdims=True))
    mean = rough + (weights * (means - rough)).sum(axis=0, keepdims=True)
    spread = squares + counts * lax.stop_gradient(means - mean) ** 2
    return Moments(count[0], mean[0], spread.sum(axis=0))


def batch_moments(
    batch: Batch, sample: Callable[..., tuple[PyTree, Faults]], *inputs: PyTree
) -> tuple[PyTree[Moments], Faults]:
    """The moments of `sample` in each independent part of the paths, and their faults.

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
            return pool(counts.astype(values.dtype), jnp.where(counts, values, 0), 0.0)

        return jax.tree.map(moments, tree), Faults(failed, doubts).counted(block)

    def gather(blocks: tuple[PyTree, Faults]) -> tuple[PyTree, Faults]:
        def pooled(blocks: Moments) -> Moments:
            return Moments(*(x[: paths // together] for x in pool(*blocks)))

        return jax.tree.map(pooled, blocks[0], is_leaf=_is_moments), blocks[1].pooled()

    return batch.blocks.map(one, gather, *inputs)


def _is_moments(node: object) -> bool:
    return isinstance(node, Moments)


def average(
    batch: Batch, sample: Callable[..., tuple[PyTree, Faults]], *inputs: PyTree
) -> tuple[Estimate, Faults]:
    """The same, as an estimate of the mean. It is NaN if any path failed."""
    tree, faults = batch_moments(batch, sample, *inputs)

    def estimate(parts: Moments) -> tuple[Array, Array, Array]:
        count, value, squares = pool(*parts)
        if not batch.sampler.independent:
            return value, batch_stderr(parts.mean), parts.mean
        stderr = jnp.sqrt(lax.stop_gradient(squares) / (count - 1) / count)
        return value, stderr, parts.mean

    leaves, structure = jax.tree.flatten(tree, _is_moments)
    whole = [structure.unflatten(x) for x in zip(*map(estimate, leaves), strict=True)]
    value, stderr, batches = nan_unless(faults.failed == 0, whole)
    count = faults.doubts.unreliable
    unreliable = jax.tree.map(lambda x: jnp.full_like(x, count), value)
    return Estimate(value, stderr, batches, unreliable), faults


def refuse_failures(failed: Array, paths: int) -> None:
    """Raise if paths are known to have failed: dropping them would bias a mean."""
    if count := _checks.concrete(failed):
        raise ValueError(
            f"{count} of {paths} paths overflowed, left the domain of the drift or "
            "diffusion, or gave a non-finite payoff or tracked value; an average "
            "without them would be biased. `simulate` with the same arguments shows "
            "where, and a tracked value must be finite at every saved time. " + REMEDIES
        )


def unless_failed(result: tuple[Estimate, Faults], batch: Batch) -> Estimate:
    """The estimate, with an error if paths failed and a warning for each doubt."""
    estimate, (failed, doubts) = result
    refuse_failures(failed, batch.blocks.paths)
    warn_of(doubts.sentences(batch.steps))
    return estimate
