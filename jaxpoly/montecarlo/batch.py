"""A checked request for paths, and the loop that steps one block of them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PRNGKeyArray, UInt32

from .. import _checks
from .._trees import repeat, size
from .._xla import after, keep_threads, stored, stored_for_tangents
from ..brownian.halving import Pair, scaled
from ..models.base import AbstractModel
from ..models.igbm import IGBM
from ..solvers.fields import State
from .blocks import Blocks
from .grid import Grid
from .loop import checkpointed_loop, loop_length
from .problem import checked_problem, has_failed
from .samplers import SAMPLERS

# Bytes of state in one block. On the CPU a block must be long enough to pay for
# waking the threads at each step, and short enough to stay in cache.
_CLOSED_FORM_BLOCK = 2**19
_GENERAL_BLOCK = 2**18
_ACCELERATOR_BLOCK = 2**25
_SAVED_BLOCK = 2**27  # bytes of saved states in one block on the CPU


@jax.jit
def _inside(times: Array, t0: Array, t1: Array) -> Array:
    """Times with rounding past either end undone, and NaN for those clearly outside."""
    rounded = jnp.where(times < t0, t0, jnp.where(times > t1, t1, times))
    return jnp.where(_checks.outside(times, t0, t1), jnp.nan, rounded)


class Batch(eqx.Module):
    """Everything that defines a set of paths. The arguments are `simulate`'s."""

    model: AbstractModel
    y0: State
    t0: Array
    t1: Array
    save_at: Array | None
    key: PRNGKeyArray
    blocks: Blocks
    steps: int = eqx.field(static=True)
    method: str = eqx.field(static=True)
    sampler: str = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractModel,
        y0: Any,
        t1: Any,
        *,
        key: PRNGKeyArray,
        paths: int,
        steps: int,
        method: str = "log_ode",
        sampler: str = "random",
        t0: Any = 0.0,
        save_at: Any = None,
        dtype: DTypeLike | None = None,
        mesh: Mesh | None = None,
        block_size: int | None = None,
    ) -> None:
        _checks.interval(t0, t1)
        _checks.key(key)
        _checks.choice("sampler", sampler, SAMPLERS)
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
        paths = _checks.count("paths", paths, maximum=2**31 - 1)
        self.steps = _checks.count("steps", steps, maximum=2**30)
        dtype = _checks.float_dtype(dtype, model, y0)
        self.model, self.y0, self.t0, self.t1 = checked_problem(
            model, y0, t0, t1, method, dtype
        )
        self.save_at = None
        if save_at is not None:
            _checks.times("save_at", save_at, repeats=True)
            _checks.within("save_at", save_at, t0, t1)
            times = jnp.asarray(save_at, dtype)
            self.save_at = _inside(times, self.t0, self.t1)
        self.key, self.method, self.sampler = key, method, sampler

        saved = _SAVED_BLOCK // (size(self.y0) * self.saves * dtype.itemsize)
        width = dtype.itemsize * max(size(self.y0), math.prod(self.model.noise_shape))
        width *= 8 if sampler == "sobol" else 1  # it holds noise for many cells at once
        on_cpu = _CLOSED_FORM_BLOCK if isinstance(model, IGBM) else _GENERAL_BLOCK
        on_cpu = max(1, min(on_cpu // width, saved))
        elsewhere = max(1, min(_ACCELERATOR_BLOCK // width, 16 * saved))
        if block_size is not None:
            on_cpu = elsewhere = _checks.count("block_size", block_size)
        self.blocks = Blocks(paths, on_cpu, elsewhere, mesh)

    @property
    def saves(self) -> int:
        return 1 if self.save_at is None else len(self.save_at)

    def solve(
        self,
        index: UInt32[Array, " block"],
        step: Callable | None = None,
        y0: State = None,
    ) -> State:
        """The given paths' saved states, each leaf of shape (block, saves, ...).

        `step` and `y0` replace the model's, for a state that carries something more.
        """
        step = step or functools.partial(self.model._step, self.method)
        y0 = self.y0 if y0 is None else y0
        grid = Grid(self.t0, self.t1, self.save_at, self.steps)
        noise: Any = SAMPLERS[self.sampler](
            self.key, index, self.model.noise_shape, grid, self.blocks.paths
        )

        # Two fused closed-form steps give the processor two chains of work to overlap.
        fuses = isinstance(self.model, IGBM) and self.sampler != "sobol"
        stride = 2 if fuses and self.save_at is None else 1
        rounds = math.ceil(grid.bound / stride)

        @jax.jit  # here and below, so that a second step is not traced again
        def draw(k: Array, h: Array, y: State, memory: Any) -> tuple[Pair, Any]:
            # A step that updates one number a path is best left as one fused loop.
            keep = stored if size(y0) > 1 else lambda x: stored_for_tangents(x, y)
            return noise.draw(k, h, memory, keep)

        @jax.jit
        def move(t: Array, h: Array, y: State, normals: Pair) -> State:
            return jax.vmap(lambda *x: step(t, h, *x))(y, *scaled(normals, h))

        def advance(k: Array, y: State, memory: Any) -> tuple[State, Any]:
            (t, h, _), counter = grid.cell(k), keep_threads(k)
            (W, H), memory = draw(counter, h, y, memory)
            if stride == 1:
                return move(t, h, y, (W, H)), memory
            second, memory = draw(counter + 1, h, y, memory)
            y = move(t, h, y, (after(W, second[0]), H))
            # An odd count ends with a step of no length.
            rest = jnp.where(k + 1 < self.steps, h, 0) if self.steps % 2 else h
            return move(t + h, rest, y, second), memory

        def body(carry: tuple, i: Array) -> tuple:
            (state, saved), k = carry, i * stride
            if self.save_at is None and loop_length(rounds) == rounds:
                state = advance(k, *state)
            else:
                state = lax.cond(
                    k < grid.reached[-1], advance, lambda k, *s: s, k, *state
                )
            if saved is not None:  # each step overwrites the row that it is heading for
                row = grid.cell(k)[2]
                saved = jax.tree.map(
                    lambda rows, y: rows.at[row].set(y), saved, state[0]
                )
            return state, saved

        y = repeat(y0, len(index))
        saved = None if grid.saves == 1 else repeat(y, grid.saves + 1)
        start = (y, noise.start()), saved
        (y, _), saved = checkpointed_loop(body, start, rounds)
        if saved is None:
            return jax.tree.map(lambda y: y[:, None], y)
        return jax.tree.map(lambda rows: rows[grid.sources()].swapaxes(0, 1), saved)

    def failed(self, ys: State) -> Bool[Array, " block"]:
        """Which paths overflowed or left the domain of the fields."""
        t = self.t1 if self.save_at is None else self.save_at[-1]
        last = jax.tree.map(lambda y: lax.stop_gradient(y[:, -1]), ys)
        return jax.vmap(lambda y: has_failed(self.model, t, y))(last)
