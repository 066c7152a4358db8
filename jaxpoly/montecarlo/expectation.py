"""Expectations of payoffs."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._kernel.blocks import Block
from .._kernel.compiled import compiled
from .._kernel.staging import stage
from ..models.base import AbstractModel
from ..solvers.methods import Method
from .averages import Estimate, average, unless_failed
from .batch import Batch
from .solve import Faults, solve
from .start import first_start


def expectation(
    payoff: Callable[[Any], PyTree],
    model: AbstractModel,
    y0: Any,
    t1: ArrayLike,
    *,
    key: PRNGKeyArray,
    paths: int,
    steps: int,
    sampler: str = "random",
    save_at: Any = None,
    method: "Method | None" = None,
    t0: ArrayLike = 0.0,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    block_size: int | None = None,
) -> Estimate:
    """E payoff(ys) with its standard error, in memory that does not grow with `paths`.

    Gradients are pathwise. They are wrong for a payoff with a jump, such as a
    digital or barrier option: smooth the jump first. A kink, as in a call, is fine
    for first derivatives, but not for second ones.

    A non-finite payoff or a failed path is an error; under `jit` it gives NaN.

    Args:
        payoff: Maps one path's saved states, of shape (saves, *state), to an array
            or a pytree of them; a list or tuple of equal shapes is stacked. It is
            traced at every call, so a new strike counts and needs no recompiling.
        sampler: "random"; "antithetic", for an even number of paths; or "sobol",
            which does best when `paths` is a power of two.

    The other arguments are those of `simulate`.

    >>> model, key = jp.IGBM(a=0.1, b=0.04, sigma=0.6), jax.random.key(0)
    >>> mean = jp.expectation(jnp.sum, model, 0.06, 1, key=key, paths=4096, steps=8)
    >>> bool(abs(mean.value - model.mean(0.06, 1)) < 3 * mean.stderr)
    True
    """
    if not callable(payoff):
        raise TypeError(f"payoff must be a function of one path's ys, got {payoff!r}")
    batch = Batch(
        model,
        y0,
        t1,
        key=key,
        paths=paths,
        steps=steps,
        method=method,
        sampler=sampler,
        t0=t0,
        save_at=save_at,
        dtype=dtype,
        mesh=mesh,
        block_size=block_size,
    )
    dtype, saves = batch.times.t0.dtype, len(batch.times.saved)
    ys = jax.tree.map(
        lambda y: jax.ShapeDtypeStruct((saves, *y.shape), dtype), first_start(batch.y0)
    )
    staged = stage(lambda ys: _as_real(payoff(ys), dtype), ys)
    return unless_failed(_expectation(staged, batch), batch)


def _as_real(value: PyTree, dtype: DTypeLike) -> PyTree:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(value))):
        raise TypeError("payoff must be real: stack its real and imaginary parts")
    if not jax.tree.leaves(value):
        raise TypeError(f"payoff must return an array, got {value!r}")
    value = jax.tree.map(lambda x: jnp.asarray(x, dtype), value)
    if type(value) in (list, tuple):
        with contextlib.suppress(TypeError, ValueError):
            return jnp.asarray(value)
    return value


@compiled
def _expectation(payoff: Callable, batch: Batch) -> tuple[Estimate, Faults]:
    def sample(block: Block, payoff: Callable, batch: Batch) -> tuple[PyTree, Faults]:
        ys, _, failed = solve(batch, block)
        return jax.vmap(payoff)(ys), failed

    return average(batch, sample, payoff, batch)
