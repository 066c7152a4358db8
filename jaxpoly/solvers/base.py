"""What the diffrax solvers share: terms, time reversal, errors and dense output."""

import abc
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks
from .._trees import combine, size
from ..brownian.areas import space_space_time_variance
from . import terms as sde_terms
from .fields import (
    NOISE_KINDS,
    NOT_COMMUTATIVE,
    Fields,
    Noise,
    State,
    bracket,
    commutes,
    double_bracket,
    secant,
    sum_over_noises,
)

Driver = tuple[Noise, Noise, Noise | None]  # W, H and K


class _CheckedByUnpacking(type(diffrax.AbstractTerm)):
    def __instancecheck__(cls, instance: Any) -> bool:
        return bool(sde_terms.unpack(instance))


class _DriftAndDiffusion(diffrax.AbstractTerm, metaclass=_CheckedByUnpacking):
    """Hooks into diffrax's check of the terms, to show the right call on failure."""


class AbstractPolynomialSolver(
    diffrax.AbstractAdaptiveSolver, diffrax.AbstractStratonovichSolver
):
    """A solver that turns each step's Brownian polynomial into an ODE."""

    term_structure: ClassVar = _DriftAndDiffusion
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation

    inner: eqx.AbstractVar[diffrax.AbstractERK]
    substeps: eqx.AbstractVar[int]
    noise: eqx.AbstractVar[str]
    _driver_degree: eqx.AbstractClassVar[int]

    def __check_init__(self) -> None:
        _checks.count("substeps", self.substeps)
        _checks.choice("noise", self.noise, NOISE_KINDS)
        if not isinstance(self.inner, diffrax.AbstractERK) or self._exact_powers < 2:
            raise ValueError(
                "inner must be an explicit Runge–Kutta solver of order "
                f"{2 * self._driver_degree} or more, such as diffrax.Tsit5(), or the "
                f"method does not converge; got {self.inner!r}"
            )

    @property
    def _exact_powers(self) -> int:
        """The highest power of the driving polynomial that `inner` integrates exactly.

        Convergence needs the square, and order 1.5 the fourth power.
        """
        return (self.inner.order(None) or 0) // self._driver_degree

    @abc.abstractmethod
    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Driver
    ) -> tuple[State, State]:
        """The next state, and the inner solver's estimate of its own error."""

    @property
    def _uses_mean_of_L(self) -> bool:
        return True

    def order(self, terms: Any) -> int | None:
        return self.inner.order(terms)

    def strong_order(self, terms: Any) -> float:
        if self.noise == "general":
            return 0.5
        return 1.5 if self._uses_mean_of_L and self._exact_powers >= 4 else 1.0

    def error_order(self, terms: Any) -> float:
        return self.strong_order(terms) + 0.5

    def func(self, terms: Any, t0: Any, y0: State, args: Any) -> Any:
        return tuple(term.vf(t0, y0, args) for term in sde_terms.unpack(terms))

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> Array:
        """Check the noise. The state is a zero that makes each step wait for that."""
        t0, t1 = jnp.asarray(t0), jnp.asarray(t1)
        fields, (W, _, _) = _read(terms, t0, t1, args)
        zero = jnp.zeros_like(t0)
        if self.noise == "general" or size(W) == 1:
            return zero
        y0 = jax.tree.map(jnp.asarray, y0)
        return eqx.error_if(zero, ~commutes(fields, W, t0, t1, y0), NOT_COMMUTATIVE)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: State,
        args: Any,
        solver_state: Array,
        made_jump: Any,
    ) -> tuple[State, State, dict[str, State], Array, diffrax.RESULTS]:
        t0, t1, y0 = jax.tree.map(jnp.asarray, (t0, t1, y0))
        fields, areas = _read(terms, t0, t1, args)
        W, H, _ = areas
        h = t1 - t0 + jax.lax.stop_gradient(solver_state)
        y1, inner_error = self.advance(fields, t0, h, y0, areas)
        error = jax.tree.map(
            lambda inner, outer: abs(inner) + outer,
            inner_error,
            jax.lax.stop_gradient(self._area_error(fields, t0, h, y0, W, H)),
        )
        # A cubic with the parabola-driven ODE's slopes at both ends.
        k0 = fields.increment(h, combine((1, W), (6, H)))(t0, y0)
        k1 = fields.increment(h, combine((1, W), (-6, H)))(t1, y1)
        dense_info = {"y0": y0, "y1": y1, "k0": k0, "k1": k1}
        return y1, error, dense_info, solver_state, diffrax.RESULTS.successful

    def _area_error(
        self, fields: Fields, t: Array, h: Array, y: State, W: Noise, H: Noise
    ) -> State:
        """The root mean square, given W and H, of the error from the unknown areas.

        Differences stand in for derivatives: an estimate needs no more, and the
        plain parabola must take none.
        """

        def variance(W: Array, H: Array) -> Array:  # of L / h², or its mean square
            root = jnp.sqrt(jnp.where(h > 0, h, 1)).astype(W.dtype)
            bias = 0 if self._uses_mean_of_L else 1 / 30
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


def _read(terms: Any, t0: Array, t1: Array, args: Any) -> tuple[Fields, Driver]:
    """The fields and the path's areas, in the solver's time, which always rises.

    The path is queried in true time and reversed here, to (−W, H, −K), since the
    signs that diffrax gives to reversed areas differ between its versions.
    """
    drift, diffusion = sde_terms.unpack(terms)
    sign = jnp.sign(drift.contr(jnp.zeros_like(t0), jnp.ones_like(t0))).astype(t0.dtype)
    span = jnp.where(sign > 0, t0, -t1), jnp.where(sign > 0, t1, -t0)
    try:
        areas = sde_terms.control(terms).evaluate(*span, use_levy=True)
    except TypeError as error:
        if "use_levy" not in str(error):
            raise
        areas = None
    if not isinstance(areas, diffrax.AbstractSpaceTimeLevyArea):
        raise ValueError(
            "The solver needs a Brownian path with the space-time area H: use "
            "jp.BrownianPath(t0, t1, steps, shape, key), or give diffrax's path "
            "levy_area=diffrax.SpaceTimeLevyArea"
        )
    K = getattr(areas, "K", None)
    fields = sde_terms.real_fields(drift.vf, diffusion.vf, args)
    return (
        Fields(lambda t, y: combine((sign, fields.drift(t, y))), fields.noise),
        (combine((sign, areas.W)), areas.H, combine((sign, K))),
    )
