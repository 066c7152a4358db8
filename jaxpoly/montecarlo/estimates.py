"""Monte Carlo estimates: means and standard errors, gathered block by block."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .. import _checks
from .._compiler import compiled, fusion_barrier
from .._printing import Label, Printed
from .._trees import nan_unless
from .._warnings import warn_of
from ..engine.blocks import Block
from ..engine.diagnostics import Report
from ..engine.problem import Problem
from ..engine.samplers import BATCHES
from .tails import doubts, largest_by_group, sentences


class Estimate(Printed):
    """A Monte Carlo estimate. Each attribute is a pytree if the payoff is.

    Attributes:
        value: The estimate, which can be differentiated.
        stderr: Its standard error.
        batches: The same estimate from each of 32 independent parts of the paths,
            along a leading axis. Their spread gives an error bar to any function of
            `value`, and to its derivatives.
        unreliable: Above zero for each entry that cannot be trusted: the method is
            wrong, as in `Paths`, or the error bar is, since the payoff has a heavy tail
            or is zero on every path. Check it under `jit`, where nothing can warn.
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
    _method: Label = eqx.field(default=Label(), static=True, repr=False)
    _tails: Any = eqx.field(default=None, repr=False)  # kept until `judged`

    @property
    def method(self) -> str | None:
        """The name of the method that was used, or of its class."""
        return self._method.text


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
    largest: Any = None  # magnitudes, of shape (groups, batches, ...)


def pool(counts: Array, means: Array, squares: Array | float) -> Moments:
    """Pool moments over the leading axis. Summing deviations keeps float32 accurate."""
    count = counts.sum(axis=0, keepdims=True)
    weights = counts / jnp.where(count > 0, count, 1)
    rough = lax.stop_gradient(means[:1])
    mean = rough + (weights * (means - rough)).sum(axis=0, keepdims=True)
    spread = squares + counts * lax.stop_gradient(means - mean) ** 2
    return Moments(count[0], mean[0], spread.sum(axis=0))


class Sample(NamedTuple):
    """A value for each path of a block, with the `failed` and `report` of its solve.

    Attributes:
        weight: Likelihood ratios, which equal 1 and have the score as their derivative.
            The mean divides by their sum, which keeps the score's variance low.
    """

    values: PyTree[Float[Array, "block *shape"]]
    failed: Bool[Array, " block"]
    report: Report
    weight: Float[Array, " block"] | None = None


Summary = tuple[PyTree[Moments], Report]  # the moments of each batch


