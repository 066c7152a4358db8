"""What the solvers share that turn each step's Brownian polynomial into an ODE."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import Array

from .. import _checks
from ..brownian.areas import Areas
from .amplification import StabilityPolynomial
from .base import AbstractSolver
from .brackets import error_from_areas
from .fields import Fields, State


class AbstractPolynomialSolver(AbstractSolver, diffrax.AbstractAdaptiveSolver):
    """Its orders follow from those of an inner Runge–Kutta method."""

    inner: eqx.AbstractVar[diffrax.AbstractERK]
    substeps: eqx.AbstractVar[int]
    driver_degree: eqx.AbstractClassVar[int]

    def __check_init__(self) -> None:
        _checks.count("substeps", self.substeps)
        if not isinstance(self.inner, diffrax.AbstractERK) or self._exact_powers < 2:
            raise ValueError(
                "inner must be an explicit Runge–Kutta solver of order "
                f"{2 * self.driver_degree} or more, such as diffrax.Tsit5(), or the "
                f"method does not converge; got {self.inner!r}"
            )

    @property
    def _exact_powers(self) -> int:
        """The highest power of the driving polynomial that `inner` integrates exactly.

        Convergence needs the square, and order 1.5 the fourth power.
        """
        return (self.inner.order(None) or 0) // self.driver_degree

    @property
    def uses_mean_of_L(self) -> bool:
        return True

    def _stability(self, is_additive: Callable[[], bool]) -> StabilityPolynomial:
        return StabilityPolynomial.of(self.inner, self.substeps)

    def order(self, terms: Any) -> int | None:
        return self.inner.order(terms)

    def strong_order(self, terms: Any) -> float:
        if self.noise == "general":
            return 0.5
        return 1.5 if self.uses_mean_of_L and self._exact_powers >= 4 else 1.0

    def error_order(self, terms: Any) -> float:
        return self.strong_order(terms) + 0.5

    def area_error(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> State:
        bias = 0 if self.uses_mean_of_L else 1 / 30
        return error_from_areas(fields, t, h, y, areas, self.noise, bias)
