"""The high-order log-ODE method."""

from collections.abc import Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _checks
from .._trees import combine, size
from ..brownian.areas import Areas, SpaceSpaceAreas
from ..brownian.coefficients import Octave, octaves, polynomial_area
from ..brownian.path import BrownianPath, SpaceSpaceLevyArea
from .brackets import bracket, error_from_areas, mean_L_brackets
from .fields import Fields, State, derivative_along, sum_over_noises
from .polynomial import AbstractPolynomialSolver
from .runge_kutta import flow

_MOST_DEGREE = 256  # whose area's error is a thirteenth of the parabola's
_NO_COEFFICIENTS = (
    "degree is for simulate, expectation and convergence, which draw the polynomial. "
    "Leave it out here. In diffeqsolve, give the path levy_area=jp.SpaceSpaceLevyArea."
)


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
            start value. "general" takes any noise, and adds Σ_{i<j} A_ij [f_i, f_j].
            The strong order is then 1 on a path with `SpaceSpaceLevyArea`. Otherwise A
            is estimated, and the order is 0.5.
        degree: In `simulate`, that of the Brownian polynomial whose area estimates A,
            with a mean square error of h² / (8 degree − 4). A power of two wastes no
            normals. It does nothing for commuting noise.
    """

    inner: diffrax.AbstractERK = eqx.field(default_factory=diffrax.Tsit5, kw_only=True)
    substeps: int = eqx.field(default=1, static=True, kw_only=True)
    degree: int = eqx.field(default=2, static=True, kw_only=True)
    driver_degree: ClassVar[int] = 1

    def __check_init__(self) -> None:
        _checks.count("degree", self.degree, minimum=2, maximum=_MOST_DEGREE)

    def draws_K(self, noises: int) -> bool:
        return self.uses_K or self._refines(noises)

    def _parts(self, noises: int) -> Sequence[Octave]:
        return octaves(self.degree) if self._refines(noises) else ()

    def _refines(self, noises: int) -> bool:
        return self.noise == "general" and noises > 1 and self.degree > 2

    def _area(self, areas: Any) -> Float[Array, "m m"] | None:
        """A, if more is known of it than W, H and K tell."""
        if self.noise == "general" and isinstance(areas, SpaceSpaceAreas):
            return areas.A
        if not self._refines(size(areas.W)):
            return None
        if areas.K is None or (self.degree > 3 and isinstance(areas, Areas)):
            raise ValueError(_NO_COEFFICIENTS)
        return polynomial_area(areas, self.degree) if self.degree > 3 else None

    def strong_order(self, terms: Any) -> float:
        paths = jax.tree.leaves(terms, lambda x: isinstance(x, BrownianPath))
        has_A = any(getattr(x, "levy_area", None) is SpaceSpaceLevyArea for x in paths)
        return max(super().strong_order(terms), 1.0 if has_A else 0.5)

    def area_error(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> State:
        if (A := self._area(areas)) is None:
            return super().area_error(fields, t, h, y, areas)
        # The next brackets are as large as the change in A's term along the noise.
        moved = combine((1, fields.noise(t, y, areas.W)), (1, y))
        ends = (_area_brackets(fields, t, x, areas.W, A) for x in (y, moved))
        others = error_from_areas(fields, t, h, y, areas, "commutative")
        return jax.tree.map(lambda a, b, c: abs(a - b) + c, *ends, others)

    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, State]:
        W, H, K, A = areas.W, areas.H, areas.K, self._area(areas)
        # Short of A, its estimate H ∧ W + 12 K ∧ H joins [f_H, h f_0] in one bracket.
        partner = W if K is None else combine((1, W), (-12, K))
        general = self.noise == "general"
        partner = partner if general and A is None else None
        first = bracket(fields.along(H), fields.increment(h, partner), h)
        # The brackets are small enough to be read at one time. That is the middle,
        # since they hold slopes in time, which may be infinite at an end.
        increment, middle = fields.increment(h, W), t + h / 2

        # One value of a small term serves every stage. The term of size h² is small,
        # and so is the other beside the error of noise that does not commute.
        halfway = combine((0.5, increment(t, y)), (1, y))
        frozen = mean_L_brackets(fields, middle, halfway, areas)
        if general:
            frozen = combine((1, frozen), (1, first(middle, halfway)))
        if A is not None:
            area = _area_brackets(fields, middle, halfway, W, A)
            frozen = combine((1, frozen), (1, area))

        def field(u: Array, z: State) -> State:
            small = frozen if general else combine((1, frozen), (1, first(middle, z)))
            return combine((1, small), (1, increment(t + u * h, z)))

        return flow(field, y, h, self.inner, self.substeps)


def _area_brackets(fields: Fields, t: Array, y: State, W: Array, A: Array) -> State:
    """Σ_{i<j} A_ij [f_i, f_j], as Σ_i (Σ_j A_ij f_j)′ f_i: one derivative a noise."""

    def term(unit: Array) -> State:
        row = jnp.sum(A * unit.reshape(-1, 1), axis=0).reshape(W.shape)
        return derivative_along(fields.along(unit), fields.along(row), t, y)

    return sum_over_noises(term, W)
