"""Disarming a user's checks and prints, for points where the paths may never go."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn
from jax.tree_util import Partial
from jaxtyping import PyTree

from . import jaxprs

ERROR_IF = "branched_error_if_impl"  # Equinox's name for the call


def without_checks(function: Callable) -> Callable:
    """The same function, less its prints and `equinox.error_if`s."""
    return Partial(_without_checks, function)


def _without_checks(function: Callable, *args: PyTree) -> PyTree:
    return jaxprs.replayed(function, functools.partial(_disarmed, False, False))(*args)


def at_probes(function: Callable[[PyTree], PyTree], probes: PyTree) -> PyTree:
    """`jax.vmap(function)(probes)`, in which a value that fails a check becomes NaN."""
    with jax.debug_nans(False):
        if jaxprs.debugging():
            return lax.map(function, probes)
        function = jax.jit(function)  # so that it is traced once
        jaxpr, _, _ = jaxprs.trace(function, jax.tree.map(lambda x: x[0], probes))
        if not _calls_host(jaxpr):
            return jax.vmap(function)(probes)
        # One at a time, since under `vmap` a guard fails for all if it does for any.
        rule = functools.partial(_disarmed, True, True)
        return lax.map(jaxprs.replayed(function, rule), probes)


def _calls_host(jaxpr: Jaxpr) -> bool:
    names = (each.primitive.name for each in jaxprs.equations(jaxpr))
    return any(x.endswith("_callback") or x in ("debug_print", "check") for x in names)


def _disarmed(spoils: bool, opens: bool, equation: JaxprEqn, operands: list) -> list:
    """An equation's results, with no call to the host.

    Args:
        spoils: Whether a branch that would call it gives NaN, or is never taken.
        opens: Whether to go into branches and custom rules, as is safe in a check.
    """
    name, bodies = equation.primitive.name, jaxprs.bodies(equation)
    opens = opens or equation.params.get("name") == ERROR_IF

    def run(body: jaxprs.Body, *operands: Any) -> list:
        rule = functools.partial(_disarmed, spoils, opens)
        return jaxprs.interpret(body.jaxpr, [*body.constants, *operands], rule)

    def spoilt(*_: Any) -> list:
        return [
            jnp.full_like(x, np.nan if jnp.issubdtype(x.dtype, jnp.inexact) else 0)
            for x in jaxprs.avals(equation.outvars)
        ]

    if not equation.outvars:
        return []
    guarded = [_calls_host(body.jaxpr) for body in bodies]
    if any(guarded) and (name == "jit" or (opens and name == "custom_jvp_call")):
        return run(bodies[0], *operands)
    if not (any(guarded) and opens and name == "cond"):
        return jaxprs.apply(equation, operands)
    if not spoils:
        return run(bodies[0], *operands[1:])  # the branch in which all is well
    branches = [
        spoilt if fails else functools.partial(run, body)
        for body, fails in zip(bodies, guarded, strict=True)
    ]
    return lax.switch(operands[0], branches, *operands[1:])
