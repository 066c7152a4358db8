"""Derivatives in a saved time that repeats, or that lies at the start.

No step leads to such a time, so none can stretch when it moves. The grid moves with the
mean of each set of equal times. A value then also moves with its own time's offset from
that mean, at the slope that stretching the whole solve gives it. Only a solve whose
times are traced comes here, and its values do not change.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._trees import combine, replaced
from .blocks import Block
from .problem import Problem
from .step import Carry

Run = Callable[[Problem, Block], tuple[Carry, Any]]


def with_repeated_times(run: Run, problem: Problem, block: Block) -> tuple[Carry, Any]:
    """`run(problem, block)`, with the derivatives in such times."""
    shared, offsets = _shared(problem.times.saved)
    problem = _at(problem, shared)
    saved, rest = run(problem, block)
    return _offset(offsets, saved, problem, block, run=run), rest


def _at(problem: Problem, times: Array) -> Problem:
    change = {"span": times[0]} if problem.times.saves is None else {"saves": times}
    return replaced(problem, times=replaced(problem.times, **change))


@jax.custom_jvp
def _shared(times: Array) -> tuple[Array, Array]:
    """The times, moving with the mean of their equals, and their offsets from it."""
    return times, jnp.zeros_like(times)


@_shared.defjvp
def _shared_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    (times,), (change,) = primals, tangents
    group = jnp.searchsorted(times, times)
    counts = jnp.zeros_like(times).at[group].add(1)[group]
    mean = jnp.where(
        times == 0, 0, jnp.zeros_like(change).at[group].add(change)[group] / counts
    )
    return _shared(times), (mean, change - mean)


@eqx.filter_custom_jvp
def _offset(
    offsets: Array, saved: Carry, problem: Problem, block: Block, *, run: Run
) -> Carry:
    return saved


@_offset.def_jvp
def _offset_jvp(primals: tuple, tangents: tuple, *, run: Run) -> tuple[Carry, Carry]:
    (_, saved, problem, block), (offsets, changes, *_) = primals, tangents
    if offsets is None:
        return saved, changes
    times = problem.times.saved
    tied = jnp.append(False, jnp.diff(times) == 0)
    tied = (tied | jnp.roll(tied, -1)) & (times > 0)

    def leaf(x: Array, change: Array | None, first: Array, later: Array) -> Any:
        def by_time(y: Array) -> Array:
            return y.reshape(1, -1, *[1] * (x.ndim - 2))

        if not eqx.is_inexact_array(x):
            return None
        later = jnp.where(by_time(tied), later / by_time(jnp.where(tied, times, 1)), 0)
        slope = jnp.where(by_time(times == 0), first[:, None], later)
        return slope * by_time(offsets) + (0 if change is None else change)

    zeros = jax.tree.map(jnp.zeros_like, eqx.filter(saved, eqx.is_inexact_array))
    stretched = zeros
    if len(times) > 1:
        stretched = lax.cond(
            tied.any(),
            lambda: _slope(lambda x: run(_at(problem, x), block)[0], times, times),
            lambda: zeros,
        )
    leaves, structure = jax.tree.flatten(saved)
    trees = changes, _at_start(problem, block), stretched
    parts = map(leaf, leaves, *map(structure.flatten_up_to, trees))
    return saved, structure.unflatten(parts)


def _slope(function: Callable, x: Array, direction: Array) -> PyTree:
    return eqx.filter(jax.jvp(function, (x,), (direction,))[1], eqx.is_inexact_array)


def _at_start(problem: Problem, block: Block) -> Carry:
    """The slopes at t0, where the state moves with its Itô drift."""
    t0, zero = problem.times.t0, jnp.zeros_like(problem.times.t0)
    still = replaced(problem.dynamics.noise, standard=False)
    still = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), still)

    def one_path(y0: Any, own: list[Array]) -> Carry:
        dynamics = problem.dynamics.of_path(own)
        drift, start = (
            dynamics.scheme.fields.to("ito").drift(t0, y0),
            dynamics.start(y0),
        )

        def moved(h: Array) -> Carry:
            return dynamics.moved_to(
                combine((1, y0), (h, drift)), zero, h, start, still
            )

        return _slope(moved, zero, jnp.ones_like(t0))

    return jax.vmap(one_path)(*problem.inputs(block))