def summarise(
    sample: Callable[..., Sample], problem: Problem, *inputs: PyTree
) -> Summary:
    """The moments of `sample(block, problem, *inputs)` over the problem's blocks."""
    paths, together = problem.blocks.total, problem.sampler.together
    if paths % together:
        raise ValueError(f"paths must be even for the antithetic sampler, got {paths}")
    _checks.count("paths", paths, minimum=2 * together)

    def one(block: Block, *inputs: PyTree) -> Summary:
        tree, failed, report, weight = sample(block, *inputs)
        for values in jax.tree.leaves(tree):
            failed |= ~jnp.isfinite(values).reshape(len(failed), -1).all(axis=1)

        def moments(values: Array) -> Moments:
            shape, ones = values.shape[1:], (1,) * (values.ndim - 1)
            real = block.real[::together].reshape(-1, BATCHES, 1, *ones)
            values = jnp.where(real, values.reshape(-1, BATCHES, together, *shape), 0)
            if shape:  # XLA would store a copy of this large array for each reduction
                values = fusion_barrier(values)
            largest = largest_by_group(lax.stop_gradient(values)).max(axis=2)
            counts = real[:, :, 0].astype(values.dtype)
            if weight is not None:  # an antithetic pair has its paths' mean weight
                ratios = weight.astype(values.dtype).reshape(*values.shape[:3], *ones)
                values *= ratios / ratios.mean(axis=2, keepdims=True)
                counts *= ratios.mean(axis=2)
            each = pool(counts, values.mean(axis=2), 0.0)
            size, mean, squares = (x[: paths // together] for x in each[:3])
            return Moments(size, mean, squares, largest)

        return jax.tree.map(moments, tree), report.counting(failed & block.real)

    return problem.blocks.map(one, _pooled, problem, *inputs)


def _is_moments(node: object) -> bool:
    return isinstance(node, Moments)


def _pooled(stacked: Summary) -> Summary:
    def pooled(x: Moments) -> Moments:
        return pool(*x[:3])._replace(largest=x.largest.max(axis=0))

    return jax.tree.map(pooled, stacked[0], is_leaf=_is_moments), stacked[1].pooled()


@jax.jit
def merged(first: Summary, second: Summary) -> Summary:
    """The summary of two sets of paths together."""
    return _pooled(jax.tree.map(lambda *x: jnp.stack(x), first, second))


def average(
    sample: Callable[..., Sample], problem: Problem, *inputs: PyTree, steps: int = 0
) -> tuple[Estimate, Report]:
    """The mean of `sample`, a function at the top level of one of our modules.

    If a path failed, that is an error, or NaN under `jit`. `steps` is what a path
    costs, if that is not the problem's own.
    """
    first, *others = problem.parts(steps or problem.steps, *inputs)
    if others:
        summary = _summarise(sample, first, *inputs)
        for part in others:
            summary[1].refuse_failures(int(part.blocks.first))  # which waits for it
            summary = merged(summary, _summarise(sample, part, *inputs))
        estimate, report = _estimate(summary, *_settings(problem))
    else:
        estimate, report = _average(sample, problem, *inputs)
    report.refuse_failures(problem.blocks.total)
    return estimate, report


def average_now(
    sample: Callable[..., Sample], problem: Problem, *inputs: PyTree
) -> tuple[Estimate, Report]:
    """The same in one part, for a caller that is itself being compiled."""
    return _estimate(summarise(sample, problem, *inputs), *_settings(problem))


_summarise, _average = compiled(summarise), compiled(average_now)


def _settings(problem: Problem) -> tuple[bool, str]:
    return problem.sampler.independent, problem.dynamics.scheme.method


@jax.jit(static_argnums=(1, 2))
def _estimate(
    summary: Summary, independent: bool, method: str
) -> tuple[Estimate, Report]:
    tree, report = summary

    def estimate(batches: Moments) -> tuple[Array, Array, Array]:
        count, value, squares, _ = pool(*batches[:3])
        if not independent:
            return value, batch_stderr(batches.mean), batches.mean
        stderr = jnp.sqrt(lax.stop_gradient(squares / (count - 1) / count))
        return value, stderr, batches.mean

    leaves, structure = jax.tree.flatten(tree, _is_moments)
    whole = [structure.unflatten(x) for x in zip(*map(estimate, leaves), strict=True)]
    value, stderr, batches = nan_unless(report.failed == 0, whole)
    unreliable = jax.tree.map(lambda x: jnp.full_like(x, report.unreliable), value)
    tails = [(x.squares, x.largest) for x in leaves]
    found = Estimate(
        value, stderr, batches, unreliable, _method=Label(method), _tails=tails
    )
    return found, report


def judged(estimate: Estimate, problem: Problem) -> Estimate:
    """An `average`, with any error bar that cannot be believed marked and warned of."""
    values, structure = jax.tree.flatten(estimate.value)
    inputs = values, estimate._tails, problem.times.saved
    if _checks.is_traced(inputs):  # under a bare `grad`, this leaves them concrete
        inputs = lax.stop_gradient(inputs)
    estimate = dataclasses.replace(estimate, _tails=None)
    traced = _checks.is_traced(inputs)
    values, tails, saved = inputs if traced else jax.tree.map(np.asarray, inputs)
    judge, paths = _traced_doubts if traced else doubts, problem.blocks.total
    found = [
        judge(x, squares, largest, saved, paths)
        for x, (squares, largest) in zip(values, tails, strict=True)
    ]
    if not traced:
        warn_of(warned := list(sentences(found)))
        if not warned:
            return estimate
    flags = structure.unflatten(x.heavy | x.unreached for x in found)
    counts = jax.tree.map(
        lambda n, x: jnp.where(x, n + 1, n), estimate.unreliable, flags
    )
    return dataclasses.replace(estimate, unreliable=counts)


_traced_doubts = jax.jit(doubts, static_argnums=4)
