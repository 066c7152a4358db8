"""Rewriting a function's small arrays as scalars.

XLA vectorises along an array's last axis, and for a state of three numbers that gains
nothing. As scalars under `vmap`, each operation is one vector operation over the
paths, and the zeros of unit vectors and sparse matrices cost nothing. Whatever is not
understood passes through as it is, custom derivatives included.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import PyTree

from . import jaxprs
from .graph import Graph, TooLarge
from .kernels import Kernels
from .scalariser import LONGEST_SCAN, Reader, Whole

LARGEST_STATE = 16
_MOST_TRACED = 600_000  # numbers in all the arrays of the function
_MOST_OPERATIONS = 2400  # compiling takes about two seconds a thousand


def scalarise(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    own: PyTree,
    has_aux: bool = False,
) -> Callable[[PyTree, PyTree], PyTree] | None:
    """`function(shared, own)` as scalars, or None if it is better left as it is.

    It is meant for a `vmap` over `own`. The arguments here are examples. With
    `has_aux` it gives a pair, whose second part costs nothing if it goes unused.
    """
    sizes = [np.size(x) for x in jax.tree.leaves(own)]
    if (
        jaxprs.debugging()
        or max(sizes) > LARGEST_STATE
        or sum(sizes) > 6 * LARGEST_STATE
    ):
        return None
    jaxpr, constants, shapes = jaxprs.trace(function, shared, own)
    if jaxpr.effects or _traced_size(jaxpr) > _MOST_TRACED:
        return None
    results = (x.aval for each in jaxprs.equations(jaxpr) for x in each.outvars)
    single = any(getattr(x, "dtype", None) == np.float32 for x in results)
    reader = Reader(Graph(regroups=not single))
    variables: list[Any] = list(jaxpr.invars)
    arguments = [
        Whole(reader.graph.source(i >= len(variables) - len(sizes)), x.aval.shape)
        for i, x in enumerate(variables)
    ]
    try:
        with np.errstate(all="ignore"):
            results = reader.run(jaxpr, [*map(reader.given, constants), *arguments])
        outputs = [reader.whole(x) for x in results]
    except TooLarge:
        return None
    if len(reader.graph.needed(outputs)) > _MOST_OPERATIONS:
        return None
    main = len(jax.tree.leaves(shapes[0] if has_aux else shapes))
    kernels = Kernels(reader.graph, outputs[:main], outputs[main:])

    def unrolled(shared: PyTree, own: PyTree) -> PyTree:
        nodes = (argument.node for argument in arguments)
        given = dict(zip(nodes, jax.tree.leaves((shared, own)), strict=True))
        values = map(jnp.asarray, kernels(reader.closure | given))
        return jax.tree.structure(shapes).unflatten(values)

    return unrolled


def _traced_size(jaxpr: Jaxpr) -> int:
    def size(equation: JaxprEqn) -> int:
        inner = sum(map(_traced_size, jaxprs_in_params(equation.params)))
        inner *= min(equation.params.get("length", 1), LONGEST_SCAN)
        return inner + sum(getattr(x.aval, "size", 0) for x in equation.outvars)

    return sum(map(size, jaxpr.eqns))
