"""From what a user gives as `method=` to a solver, and to its step."""

import dataclasses
import pkgutil
from typing import TYPE_CHECKING, TypeAlias

from .. import _checks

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
    "stabilised": "stabilised:Stabilised",
}
METHODS = tuple(_CLASSES)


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
