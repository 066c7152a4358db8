"""Milstein's method."""

from jaxtyping import Array

from .._trees import combine
from ..brownian.areas import Areas
from .base import AbstractSolver
from .fields import Fields, State, derivative_along


class Milstein(AbstractSolver):
    """y + h f_0 + f_W + ½ f_W′f_W, of strong order 1 for commuting noise."""

    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, None]:
        f_W, first = fields.along(areas.W), fields.increment(h, areas.W)(t, y)
        second = derivative_along(f_W, f_W, t, y)
        return combine((1, first), (0.5, second), (1, y)), None
