"""From what a user gives as `method=` to a solver, and to its step."""

import dataclasses
import pkgutil
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks
from ..brownian.areas import Areas
from .fields import Fields, State

if TYPE_CHECKING:
    import diffrax

    from .base import AbstractSolver

Method: TypeAlias = "str | diffrax.AbstractSolver"

# Each is imported on first use, since diffrax is slow to import and a model's closed
# form has no need of it.
_CLASSES = {
    "log_ode": "log_ode:LogODE",
    "splitting": "splitting:Splitting",
    "parabola_ode": "parabola_ode:ParabolaODE",
    "linear": "classical:Linear",
    "milstein": "classical:Milstein",
    "euler": "classical:Euler",
}
METHODS = tuple(_CLASSES)


def advanced(
    solver: Any, fields: Fields, t: Array, h: Array, y: State, areas: Areas
) -> tuple[State, State | None]:
    """`solver.advance`, with an error if what it returns is not a step's result."""
    result = solver.advance(fields, t, h, y, areas)
    is_pair = type(result) is tuple and len(result) == 2
    if not is_pair or jax.tree.map(jnp.shape, result[0]) != jax.tree.map(jnp.shape, y):
        wanted, got = map(eqx.tree_pformat, (y, result))
        raise TypeError(
            f"{type(solver).__name__}.advance must return (the next state, its error "
            f"or None), for a state {wanted}; got {got}"
        )
    return result


def solver_for(method: Method, noise: str) -> "AbstractSolver":
    """The solver, set for general noise if that is what the model has."""
    if isinstance(method, str):
        _checks.choice("method", method, METHODS)
        return pkgutil.resolve_name(f"{__package__}.{_CLASSES[method]}")(noise=noise)
    import diffrax

    from .base import AbstractSolver
    from .borrowed import Borrowed

    if not isinstance(method, diffrax.AbstractSolver):
        raise TypeError(
            f"method must be one of {', '.join(map(repr, METHODS))}, or a solver such "
            f"as jaxpoly.LogODE() or diffrax.Heun(), got {method!r}"
        )
    if not isinstance(method, AbstractSolver):
        return Borrowed(method, noise=noise)
    if noise == "general" != method.noise:
        return dataclasses.replace(method, noise=noise)
    return method
