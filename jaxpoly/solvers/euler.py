"""The Euler–Maruyama method."""

from typing import Any, ClassVar

from jaxtyping import Array

from .._trees import combine
from ..brownian.areas import Areas
from .base import AbstractSolver
from .fields import Fields, State


class Euler(AbstractSolver):
    """y + h μ + f_W, where μ is the Itô drift. Its strong order is 0.5."""

    calculus: ClassVar[str] = "ito"
    needs_commuting: ClassVar[bool] = False

    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, None]:
        return combine((1, y), (1, fields.increment(h, areas.W)(t, y))), None

    def strong_order(self, terms: Any) -> float:
        return 0.5
