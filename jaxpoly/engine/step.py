"""A model and a method, joined into one path's step."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from .. import _checks, _trees
from .._compiler import is_library_code, stage
from ..brownian.areas import Areas
from ..models.base import AbstractModel, Rule
from ..solvers.commuting import NOT_COMMUTATIVE, commutes
from ..solvers.fields import Fields, State
from ..solvers.methods import Method, advanced, solver_for
from ..solvers.pieces import depends_on_time, margin, on_piece
from .times import Times


class Scheme(eqx.Module):
    """All that the loop knows of a model and a method. It is safe to pass to `jit`.

    Attributes:
        like: The shape and dtype of W.
        advance: Maps (t, h, y, areas) to the next state.
        numbers: How many are in the state.
        closed: Whether that is the model's own formula.
        integral: Maps (h, y0, y1, areas) to ∫ y dt, if the model has that formula too.
        calculus: The form whose drift it steps with.
        uses_K: Whether it wants the area K.
        needs_commuting: Whether it is wrong unless the noises commute.
    """

    _equation: AbstractModel | Fields
    advance: Rule
    integral: Callable[..., State] | None
    like: jax.ShapeDtypeStruct = eqx.field(static=True)
    numbers: int = eqx.field(static=True)
    closed: bool = eqx.field(static=True)
    calculus: str = eqx.field(static=True)
    uses_K: bool = eqx.field(static=True)
    needs_commuting: bool = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractModel,
        method: "Method | None",
        t0: Array,
        y0: State,
        has_K: bool = True,
    ) -> None:
        method = model.default_method if method is None else method
        self.like = w = jax.ShapeDtypeStruct(tuple(model.noise_shape), t0.dtype)
        self.numbers = _trees.size(y0)
        self._equation = model if is_library_code(model) else _staged(model, t0, y0, w)
        rule = model.closed_form(method) if isinstance(method, str) else None
        self.closed, self.uses_K, self.needs_commuting = rule is not None, False, False
        self.calculus = model.calculus
        if rule is None:
            solver = solver_for(method, model.noise)
            rule = Partial(_by_solver, solver, self.fields, t0)
            self.calculus, noises = solver.calculus, math.prod(w.shape)
            self.uses_K = has_K and solver.draws_K(noises)
            self.needs_commuting = (
                solver.needs_commuting and solver.noise != "general" and noises > 1
            )
        self.advance = stage(_trees.as_pytree(rule), t0, t0, y0, self.areas(t0))
        integral = model.closed_integral(str(method)) if self.closed else None
        self.integral = integral and stage(
            _trees.as_pytree(integral), t0, y0, y0, self.areas(t0)
        )

    @property
    def fields(self) -> Fields:
        """The equation, in the calculus that it was written in."""
        equation = self._equation
        if isinstance(equation, AbstractModel):
            return equation.fields(equation.calculus)
        return equation

    def areas(self, h: Array) -> Areas:
        """The shapes of what drives a step."""
        w = self.like
        return Areas(h, w, w, w if self.uses_K else None)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.like.shape

    def checked_start(self, y0: State, one: State, times: Times) -> State:
        """`y0`, if the noise is of the kind that the method needs near the state `one`.

        Otherwise it is an error, or NaN if that cannot be known yet.
        """
        if not self.needs_commuting:
            return y0
        with jax.ensure_compile_time_eval():  # so that it can raise inside a `jit` too
            fine = _commutes(self.fields, times.t0, times.span, one)
        if _checks.is_traced(fine):
            return _trees.nan_unless(fine, y0)
        if not fine:
            raise ValueError(NOT_COMMUTATIVE)
        return y0

    def is_timed(self, t: Array, y: State) -> bool:
        """Whether the fields depend on time."""
        return depends_on_time(self.fields, t, y)

    def has_failed(self, t: Array, elapsed: Array, y: State) -> Bool[Array, ""]:
        """Whether a path that ends at `y` has overflowed or left the fields' domain."""
        t = t - margin(t - elapsed, elapsed)  # they may be singular at the very end
        fields = self.fields.factored(t, y)
        values = y, fields.drift(t, y), fields.noise(t, y, fields.ones(y))
        finite = (jnp.isfinite(x).all() for x in jax.tree.leaves(values))
        return ~functools.reduce(jnp.logical_and, finite)


def _staged(model: AbstractModel, t: Array, y: State, w: Any) -> Fields:
    fields = model.fields(model.calculus)
    drift, noise = stage(fields.drift, t, y), stage(fields.noise, t, y, w)
    twin = fields.twin and stage(fields.twin, t, y)
    return Fields(drift, noise, w, fields.calculus, twin)


def step_fields(
    fields: Fields,
    t0: Array,
    t: Array,
    h: Array,
    y: State,
    calculus: str = "stratonovich",
) -> Fields:
    """The fields as one step of a solve from `t0` sees them."""
    return on_piece(fields.factored(t, y), t, h, y, t0).to(calculus)


def _by_solver(
    solver: Any, fields: Fields, t0: Array, t: Array, h: Array, y: State, areas: Areas
) -> State:
    fields = step_fields(fields, t0, t, h, y, solver.calculus)
    return advanced(solver, fields, t, h, y, areas)[0]


@eqx.filter_jit
def _commutes(fields: Fields, t0: Array, span: Array, y0: State) -> Array:
    return commutes(*jax.lax.stop_gradient((fields, t0, t0 + span, y0)))
