"""The parabola-ODE method."""

from typing import ClassVar

import diffrax
import equinox as eqx
from jaxtyping import Array

from .._trees import combine
from ..brownian.areas import Areas
from .brackets import bracket_trace
from .fields import Fields, State
from .polynomial import AbstractPolynomialSolver
from .runge_kutta import flow


class ParabolaODE(AbstractPolynomialSolver):
    """The parabola-ODE method of Foster, Lyons and Oberhauser (2020), for diffrax.

    A step drives the equation by the Brownian parabola: over u in [0, 1],

        dz/du = h f_0 + Σ f_i · (W_i + (6 − 12u) H_i).

    It takes no derivatives of the fields and has strong order 1.

    Attributes:
        corrected: Add (h²/30) Σ [f_i, [f_i, f_0]], the mean of what the parabola
            misses. That takes second derivatives and gives strong order 1.5. For
            additive noise σ dW the term is (h²/30) σ² Δf_0.
        inner: The explicit Runge–Kutta method for the ODE, of order 4 or more. The
            corrected method needs order 8 to keep its strong order.
        substeps: How many steps of it to take.
        noise: "commutative" or "general", as for `LogODE`. The parabola carries the
            estimate of the space-space area by itself.
    """

    corrected: bool = eqx.field(default=False, static=True)
    inner: diffrax.AbstractERK = eqx.field(default_factory=diffrax.Dopri8, kw_only=True)
    substeps: int = eqx.field(default=1, static=True, kw_only=True)
    driver_degree: ClassVar[int] = 2

    @property
    def uses_mean_of_L(self) -> bool:
        return self.corrected

    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, State]:
        W, H = areas.W, areas.H

        def field(u: Array, z: State) -> State:
            slope = combine((1, W), (6 - 12 * u, H))
            return fields.increment(h, slope)(t + u * h, z)

        y1, error = flow(field, y, h, self.inner, self.substeps)
        if self.corrected:
            middle = combine((0.5, y), (0.5, y1))
            missed = bracket_trace(fields, t + h / 2, h, middle, W)
            y1 = combine((1, y1), (h / 30, missed))
        return y1, error
