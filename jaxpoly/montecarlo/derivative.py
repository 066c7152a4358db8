"""Derivatives of an estimate, with error bars."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import _checks, _trees
from .estimates import Estimate, batch_stderr


def derivative(
    f: Callable[..., Estimate], argnums: int | Sequence[int] = 0
) -> Callable[..., Estimate]:
    """As `jax.jacobian`, for a function that returns an `Estimate`. So does the result.

    Its standard error comes from the derivatives of the estimate's 32 batches. Apply
    it twice for a second derivative.

    Args:
        f: A function that returns the result of `expectation` or `bond_prices`.
        argnums: The argument to differentiate in, or several. It may be any pytree,
            such as a model, and the result has its structure.

    >>> def digital(S0):
    ...     options = {"key": jax.random.key(0), "paths": 2**14, "steps": 1}
    ...     pays = lambda ys: ys[-1] > 110
    ...     return jp.expectation(pays, jp.GBM(0.03, 0.2), S0, 1, **options)
    >>> delta = jp.derivative(digital)(100.0)
    >>> bool(abs(delta.value - 0.018213) < 3 * delta.stderr < 0.001)
    True
    """
    several = isinstance(argnums, Sequence)
    places = [
        _checks.count("argnums", n, 0) for n in (argnums if several else [argnums])
    ]

    @functools.wraps(f, assigned=("__name__", "__qualname__"))
    def differentiated(*args: Any, **options: Any) -> Estimate:
        if max(places) >= len(args):
            raise TypeError(
                f"argnums is {argnums}, but there are {len(args)} positional arguments"
            )
        chosen = tuple(_with_real_numbers(args[n]) for n in places)
        x, rest = eqx.partition(chosen if several else chosen[0], eqx.is_inexact_array)
        if not _trees.size(x):
            raise TypeError(
                f"Argument {argnums} holds no real number to differentiate in"
            )

        def values(x: PyTree) -> tuple[tuple, Estimate]:
            moved = eqx.combine(x, rest)
            given = dict(zip(places, moved if several else [moved], strict=True))
            estimate = f(*(given.get(n, arg) for n, arg in enumerate(args)), **options)
            if not isinstance(estimate, Estimate):
                raise TypeError(
                    "derivative needs a function that returns an Estimate, such as the "
                    "whole result of expectation. For its .value, use jax.grad."
                )
            return (estimate.value, estimate.batches), estimate

        # A pass in reverse is needed for the value and for each of its batches.
        jacobian = jax.jacfwd if _trees.size(x) <= 128 else jax.jacrev
        (value, batches), plain = jacobian(values, has_aux=True)(x)
        stderr, counts = jax.tree.map(batch_stderr, batches), plain.unreliable
        unreliable = None if counts is None else jax.tree.map(_repeated, counts, value)
        return Estimate(value, stderr, batches, unreliable, _method=plain._method)

    return differentiated


def _repeated(count: Array, slopes: PyTree) -> PyTree:
    """Each entry's count of doubts, in the shape of that entry's derivatives."""
    return jax.tree.map(lambda x: jnp.broadcast_to(count.T, x.T.shape).T, slopes)


def _with_real_numbers(tree: PyTree) -> PyTree:
    """With arrays for Python's floats, and for a lone integer, as in `delta(100)`."""
    if type(tree) is int:
        tree = float(tree)
    return jax.tree.map(
        lambda x: _trees.as_float(x) if isinstance(x, float) else x, tree
    )
