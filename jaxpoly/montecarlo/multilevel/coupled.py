"""Sampling a level: a solve beside one with half its steps, on the same Brownian path.

The numbers of steps and paths are traced, so one compiled program serves a whole search
for them. It has no derivatives.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._compiler import compiled, keep_threads
from ...engine.blocks import Block
from ...engine.grid import Grid
from ...engine.problem import Problem
from ...engine.solution import solve_coupled
from ..estimates import Sample, Summary, merged, summarise


class Level(NamedTuple):
    """A problem's grid with every step halved some number of times.

    Attributes:
        steps: The steps before halving, as in `simulate`.
        halvings: How often. It also picks the noise.
        coupled: Whether to solve with one halving fewer as well.
        twinned: Whether each path is averaged with its antithetic twin, or None if
            that is never so.
        unit: What the payoff is divided by, so that its square stays in range.
    """

    steps: Any
    halvings: Any
    coupled: Any
    twinned: Any
    unit: Any


@compiled
def sample_level(
    payoff: Callable, problem: Problem, level: Level, repeats: Any
) -> Summary:
    """Moments of the flattened payoff, stacked: fine, fine less coarse, and coarse.

    A fourth is what that difference would be with no twin. They are over the problem's
    paths, and as many again after them `repeats` − 1 times.
    """
    problem = problem.with_key(jax.random.fold_in(problem.key, level.halvings))
    blocks = problem.blocks

    @jax.jit  # traced once
    def repeat(i: Array) -> Summary:
        moved = dataclasses.replace(blocks, first=blocks.first + i * blocks.paths)
        return summarise(_payoffs, problem.on(moved), payoff, level)

    def add(i: Array, total: Summary) -> Summary:
        return merged(total, repeat(keep_threads(i)))

    nothing = jax.tree.map(jnp.zeros_like, repeat.eval_shape(repeats))
    return lax.fori_loop(jnp.zeros_like(repeats), repeats, add, nothing)


def _payoffs(block: Block, problem: Problem, payoff: Callable, level: Level) -> Sample:
    grid = Grid.of(problem.times, level.steps, 1 << level.halvings)
    flat = jax.vmap(lambda *x: ravel_pytree(payoff(*x))[0] / level.unit)

    @jax.jit  # traced once
    def sample(twin: Array | None) -> Sample:
        fine, coarse = solve_coupled(
            problem, block, grid, [None], 2, level.coupled, twin
        )
        value = flat(fine.ys, fine.tracked)
        change = jnp.where(level.coupled, value - flat(coarse.ys, coarse.tracked), 0)
        columns = jnp.stack([value, change, value - change, change], axis=1)
        return Sample(
            columns, fine.failed | (level.coupled & coarse.failed), fine.report
        )

    if level.twinned is None:
        return sample(None)

    # A loop of one or two turns, so that the solves are compiled once.
    def add(turn: Array, first: Sample) -> Sample:
        new = sample(turn > 0)
        mean = (first.values + new.values) / 2
        both = first._replace(
            values=mean.at[:, 3].set(first.values[:, 3]),
            failed=first.failed | new.failed,
        )
        return jax.tree.map(lambda *x: jnp.where(turn > 0, *x), both, new)

    nothing = jax.tree.map(jnp.zeros_like, sample.eval_shape(level.twinned))
    return lax.fori_loop(0, jnp.where(level.twinned, 2, 1), add, nothing)
