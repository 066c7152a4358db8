"""Options and workarounds for XLA. Those for its CPU backend reach no other."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._checks import is_traced

T = TypeVar("T")

# XLA stops at 256-bit vectors unless asked; a CPU without AVX-512 ignores this.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

# For fits. JAX 0.10 still has XLA's older emitters, which compile sooner, and halve the
# time to run the likelihood's Hessians.
QUICK_TO_COMPILE = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)

_probe = jax.jit(lambda: jnp.zeros(()))
_enclosing: ContextVar[str | None] = ContextVar("platform", default=None)


def inside_jit() -> bool:
    return is_traced(_probe())


def platform(inputs: PyTree) -> str | None:
    """Where a call made now would run, or None if an enclosing `jit` will decide."""
    probe = _probe()  # a tracer inside any `jit`, even one with no inputs
    if is_traced(probe):
        return _enclosing.get()
    arrays = [x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array)]
    known = [x for x in (probe, *arrays) if not is_traced(x)]
    platforms = {device.platform for x in known for device in x.devices()}
    return platforms.pop() if len(platforms) == 1 else None


def compiler_options(inputs: PyTree) -> dict[str, Any] | None:
    """The options for a call made now: JAX takes them on the outermost `jit` only."""
    outermost = not (is_traced(inputs) or inside_jit())
    return _CPU_OPTIONS if outermost and platform(inputs) == "cpu" else None


def cpu_jit(function: Callable[[Any, PyTree], T], options: dict[str, Any]) -> Any:
    """The outermost `jit` of f(static, inputs), which need trace no other platform."""

    @functools.wraps(function)
    def on_cpu(static: Any, inputs: PyTree) -> T:
        token = _enclosing.set("cpu")
        try:
            return function(static, inputs)
        finally:
            _enclosing.reset(token)

    return jax.jit(on_cpu, static_argnums=0, compiler_options=_CPU_OPTIONS | options)


def tuned_jit(function: Callable[[Any, PyTree], T]) -> Callable[[Any, PyTree], T]:
    """`jax.jit` of f(static, inputs), with wide vectors where they can be asked for."""
    plain = jax.jit(function, static_argnums=0)
    wide = cpu_jit(function, {})
    return lambda static, inputs: (wide if compiler_options(inputs) else plain)(
        static, inputs
    )


def exact_products() -> AbstractContextManager:
    """A context in which no GPU may round a float32 matrix product to TF32.

    That would leave three digits. A precision that the user has chosen stands.
    """
    chosen = getattr(jax.config, "jax_default_matmul_precision")  # noqa: B009
    return jax.default_matmul_precision(chosen or "highest")


def only_if(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()`, or `otherwise` on the CPU if it is not needed.

    A GPU would wait for the host at a branch, so it always computes.
    """
    return lax.platform_dependent(
        cpu=lambda: lax.cond(needed, compute, lambda: otherwise), default=compute
    )


def until_settled(
    unsettled: Callable[[T], Array], improve: Callable[[T], T], start: T, most: int
) -> T:
    """`improve` up to `most` times. It must leave alone whatever has settled.

    The CPU stops early. A GPU would wait for the host at each test, so it goes on.
    """

    def early() -> T:
        return lax.while_loop(
            lambda x: unsettled(x[1]) & (x[0] < most),
            lambda x: (x[0] + 1, improve(x[1])),
            (0, start),
        )[1]

    return lax.platform_dependent(
        cpu=early,
        default=lambda: lax.fori_loop(0, most, lambda _, x: improve(x), start),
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


def joined(pieces: list[Array], axis: int) -> Array:
    """`jnp.concatenate`, as one copy for each piece.

    Fused into a loop on the CPU, it would branch at each element and use no vectors.
    """

    def copied() -> Array:
        whole, start = jnp.zeros_like(lax.concatenate(pieces, axis)), 0
        for piece in pieces:
            whole = lax.dynamic_update_slice_in_dim(whole, piece, start, axis)
            start += piece.shape[axis]
        return whole

    return lax.platform_dependent(
        cpu=copied, default=lambda: lax.concatenate(pieces, axis)
    )
