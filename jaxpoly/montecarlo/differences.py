"""Several methods beside one fine solution, on the same Brownian path."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._compiler import VectorisedStep, compiled, fusion_barrier
from ..brownian.areas import Areas
from ..brownian.halving import scaled
from ..engine.blocks import Block
from ..engine.checkpointing import counted_loop
from ..engine.diagnostics import Visits, examine, noted, visiting
from ..engine.inputs import first_start
from ..engine.loop import starts
from ..engine.noise import Random
from ..engine.problem import Batch
from ..engine.solve import Faults
from ..engine.step import Scheme
from ..solvers.fields import State
from .estimates import Estimate, average


@compiled
def differences(
    batch: Batch, schemes: list[Scheme], payoff: Callable, count: Array, ratio: Array
) -> tuple[Estimate, Faults]:
    """Means of the squared error and of the payoff's error, of shape (2, methods)."""
    dtype, with_K = batch.times.t0.dtype, any(scheme.uses_K for scheme in schemes)
    h = batch.times.span / count.astype(dtype)
    fine_h = h / ratio.astype(dtype)
    w = batch.scheme.like
    shapes = w, w, w if with_K else None

    def stepper(scheme: Scheme, h: Array) -> VectorisedStep:
        def step(k: Array, y: State, noise: tuple) -> State:
            areas = Areas(h, *noise[: 3 if scheme.uses_K else 2])
            return scheme.advance(batch.times.t0 + k.astype(dtype) * h, h, y, areas)

        return VectorisedStep(step, count, first_start(batch.y0), shapes)

    def compare(y: State, fine: State) -> Array:
        gap = ravel_pytree(y)[0] - ravel_pytree(fine)[0]
        return jnp.stack([jnp.sum(gap**2), payoff(y) - payoff(fine)])

    def sample(block: Block) -> tuple[Array, Faults]:
        noise = Random(batch.key, block.index, w.shape)
        finely, coarsely = (
            stepper(batch.scheme, fine_h),
            [stepper(s, h) for s in schemes],
        )

        def coarse_step(carry: tuple, n: Array) -> tuple:
            def fine_step(carry: tuple[State, Areas], j: Array) -> tuple[State, Areas]:
                k = n * ratio + j
                areas = scaled(
                    noise.normals(k, fine_h, None, fusion_barrier, with_K)[0], fine_h
                )
                return finely(k, carry[0], areas[1:4]), carry[1].join(areas)

            zero = jnp.zeros((*w.shape, len(block.index)), dtype)
            nothing = Areas(jnp.zeros_like(h), zero, zero, zero if with_K else None)
            fine, areas = counted_loop(fine_step, (carry[0], nothing), ratio)
            pairs = zip(coarsely, carry[1], strict=True)
            coarse = [step(n, y, areas[1:4]) for step, y in pairs]
            return fine, coarse, noted(visits == n, fine, carry[2])

        y0, _ = starts(batch, block)
        visits, fine = visiting(batch.scheme, len(block.index), count), finely.enter(y0)
        start = (
            fine,
            [each.enter(y0) for each in coarsely],
            noted(visits == 0, fine, None),
        )
        fine, coarse, seen = counted_loop(coarse_step, start, count)
        errors = [
            jax.vmap(compare)(each.leave(y), finely.leave(fine))
            for each, y in zip(coarsely, coarse, strict=True)
        ]
        if seen is not None:
            t = batch.times.t0 + (visits + 1).astype(dtype) * h - fine_h / 2
            seen = Visits(t, jnp.full_like(t, fine_h), finely.leave(seen))
        doubts = examine(batch.scheme, seen, batch.times.span)
        return jnp.stack(errors, axis=-1), Faults(jnp.zeros_like(block.real), doubts)

    return average(batch, sample)
