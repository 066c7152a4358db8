"""What the solvers share that turn each step's Brownian polynomial into an ODE."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks
from .._trees import combine
from ..brownian.areas import Areas, space_space_time_variance
from .base import AbstractSolver
from .fields import (
    Fields,
    Noise,
    State,
    bracket,
    double_bracket,
    secant,
    sum_over_noises,
)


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
        """The root mean square, given W and H, of the error from the unknown areas.

        Differences stand in for derivatives: an estimate needs no more, and the
        plain parabola must take none.
        """
        W, H = areas.W, areas.H

        def variance(W: Array, H: Array) -> Array:  # of L / h², or its mean square
            root = jnp.sqrt(jnp.where(h > 0, h, 1)).astype(W.dtype)
            bias = 0 if self.uses_mean_of_L else 1 / 30
            return space_space_time_variance(1.0, W / root, H / root) + bias**2

        def squared(unit: Noise) -> State:
            w = combine((jnp.sqrt(h), unit))
            scaled = jax.tree.map(lambda w, *x: w * variance(*x) ** 0.5, w, W, H)
            error = double_bracket(fields, scaled, w, h, secant)(t, y)
            total = jax.tree.map(jnp.square, error)
            if self.noise == "general":
                total = combine((1, total), (1, _unknown_area(fields, t, h, y, w)))
            return total

        return jax.tree.map(jnp.sqrt, sum_over_noises(squared, W))


def _unknown_area(fields: Fields, t: Array, h: Array, y: State, v: Noise) -> State:
    """One noise's share of the variance from the space-space area, h²/12 a pair."""

    def squared(unit: Noise) -> State:
        f_w = fields.along(combine((jnp.sqrt(h), unit)))
        error = bracket(fields.along(v), f_w, jvp=secant)(t, y)
        return jax.tree.map(lambda x: x**2 / 24, error)

    return sum_over_noises(squared, v)
