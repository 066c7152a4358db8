"""Expectations of payoffs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .. import _trees
from ..models.base import AbstractModel
from .averages import Estimate, average, unless_failed
from .batch import Batch
from .compiled import compiled


def expectation(
    payoff: Callable[[Any], ArrayLike],
    model: AbstractModel,
    y0: Any,
    t1: ArrayLike,
    *,
    key: PRNGKeyArray,
    paths: int,
    steps: int,
    sampler: str = "random",
    save_at: Any = None,
    method: str = "log_ode",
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
        payoff: Maps one path's saved states, of shape (saves, *state), to an array.
            Each new function compiles anew; `jax.tree_util.Partial(payoff, strike)`
            changes a strike without that.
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
    return unless_failed(_expectation(_trees.as_pytree(payoff), batch), batch)


@compiled
def _expectation(payoff: Callable, batch: Batch) -> tuple[Estimate, Array]:
    def real_payoff(ys: Any) -> Array:
        value = jnp.asarray(payoff(ys))
        if jnp.iscomplexobj(value):
            raise TypeError("payoff must be real: stack its real and imaginary parts")
        return value.astype(batch.t0.dtype)

    def sample(index: Array) -> tuple[Array, Array]:
        ys = batch.solve(index)
        return jax.vmap(real_payoff)(ys), batch.failed(ys)

    return average(batch, sample)
