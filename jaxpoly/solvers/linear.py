"""The piecewise linear, or Wong–Zakai, method."""

import diffrax
from jaxtyping import Array

from ..brownian.areas import Areas
from .base import AbstractSolver
from .fields import Fields, State
from .runge_kutta import flow


class Linear(AbstractSolver):
    """The ODE driven by a straight line, of strong order 1 for commuting noise."""

    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, None]:
        field = fields.increment(h, areas.W)
        return flow(lambda u, z: field(t + u * h, z), y, h, diffrax.Tsit5(), 1)[0], None
