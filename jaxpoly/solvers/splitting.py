"""The high-order splitting method."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._math.special import root
from .._trees import combine
from ..brownian.areas import Areas, space_space_time_matrix
from .amplification import StabilityPolynomial
from .base import AbstractSolver
from .brackets import error_from_areas
from .fields import Fields, Noise, State
from .runge_kutta import Classical, flow, moved

# Heun's method, and Kutta's of order 4, each cut where its weights have summed to ½.
# For each half, a row of the slopes' weights gives each of its stages, and then its
# end, from the state at which that half starts.
_HALVES = {
    2: (((), (1 / 2,)), ((1 / 2,), (0, 1 / 2))),
    4: (
        ((), (1 / 2,), (1 / 6, 1 / 3)),
        ((-1 / 6, 1 / 6), (-1 / 6, -1 / 3, 1), (0, 0, 1 / 3, 1 / 6)),
    ),
}


class Splitting(AbstractSolver, diffrax.AbstractAdaptiveSolver):
    """A step along a few straight pieces, with no derivatives of the fields.

    A piece (Δt, Δw) is the flow of f_0 Δt + f_Δw. For commuting noise the path is
    that of Foster, dos Reis and Strange (arXiv:2210.17543),

        (0, W/2 + H − C/2), (h/2, 0), (0, C), (h/2, 0), (0, W/2 − H − C/2),

    where C gives it the mean of ∫ W² du given W and H, and K too if there is one. The
    strong order is 1.5 and the weak order 2. A step evaluates the drift twice, and
    the diffusion twelve times, or three if it does not depend on the state.

    Attributes:
        noise: "commutative", as for `LogODE`, or "general". That takes any noise, at
            weak order 2 and strong order 0.5, by the path of Ninomiya and Ninomiya:
            (h/2, W/2 + √6 H), (h/2, W/2 − √6 H). A step then evaluates both
            fields eight times.
        stages: How many times those five pieces evaluate the drift. With 2, an
            oscillation at frequency ω gains a share (hω)⁴/4 of its energy at each
            step. With 4 it loses (hω)⁶/72, and the drift alone is solved to order 4.
    """

    # The one term of `BacksolveAdjoint` is welcome too, so `init` checks the terms.
    term_structure: ClassVar = diffrax.AbstractTerm
    term_compatible_contr_kwargs: ClassVar = {}
    _passes_roots: ClassVar[bool] = True
    stages: int = eqx.field(default=2, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.stages not in tuple(_HALVES):
            raise ValueError(f"stages must be 2 or 4, got {self.stages!r}")

    def advance(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> tuple[State, State]:
        fields = fields.with_nan_safe_drift(t, y)
        if self.noise == "general" and not fields.is_additive(t, y):
            return _two_pieces(fields, t, h, y, areas)
        return _five_pieces(fields, t, h, y, areas, self.stages)

    def _stability(self, is_additive: Callable[[], bool]) -> StabilityPolynomial:
        if self.noise == "general" and not is_additive():
            return StabilityPolynomial.of(Classical(), substeps=2)
        return StabilityPolynomial.of(
            diffrax.Heun() if self.stages == 2 else Classical()
        )

    def draws_K(self, noises: int) -> bool:
        """With several noises, what the path misses of their products outweighs it."""
        return noises == 1 and self.noise != "general"

    def area_error(
        self, fields: Fields, t: Array, h: Array, y: State, areas: Areas
    ) -> State:
        return error_from_areas(fields, t, h, y, areas, self.noise)

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 0.5 if self.noise == "general" else 1.5

    def error_order(self, terms: Any) -> float:
        return self.strong_order(terms) + 0.5


def _five_pieces(
    fields: Fields, t: Array, h: Array, y: State, areas: Areas, stages: int
) -> tuple[State, State]:
    W, H = areas.W, areas.H
    known = (W, H) if areas.K is None else (W, H, areas.K)
    C = jax.tree.map(lambda *x: _crossing(h, *x), *known)
    drift, errors = jax.jit(fields.increment(h)), []
    additive = fields.is_additive(t, y)

    def diffuse(t: Array, y: State, w: Noise) -> State:
        if additive:
            return combine((1, fields.noise(t, y, w)), (1, y))
        y, error = flow(lambda _, z: fields.noise(t, z, w), y, h, Classical(), 1)
        errors.append(error)
        return y

    # The drift's two pieces are the stages of one Runge–Kutta step. The early slopes
    # are not carried across the noise between them, at a cost of order h^2.5.
    slopes = []

    def half(start: float, y: State, rows: tuple) -> State:
        for row in rows[:-1]:
            slopes.append(drift(t + (start + sum(row)) * h, moved(y, row, slopes)))
        return moved(y, rows[-1], slopes)

    early, late = _HALVES[stages]
    y = diffuse(t, y, combine((0.5, W), (1, H), (-0.5, C)))
    middle = diffuse(t + h / 2, half(0, y, early), C)
    y = half(0.5, middle, late)
    errors.append(combine((0.5, slopes[-1]), (-0.5, drift(t + h / 2, middle))))
    return diffuse(t + h, y, combine((0.5, W), (-1, H), (-0.5, C))), _total(errors)


def _crossing(h: Array, W: Array, H: Array, K: Array | None = None) -> Array:
    """C, from ∫ W² du = h (W/2 + H)² + h C²/4. It rises when the path's trend does."""
    trend = W if K is None else W - 12 * K
    L = space_space_time_matrix(h.astype(W.dtype), (W, H, K), (W, H, K), 1)
    size = root(W**2 / 3 - 4 * H**2 + 8 * L)
    return jnp.where(trend < 0, -size, size)


def _two_pieces(
    fields: Fields, t: Array, h: Array, y: State, areas: Areas
) -> tuple[State, State]:
    def piece(y: State, side: Array) -> tuple[State, State]:
        w = combine((0.5, areas.W), (-math.sqrt(6) * side, areas.H))
        field, start = fields.increment(h / 2, w), t + (1 + side) * h / 4
        return flow(lambda u, z: field(start + u * h / 2, z), y, h, Classical(), 1)

    y, errors = jax.lax.scan(piece, y, jnp.array([-1, 1], h.dtype))
    return y, jax.tree.map(lambda x: abs(x).sum(axis=0), errors)


def _total(errors: list[State]) -> State:
    return jax.tree.map(lambda *x: sum(map(abs, x)), *errors)
