"""The methods that use the increment W alone: Euler–Maruyama, Milstein, Wong–Zakai."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
from jaxtyping import Array

from .._trees import combine
from ..brownian.areas import Areas
from .amplification import StabilityPolynomial
from .base import AbstractSolver
from .fields import Fields, State, derivative_along
from .runge_kutta import flow


class Euler(AbstractSolver):
    """y + h μ + f_W, where μ is the Itô drift. Its strong order is 0.5."""

    calculus: ClassVar[str] = "ito"
    needs_commuting: ClassVar[bool] = False
    _passes_roots: ClassVar[bool] = True

    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, None]:
        return combine((1, y), (1, fields.increment(h, areas.W)(t, y))), None

    def _stability(self, is_additive: Callable[[], bool]) -> StabilityPolynomial:
        return StabilityPolynomial((1.0,))

    def strong_order(self, terms: Any) -> float:
        return 0.5


class Milstein(AbstractSolver):
    """y + h f_0 + f_W + ½ f_W′f_W, of strong order 1 for commuting noise."""

    @property
    def _mean_calculus(self) -> str:
        return "ito"

    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, None]:
        f_W, first = fields.along(areas.W), fields.increment(h, areas.W)(t, y)
        second = derivative_along(f_W, f_W, t, y)
        return combine((1, first), (0.5, second), (1, y)), None

    def _stability(self, is_additive: Callable[[], bool]) -> StabilityPolynomial:
        return StabilityPolynomial((1.0,))


class Linear(AbstractSolver):
    """The ODE driven by a straight line, of strong order 1 for commuting noise."""

    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, None]:
        field = fields.increment(h, areas.W)
        return flow(lambda u, z: field(t + u * h, z), y, h, diffrax.Tsit5(), 1)[0], None

    def _stability(self, is_additive: Callable[[], bool]) -> StabilityPolynomial:
        return StabilityPolynomial.of(diffrax.Tsit5())
