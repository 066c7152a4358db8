"""The high-order log-ODE method."""

from typing import ClassVar

import diffrax
import equinox as eqx
from jaxtyping import Array

from .._trees import combine
from ..brownian.areas import Areas
from .brackets import bracket, mean_L_brackets
from .fields import Fields, State
from .polynomial import AbstractPolynomialSolver
from .runge_kutta import flow


class LogODE(AbstractPolynomialSolver):
    """The log-ODE method of Foster, Lyons and Oberhauser (2020), for diffrax.

    For dy = f_0 dt + Σ f_i ∘ dW_i, a step solves over u in [0, 1]

        dz/du = h f_0 + f_W + h [f_H, f_0] + Σ_ij E[L_ij] [f_i, [f_j, f_0]],

    with the brackets by forward-mode derivatives. The mean of L is given W and H,
    and K too if the path has it. The strong order is 1.5 and the weak order 2.

    Attributes:
        inner: The explicit Runge–Kutta method for the ODE, of order 2 or more.
            Below order 4 it lowers the strong order to 1.
        substeps: How many steps of it to take.
        noise: "commutative" covers scalar and additive noise, and diagonal noise
            whose entries depend on their own coordinate; it is checked near the
            start value. "general" takes any noise, adds the estimate of the
            space-space area, and has strong order 0.5.
    """

    inner: diffrax.AbstractERK = eqx.field(default_factory=diffrax.Tsit5, kw_only=True)
    substeps: int = eqx.field(default=1, static=True, kw_only=True)
    driver_degree: ClassVar[int] = 1

    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, State]:
        W, H, K = areas.W, areas.H, areas.K
        # The area H ∧ W + 12 K ∧ H of noise that does not commute joins [f_H, h f_0].
        partner = W if K is None else combine((1, W), (-12, K))
        general = self.noise == "general"
        first = bracket(
            fields.along(H), fields.increment(h, partner if general else None), h
        )
        # The brackets are small enough to be read at one time. That is the middle,
        # since they hold slopes in time, which may be infinite at an end.
        increment, middle = fields.increment(h, W), t + h / 2

        # One value of a small term serves every stage. The term of size h² is small,
        # and so is the other beside the unknown area of noise that does not commute.
        halfway = combine((0.5, increment(t, y)), (1, y))
        frozen = mean_L_brackets(fields, middle, halfway, areas)
        if general:
            frozen = combine((1, frozen), (1, first(middle, halfway)))

        def field(u: Array, z: State) -> State:
            small = frozen if general else combine((1, frozen), (1, first(middle, z)))
            return combine((1, small), (1, increment(t + u * h, z)))

        return flow(field, y, h, self.inner, self.substeps)
