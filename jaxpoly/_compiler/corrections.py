"""Adding a term to a value's derivatives, at no cost until they are taken.

As `value + term - stop_gradient(term)`, but the term is not even traced unless a
derivative of high enough order is asked for. It is a primitive because nested
`custom_jvp` rules would not do: JAX drops them from a loop that it has linearised.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

T = TypeVar("T")


def corrected(value: T, term: Callable[..., T], *args: PyTree, order: int = 1) -> T:
    """`value`, whose derivatives gain those of `term(*args)`.

    Those below `order` must be zero. `term` must not close over traced values.
    """
    arrays, others = eqx.partition(args, eqx.is_array)
    operands, structure = jax.tree.flatten(arrays)

    def flat(operands: Sequence) -> list:
        args = eqx.combine(structure.unflatten(operands), others)
        return jax.tree.leaves(term(*args))

    values, result = jax.tree.flatten(value)
    return result.unflatten(_bind(values, flat, operands, order))


def _bind(values: Sequence, term: Callable, operands: Sequence, order: int) -> list:
    return _corrected_p.bind(*values, *operands, term=term, order=order, n=len(values))


def _in_some(term: Callable, operands: Sequence, places: list[int]) -> Callable:
    """`term` as a function of the operands at these places."""

    def partial(some: Sequence) -> list:
        replaced = dict(enumerate(operands)) | dict(zip(places, some, strict=True))
        return term(list(replaced.values()))

    return partial


def _jvp(xs: Sequence, dxs: Sequence, *, term: Callable, order: int, n: int) -> tuple:
    values, operands = _bind(xs[:n], term, xs[n:], order), list(xs[n:])
    moving = [i for i, dx in enumerate(dxs[n:]) if type(dx) is not ad.Zero]
    size, both = len(operands), operands + [dxs[n + i] for i in moving]
    if not moving:
        return values, dxs[:n]

    def tangent(both: Sequence) -> list:
        function = _in_some(term, both[:size], moving)
        return jax.jvp(function, ([both[i] for i in moving],), (list(both[size:]),))[1]

    changes = [ad.instantiate_zeros(dx) for dx in dxs[:n]]
    if order > 1:
        return values, _bind(changes, tangent, both, order - 1)
    return values, [x + y for x, y in zip(changes, tangent(both), strict=True)]


def _transpose(cts: Sequence, *xs: Any, term: Callable, order: int, n: int) -> list:
    cts, operands = [ad.instantiate_zeros(ct) for ct in cts], xs[n:]
    linear = [i for i, x in enumerate(operands) if ad.is_undefined_primal(x)]
    known = [
        ad.zeros_like_aval(x.aval) if i in linear else x for i, x in enumerate(operands)
    ]

    def cotangent(both: Sequence) -> list:
        function = _in_some(term, both[n:], linear)
        return jax.vjp(function, [both[n + i] for i in linear])[1](list(both[:n]))[0]

    zeros = [known[i] for i in linear]
    found = dict(zip(linear, _bind(zeros, cotangent, cts + known, order), strict=True))
    passed = [
        ct if ad.is_undefined_primal(x) else None
        for ct, x in zip(cts, xs[:n], strict=True)
    ]
    return passed + [found.get(i) for i in range(len(operands))]


def _batch(
    xs: Sequence, axes: Sequence, *, term: Callable, order: int, n: int
) -> tuple:
    size = next(x.shape[i] for x, i in zip(xs, axes, strict=True) if i is not None)
    pairs = zip(xs[:n], axes[:n], strict=True)
    values = [batching.bdim_at_front(x, axis, size) for x, axis in pairs]
    mapped = jax.vmap(term, (list(axes[n:]),), axis_size=size)
    return _bind(values, lambda x: mapped(list(x)), xs[n:], order), [0] * n


_corrected_p = Primitive("corrected")
_corrected_p.multiple_results = True
_corrected_p.def_impl(lambda *xs, n, **_: xs[:n])
_corrected_p.def_abstract_eval(lambda *xs, n, **_: xs[:n])
mlir.register_lowering(_corrected_p, lambda _, *xs, n, **__: xs[:n])
ad.primitive_jvps[_corrected_p] = _jvp
ad.primitive_transposes[_corrected_p] = _transpose
batching.primitive_batchers[_corrected_p] = _batch
