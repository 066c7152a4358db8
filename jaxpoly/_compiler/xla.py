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
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}

# For fits. JAX 0.10 still has XLA's older emitters, which compile sooner, and halve the
# time to run the likelihood's Hessians.
QUICK_TO_COMPILE = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)
_FEWER_PASSES = {"xla_llvm_disable_expensive_passes": True}

_probe = jax.jit(lambda: jnp.zeros(()))
_enclosing: ContextVar[str | None] = ContextVar("platform", default=None)


def inside_jit() -> bool:
    """Whether a `jit`, or another transformation that stages work, is tracing us."""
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


def is_outermost_on_cpu(inputs: PyTree) -> bool:
    """Whether a call made now can take the CPU's options: no inner `jit` can."""
    return not (is_traced(inputs) or inside_jit()) and platform(inputs) == "cpu"


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    """XLA drops options from one release to the next, and ours only tune it."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except Exception:
        return False
    return True


def _jit_on_demand(function: Callable, options: dict, **settings: Any) -> Callable:
    """What gives a `jit` with those of the options that XLA takes.

    They are tried on first use, since trying one starts JAX's backend.
    """

    @functools.cache
    def get() -> Any:
        taken = {k: v for k, v in options.items() if _is_accepted(k, v)}
        return jax.jit(function, compiler_options=taken or None, **settings)

    return get


def cpu_jit(function: Callable[[Any, PyTree], T], quick: bool = False) -> Callable:
    """What gives the outermost `jit` of f(static, inputs), traced for the CPU alone.

    With `quick`, it compiles sooner and may run slower.
    """

    @functools.wraps(function)
    def on_cpu(static: Any, inputs: PyTree) -> T:
        token = _enclosing.set("cpu")
        try:
            return function(static, inputs)
        finally:
            _enclosing.reset(token)

    options = _WIDE_VECTORS | (QUICK_TO_COMPILE | _FEWER_PASSES if quick else {})
    return _jit_on_demand(on_cpu, options, static_argnums=0)


def tuned_jit(function: Callable[[Any, PyTree], T]) -> Callable[[Any, PyTree], T]:
    """`jax.jit` of f(static, inputs), with wide vectors where they can be asked for."""
    plain, wide = jax.jit(function, static_argnums=0), cpu_jit(function)

    def call(static: Any, inputs: PyTree) -> T:
        return (wide() if is_outermost_on_cpu(inputs) else plain)(static, inputs)

    return call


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


def concatenate_by_copies(pieces: list[Array], axis: int) -> Array:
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
