"""One of diffrax's own SDE solvers, as a method for `simulate`."""

import dataclasses
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..brownian.areas import Areas
from .base import AbstractSolver
from .fields import Fields, State

_MARKED = diffrax.AbstractItoSolver, diffrax.AbstractStratonovichSolver
# These need their memory of earlier steps, the noise within a step, or special terms.
_UNSUITED = (
    diffrax.ReversibleHeun,
    diffrax.AbstractWrappedSolver,
    diffrax.AbstractFosterLangevinSRK,
)


class Borrowed(AbstractSolver):
    """A step of `solver`, on the equation in its calculus and on the step's areas."""

    solver: diffrax.AbstractSolver
    needs_commuting: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not isinstance(self.solver, _MARKED) or isinstance(self.solver, _UNSUITED):
            raise ValueError(
                f"{type(self.solver).__name__} cannot be a method: it must be a "
                "one-step solver for any Itô or Stratonovich SDE, such as "
                "diffrax.Heun(), ShARK(), SlowRK() or SPaRK()"
            )

    @property
    def calculus(self) -> str:
        is_ito = isinstance(self.solver, diffrax.AbstractItoSolver)
        return "ito" if is_ito else "stratonovich"

    @property
    def _mean_calculus(self) -> str:
        is_milstein = isinstance(self.solver, diffrax.StratonovichMilstein)
        return "ito" if is_milstein else self.calculus

    @property
    def uses_K(self) -> bool:
        needed = getattr(self.solver, "minimal_levy_area", None)
        return needed is diffrax.AbstractSpaceTimeTimeLevyArea

    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, None]:
        x, to_state = ravel_pytree(y)
        _, to_noise = ravel_pytree(areas.W)

        # The solver's clock starts at zero, so that it finds h without rounding.
        def drift(s: Any, x: Array, args: None) -> Array:
            return ravel_pytree(fields.drift(t + s, to_state(x)))[0]

        def noise(s: Array, x: Array, w: Array) -> Array:
            return ravel_pytree(fields.noise(t + s, to_state(x), to_noise(w)))[0]

        flat = (ravel_pytree(each)[0] for each in areas[1:4] if each is not None)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), _Diffusion(noise, (*flat,)))
        solver, arguments = _in_both_modes(self.solver), (terms, 0 * h, h, x, None)
        x = solver.step(*arguments, solver.init(*arguments), False)[0]
        return to_state(x), None


def _in_both_modes(solver: Any) -> diffrax.AbstractSolver:
    """The solver with a loop over its stages that any derivative can pass."""
    if isinstance(solver, diffrax.AbstractSRK):
        return dataclasses.replace(solver, scan_kind="lax")
    if isinstance(solver, diffrax.AbstractRungeKutta):
        return dataclasses.replace(solver, scan_kind="bounded")
    return solver


class _Diffusion(diffrax.AbstractTerm):
    """`noise(t, x, w)` over one step, whose W, H and perhaps K are `areas`."""

    noise: Any
    areas: tuple[Array, ...]

    def vf(self, t: Any, y: Array, args: None) -> Array:
        units = jnp.eye(self.areas[0].size, dtype=y.dtype)
        return jax.vmap(lambda w: self.noise(t, y, w), out_axes=1)(units)

    def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
        if not options.get("use_levy"):
            return self.areas[0]
        kinds = {2: diffrax.SpaceTimeLevyArea, 3: diffrax.SpaceTimeTimeLevyArea}
        return kinds[len(self.areas)](t1 - t0, *self.areas)

    def prod(self, vf: Array, control: Array) -> Array:
        return jnp.sum(vf * control[None], axis=1)

    def vf_prod(self, t: Any, y: Array, args: None, control: Array) -> Array:
        return self.noise(t, y, control)
