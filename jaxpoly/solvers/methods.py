"""From what a user gives as `method=` to a solver."""

import dataclasses
from typing import TYPE_CHECKING, TypeAlias

from .. import _checks, solvers

if TYPE_CHECKING:
    import diffrax

    from .base import AbstractSolver

Method: TypeAlias = "str | diffrax.AbstractSolver"

_CLASSES = {
    "log_ode": "LogODE",
    "splitting": "Splitting",
    "parabola_ode": "ParabolaODE",
    "linear": "Linear",
    "milstein": "Milstein",
    "euler": "Euler",
}
METHODS = tuple(_CLASSES)


def solver_for(method: Method, noise: str) -> "AbstractSolver":
    """The solver, set for general noise if that is what the model has."""
    if isinstance(method, str):
        _checks.choice("method", method, METHODS)
        return getattr(solvers, _CLASSES[method])(noise=noise)
    import diffrax  # slow to import, and closed forms never come here

    if not isinstance(method, diffrax.AbstractSolver):
        raise TypeError(
            f"method must be one of {', '.join(map(repr, METHODS))}, or a solver such "
            f"as jaxpoly.LogODE() or diffrax.Heun(), got {method!r}"
        )
    if not isinstance(method, solvers.AbstractSolver):
        return solvers.Borrowed(method, noise=noise)
    if noise == "general" != method.noise:
        return dataclasses.replace(method, noise=noise)
    return method
