"""What every solver shares: diffrax's terms, time reversal and dense output."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks
from .._compiler import (
    exact_before_jumps,
    rounds_before_jump,
    scalarise,
    stage,
    warn_if_differentiated,
    with_stand_ins,
)
from .._trees import combine, size
from .._warnings import warn_of
from ..brownian.areas import Areas
from ..brownian.parts import AbstractPart
from .amplification import StabilityPolynomial
from .clamping import clamped_to_step
from .commuting import NOISE_KINDS, NOT_COMMUTATIVE, commutes
from .fields import CALCULI, Fields, State, advanced
from .rough import RoughFields
from .terms import as_written, is_adjoint, read, without_warnings

_BACKSOLVE = (
    "The fields put the state through `{}`, and BacksolveAdjoint's derivatives miss "
    "the jump that this can make in the drift. Use diffrax's default adjoint."
)


class AbstractSolver(diffrax.AbstractStratonovichSolver):
    """A method for `simulate` and for diffrax. A subclass defines `advance`.

    Attributes:
        noise: "commutative", which is checked near the start value, or "general".
        calculus: The form in which `advance` gets the fields: "stratonovich" or "ito".
        needs_commuting: False for a method that converges alike on any noise.
        uses_K: Whether `simulate` should draw the area K for it.
    """

    term_structure: ClassVar = diffrax.MultiTerm[
        tuple[diffrax.ODETerm, diffrax.ControlTerm]
    ]
    term_compatible_contr_kwargs = ({}, {})
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation

    calculus: ClassVar[str] = "stratonovich"
    needs_commuting: ClassVar[bool] = True
    uses_K: ClassVar[bool] = False
    _passes_roots: ClassVar[bool] = False  # whether √max(y, 0) can be stepped at y < 0
    noise: str = eqx.field(default="commutative", static=True, kw_only=True)

    def __check_init__(self) -> None:
        _checks.choice("noise", self.noise, NOISE_KINDS)
        _checks.choice("calculus", self.calculus, CALCULI)

    @abc.abstractmethod
    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, State | None]:
        """One path's state at t + h, and an estimate of its error or None.

        `fields` has the `.drift(t, y)` of the method's `calculus`, and
        `.noise(t, y, w)`, which is the diffusion times w. `areas` has the step's `.W`
        and `.H`, and `.K` or None.
        """

    @property
    def _mean_calculus(self) -> str:
        """The calculus in which a step's mean holds no slope of the diffusion."""
        return self.calculus

    def _stability(self, is_additive: Callable[[], bool]) -> StabilityPolynomial | None:
        """Its stability function, if declared. That spares compiling a trial step."""
        return None

    def strong_order(self, terms: Any) -> float:
        return 0.5 if self.noise == "general" else 1.0

    def draws_K(self, noises: int) -> bool:
        """Whether `simulate` should draw K, given how many noises there are."""
        return self.uses_K

    def _parts(self, noises: int) -> Sequence[AbstractPart]:
        """What else `simulate` should draw."""
        return ()

    def area_error(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> State | None:
        """What adaptive steps should add to the error that `advance` estimates."""
        return None

    def func(self, terms: Any, t0: Any, y0: State, args: Any) -> Any:
        return without_warnings(terms).vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> Array:
        """Check the noise. The state is a zero that makes each step wait for that."""
        t0, t1, y0 = jax.tree.map(jnp.asarray, (t0, t1, y0))
        fields, areas = read(terms, t0, t1, args)
        zero = jnp.zeros_like(t0)
        checked = self.needs_commuting and self.noise != "general"
        if not checked or size(areas.W) == 1 or is_adjoint(terms):
            return zero
        return eqx.error_if(zero, ~commutes(fields, t0, t1, y0), NOT_COMMUTATIVE)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: State,
        args: Any,
        solver_state: Array,
        made_jump: Any,
    ) -> tuple[State, State | None, dict[str, State], Array, diffrax.RESULTS]:
        t0, t1, y0 = jax.tree.map(jnp.asarray, (t0, t1, y0))
        fields, areas = read(terms, t0, t1, args)
        h = t1 - t0 + jax.lax.stop_gradient(solver_state)
        if rounds_before_jump(fields.values, t0, y0):
            fields = fields.map(exact_before_jumps)
        fields = clamped_to_step(fields.factored(t0, y0), t0, h, y0)

        def advance(fields: Fields, times: tuple[Array, Array], own: tuple) -> tuple:
            fields, driver = fields.to(self.calculus), type(areas)(times[1], *own[1:])
            return advanced(self, fields, *times, own[0], driver)

        times, own = (t0, h), (y0, *areas[1:])
        quick = scalarise(functools.partial(advance, fields), times, own, has_aux=True)
        quick = quick or functools.partial(advance, fields.map(with_stand_ins))
        y1, error = quick(times, own)
        if written := as_written(terms, t0, args, fields.like):
            y1 = self._mended(*written, t0, y0, y1, areas, is_adjoint(terms))
        if (more := self.area_error(fields, t0, h, y0, areas)) is not None:
            more = jax.lax.stop_gradient(more)
            error = jax.tree.map(lambda inner, outer: abs(inner) + outer, error, more)
        dense_info = {"y0": y0, "y1": y1}
        if self.interpolation_cls is not diffrax.LocalLinearInterpolation:
            # A cubic with the parabola-driven ODE's slopes at both ends.
            k0 = fields.increment(h, combine((1, areas.W), (6, areas.H)))(t0, y0)
            k1 = fields.increment(h, combine((1, areas.W), (-6, areas.H)))(t1, y1)
            dense_info |= {"k0": k0, "k1": k1}
        return y1, error, dense_info, solver_state, diffrax.RESULTS.successful

    def _mended(
        self,
        fields: Fields,
        sign: Array,
        t: Array,
        y0: State,
        y1: State,
        areas: Areas,
        adjoint: bool,
    ) -> State:
        """`y1`, with derivatives that count the fields' kinks and jumps, or warn."""
        y = y0[0] if adjoint else y0  # that equation is only solved for a derivative
        if not (rough := RoughFields.of(fields, t, y, self._mean_calculus)):
            return y1
        limits = list(rough.limits(fields, t, y))
        if adjoint:
            warn_of(sentence for order, sentence in limits if order == 1)
            warn_of(map(_BACKSOLVE.format, rough.first_order(fields)))
            return y1
        drift, noise = stage(fields.drift, t, y), stage(fields.noise, t, y, areas.W)
        fields = Fields(drift, noise, fields.like, fields.calculus)
        return warn_if_differentiated(
            rough.mended(fields, t, y, y1, areas, sign), limits
        )
