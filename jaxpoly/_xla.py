"""Everything that tunes XLA's CPU backend. None of it reaches other platforms."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ._checks import is_traced

T = TypeVar("T")

# XLA stops at 256-bit vectors unless asked; a CPU without AVX-512 ignores this.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


_probe = jax.jit(lambda: jnp.zeros(()))


def compiler_options(inputs: PyTree) -> dict[str, Any] | None:
    """The options for a call made now: JAX takes them on the outermost `jit` only."""
    probe = _probe()  # a tracer inside any `jit`, even one with no inputs
    arrays = [x for x in (probe, *jax.tree.leaves(inputs)) if isinstance(x, jax.Array)]
    if is_traced(arrays):
        return None
    on_cpu = all(device.platform == "cpu" for x in arrays for device in x.devices())
    return _CPU_OPTIONS if on_cpu else None


def tuned_jit(function: Callable[[Any, PyTree], T]) -> Callable[[Any, PyTree], T]:
    """`jax.jit` of f(static, inputs), with wide vectors where they can be asked for."""
    plain = jax.jit(function, static_argnums=0)
    wide = jax.jit(function, static_argnums=0, compiler_options=_CPU_OPTIONS)
    return lambda static, inputs: (wide if compiler_options(inputs) else plain)(
        static, inputs
    )


def keep_threads(k: Array) -> Array:
    """`k`, by a detour that keeps the enclosing loop on all cores.

    JAX 0.12 compiles a whole loop of any size into one single-threaded kernel, unless
    it holds an operation, such as a sort, that this kernel cannot express.
    """
    return lax.platform_dependent(
        k, cpu=lambda k: jnp.sort(jnp.stack([k, k + 1]))[0], default=lambda k: k
    )


def after(x: Array, other: Array) -> Array:
    """`x`, in a fused loop that computes `other` before it goes on to use `x`.

    JAX 0.12 emits a loop's work in the order of first use, so independent chains end
    up too far apart for the processor to overlap them. XLA keeps this false
    dependence, and LLVM drops it once the order is set. It passes no gradient.
    """

    def on_cpu(x: Array, other: Array) -> Array:
        width = jnp.finfo(x.dtype).bits
        zero = other.view(f"uint{width}") >> (width - 1) >> 1
        return (x.view(zero.dtype) | zero).view(x.dtype)

    return lax.platform_dependent(x, other, cpu=on_cpu, default=lambda x, _: x)


@jax.custom_jvp
def stored(values: PyTree) -> PyTree:
    """`values`, computed once and written to memory.

    XLA gives each array that a step updates its own loop, and copies all the cheap
    operations that feed it, such as a whole random number generator, into each. It
    cannot fuse across a loop, even one that never runs. An optimization barrier
    alone does not serve: JAX 0.10 removes it before fusing.
    """

    def on_cpu(values: PyTree) -> PyTree:
        return lax.while_loop(
            lambda carry: carry[0] < 0,
            lambda carry: (carry[0] + 1, jax.tree.map(jnp.negative, carry[1])),
            (lax.optimization_barrier(jnp.int32(0)), values),
        )[1]

    return lax.platform_dependent(values, cpu=on_cpu, default=lambda values: values)


stored.defjvp(lambda primals, tangents: (stored(*primals), *tangents))


@jax.custom_jvp
def stored_for_tangents(values: PyTree, state: PyTree) -> PyTree:
    """`values`, `stored` if `state` is being differentiated and else free to fuse."""
    return values


stored_for_tangents.defjvp(lambda primals, tangents: (stored(primals[0]), tangents[0]))
