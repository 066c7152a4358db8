"""Finding a random draw that every path shares.

A user's function runs on each path with the same key, unless the key itself comes from
the path. All the paths then get the same numbers, and an error bar cannot show it.
"""

import functools
from collections.abc import Callable

import jax
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import PyTree

from .._warnings import warn_of
from . import jaxprs
from .staging import Program, Staged

_SHARED = (
    "{} draws from jax.random with one key for all the paths, so every path gets the "
    "same numbers and the error bars leave out their variance. For jumps use "
    "jaxpoly.JumpDiffusion, whose `z` is each path's own; otherwise make the numbers "
    "part of the state, or give them as PerPath. If they are meant to be shared, draw "
    "them outside the function."
)


def warn_of_shared_draws(
    what: str, staged: PyTree, use: Callable, path: PyTree
) -> None:
    """`use(path)` runs the `staged` functions on all that differs from path to path."""
    nodes = jax.tree.leaves(staged, is_leaf=lambda x: isinstance(x, Staged))
    if any(isinstance(x, Staged) and _draws(x.program) for x in nodes):
        jaxpr, constants, _ = jaxprs.trace(use, path)
        shared = []
        _varying(jaxpr, [False] * len(constants) + [True] * len(jaxpr.invars), shared)
        warn_of([_SHARED.format(what)] if shared else [])


@functools.lru_cache(maxsize=256)
def _draws(program: Program) -> bool:
    return any(map(_holds_a_draw, program.jaxpr.eqns))


def _holds_a_draw(equation: JaxprEqn) -> bool:
    inner = (x for body in jaxprs.bodies(equation) for x in body.jaxpr.eqns)
    draws = equation.primitive.name in ("random_bits", "random_gamma")
    return draws or any(map(_holds_a_draw, inner))


def _varying(jaxpr: Jaxpr, inputs: list[bool], shared: list[JaxprEqn]) -> list[bool]:
    """Which outputs differ between paths. Draws with keys that do not are `shared`."""

    def rule(equation: JaxprEqn, varies: list[bool]) -> list[bool]:
        if called := jaxprs.callee(equation):
            return _varying(
                called.jaxpr, [False] * len(called.constants) + varies, shared
            )
        pairs = zip(equation.invars, varies, strict=True)
        keys = [own for x, own in pairs if jaxprs.is_kind(x, jax.dtypes.prng_key)]
        if _holds_a_draw(equation) and not any(keys or varies):
            shared.append(equation)
        return [any(varies)] * len(equation.outvars)

    return jaxprs.interpret(jaxpr, inputs, rule, lambda _: False)
