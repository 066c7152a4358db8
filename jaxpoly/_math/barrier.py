"""The fusion barrier: an identity that makes XLA compute its operand once."""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

T = TypeVar("T")

_PARTS = {"float32": "float32", "float64": "float64", "uint32": "float32"}


def fusion_barrier(values: T) -> T:
    """`values`, computed once and written to memory, as are their derivatives.

    XLA gives each array that a step updates its own loop, and copies all the cheap
    operations that feed it, such as a whole random number generator, into each.
    """
    leaves, structure = jax.tree.flatten(values)
    return structure.unflatten(_barrier_p.bind(*leaves) if leaves else [])


@jax.custom_jvp
def barrier_if_differentiated(values: PyTree, state: PyTree) -> PyTree:
    """`values`, behind a barrier if `state` is being differentiated."""
    return values


barrier_if_differentiated.defjvp(
    lambda primals, tangents: (fusion_barrier(primals[0]), tangents[0]),
    symbolic_zeros=True,  # or the step would be differentiated in its noise too
)


def _store_on_cpu(*values: Array) -> Sequence[Array]:
    """A kernel has one output, so two values go as the parts of a complex number."""
    if len(values) > 1 and not any(x.ndim for x in values):
        return _in_one_kernel(values)
    like = max(values, key=lambda x: x.size)
    alike = all(x.shape == like.shape and x.dtype == like.dtype for x in values)
    if len(values) != 2 or not alike or like.dtype.name not in _PARTS:
        return _barrier(values)
    real, imaginary = (x.view(_PARTS[like.dtype.name]) for x in values)
    both = _barrier(lax.complex(real, imaginary))
    return both.real.view(like.dtype), both.imag.view(like.dtype)


def _in_one_kernel(values: Sequence[Array]) -> Sequence[Array]:
    """Only a reduction can have many outputs, so each value is summed with a zero.

    Such a kernel runs on one core, which suits scalars alone. XLA refuses one that
    mixes precisions, so each dtype has its own.
    """
    sums = {}
    for dtype in dict.fromkeys(x.dtype for x in values):
        zero = np.array(-0.0).astype(dtype)  # which, unlike +0, changes no sign
        rows = [lax.pad(x[None], zero, [(1, 0, 0)]) for x in values if x.dtype == dtype]
        add = functools.partial(jax.tree.map, jnp.add)
        sums[dtype] = iter(lax.reduce(rows, [zero] * len(rows), add, [0]))
    return [next(sums[x.dtype]) for x in values]


def _barrier(values: T) -> T:
    """Before JAX 0.12, XLA fuses across a barrier, but not across an idle loop."""
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(values)
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (False, lax.optimization_barrier(carry[1])),
        (lax.optimization_barrier(jnp.bool_(False)), values),
    )[1]


def _store_nonzero(changes: Sequence[Any]) -> list[Any]:
    kept = iter(fusion_barrier([x for x in changes if type(x) is not ad.Zero]))
    return [x if type(x) is ad.Zero else next(kept) for x in changes]


def _drop_unused(used: list[bool], *context: Any) -> tuple[list[bool], Any]:
    equation: Any = context[-1]  # what comes before it differs between versions
    invars, outvars = (
        [x for x, keep in zip(each, used, strict=True) if keep]
        for each in (equation.invars, equation.outvars)
    )
    return used, equation.replace(invars=invars, outvars=outvars) if invars else None


# A primitive, since JAX drops a `custom_jvp` rule from a loop that it has linearised.
_barrier_p = Primitive("fusion_barrier")
_barrier_p.multiple_results = True
_barrier_p.def_impl(lambda *values: values)
_barrier_p.def_abstract_eval(lambda *values: values)
ad.primitive_jvps[_barrier_p] = lambda xs, dxs: (
    fusion_barrier(list(xs)),
    _store_nonzero(dxs),
)
ad.primitive_transposes[_barrier_p] = lambda changes, *_: _store_nonzero(changes)
batching.primitive_batchers[_barrier_p] = lambda xs, axes: (
    fusion_barrier(list(xs)),
    axes,
)
partial_eval.dce_rules[_barrier_p] = _drop_unused
mlir.register_lowering(_barrier_p, lambda _, *values: values)
mlir.register_lowering(_barrier_p, mlir.lower_fun(_store_on_cpu), platform="cpu")
