"""A numerical scheme: a model and a method, joined into the map that moves a state.

The user's functions are traced here, once for each call. What runs in the loop is a
replay of that trace.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from .. import _trees
from .._compiler import LARGEST_STATE, is_library_code, stage, with_flat_roots
from ..brownian.areas import Areas
from ..brownian.parts import AbstractPart
from ..models.base import AbstractModel, Rule, noise_shape_for
from ..models.noises import is_diagonal
from ..models.sde import SDE
from ..solvers.amplification import Amplification
from ..solvers.clamping import clamped_to_step, margin
from ..solvers.default import method_for
from ..solvers.fields import Fields, State, advanced
from ..solvers.methods import Method, solver_for
from ..solvers.rough import RoughFields
from .noise import noise_like


class Scheme(eqx.Module):
    """All that the loop knows of a model and a method. It is safe to pass to `jit`.

    Attributes:
        like: The shape and dtype of W.
        advance: Maps (t, h, y, areas) to the next state.
        amplification: The method's stability function, if a solver steps the fields.
        rough: Where a user's fields have kinks or jumps, if a solver steps them.
        method: The name of the method, or of its class.
        numbers: How many are in the state.
        closed: Whether that is the model's own formula.
        integral: Maps (h, y0, y1, areas) to ∫ y dt, if the model has that formula too.
        calculus: The form whose drift it steps with.
        parts: The optional parts of the noise that it wants.
        needs_commuting: Whether it is wrong unless the noises commute.
        pathwise: Whether derivatives should leave out the terms of jumps and kinks.
    """

    _equation: AbstractModel | Fields
    advance: Rule
    integral: Callable[..., State] | None
    amplification: Amplification | None
    rough: RoughFields | None
    like: jax.ShapeDtypeStruct = eqx.field(static=True)
    method: str = eqx.field(static=True)
    numbers: int = eqx.field(static=True)
    closed: bool = eqx.field(static=True)
    calculus: str = eqx.field(static=True)
    parts: frozenset[AbstractPart | str] = eqx.field(static=True)
    needs_commuting: bool = eqx.field(static=True)
    pathwise: bool = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractModel,
        method: "Method | None",
        t0: Array,
        y0: State,
        has_K: bool = True,
        pathwise: bool = False,
    ) -> None:
        self.like = w = jax.ShapeDtypeStruct(noise_shape_for(model, y0), t0.dtype)
        self.numbers, self.pathwise = _trees.size(y0), pathwise
        self._equation = model if is_library_code(model) else _staged(model, t0, y0, w)
        is_open = isinstance(model, SDE) and model.default_method == "log_ode"
        if method is None and is_open:
            method, self.method = method_for(self.fields, t0, y0)
        else:
            method = model.default_method if method is None else method
            self.method = method if isinstance(method, str) else type(method).__name__
        rule = model.closed_form(method) if isinstance(method, str) else None
        self.closed, self.calculus = rule is not None, model.calculus
        self.parts, self.needs_commuting, self.rough = frozenset(), False, None
        self.amplification = None
        if rule is None:
            kind = "general" if model.noise == "general" else "commutative"
            solver = solver_for(method, kind)
            if isinstance(self._equation, Fields):
                self.rough = RoughFields.of(self.fields, t0, y0, solver._mean_calculus)
            if self.rough and self.rough.has_root and solver._passes_roots:
                self._equation = self.fields.map(with_flat_roots)
            self.rough = None if pathwise else self.rough
            self.calculus, noises = solver.calculus, math.prod(w.shape)
            self.parts = frozenset(["K"] if has_K and solver.draws_K(noises) else [])
            self.parts |= frozenset(solver._parts(noises))
            self.needs_commuting = (
                solver.needs_commuting and solver.noise != "general" and noises > 1
            )
            # For a few noises the full sum costs no more, once its zeros are folded.
            if (
                self.needs_commuting
                and noises > LARGEST_STATE
                and is_diagonal(model.fields(model.calculus))
            ):
                signs = np.ones(w.shape, w.dtype)
                self._equation = dataclasses.replace(self.fields, signs=signs)
            rule = Partial(_by_solver, solver, self.fields, self.rough, t0)
            step = self.fields, t0, y0, self.areas(t0)
            self.amplification = Amplification.of(solver, *step)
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
        return noise_like(self.like, self.parts, standard=False).areas(h, self.parts)

    def has_failed(self, t0: Array, elapsed: Array, y: State) -> Bool[Array, ""]:
        """Whether a path that ends at `y` has overflowed or left the fields' domain."""
        t = t0 + elapsed - margin(t0, elapsed)  # they may be singular at the very end
        fields = self.fields.factored(t, y)
        values = y, fields.drift(t, y), fields.noise(t, y, fields.ones(y))
        finite = (jnp.isfinite(x).all() for x in jax.tree.leaves(values))
        return ~functools.reduce(jnp.logical_and, finite)


def _staged(model: AbstractModel, t: Array, y: State, w: Any) -> Fields:
    fields = dataclasses.replace(model.fields(model.calculus), like=w)
    drift, noise = stage(fields.drift, t, y), stage(fields.noise, t, y, w)
    other_drift = fields.other_drift and stage(fields.other_drift, t, y)
    return Fields(drift, noise, w, fields.calculus, other_drift)


def step_fields(
    fields: Fields,
    t0: Array,
    t: Array,
    h: Array,
    y: State,
    calculus: str = "stratonovich",
) -> Fields:
    """The fields as one step of a solve from `t0` sees them."""
    return clamped_to_step(fields.factored(t, y), t, h, y, t0).to(calculus)


def _by_solver(
    solver: Any,
    written: Fields,
    rough: RoughFields | None,
    t0: Array,
    t: Array,
    h: Array,
    y: State,
    areas: Areas,
) -> State:
    if written.signs is not None:
        # The noises are known to commute only near the start. With random signs, any
        # cross terms that arise elsewhere have a mean of zero, and so bias nothing.
        signs = jnp.where(areas.H < 0, -written.signs, written.signs)
        written = dataclasses.replace(written, signs=signs)
    fields = step_fields(written, t0, t, h, y, solver.calculus)
    y1, _ = advanced(solver, fields, t, h, y, areas)
    return rough.mended(written, t, y, y1, areas) if rough else y1
