"""The integral of the state along a path."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._trees import combine
from ..solvers.fields import State, derivative_along, mean_L_row, sum_over_noises
from .tracking import BuiltinTracker, Step


class Integral(BuiltinTracker):
    """∫ y dt, to strong order 1.5 and weak order 2 like y itself.

    Over a step it is the integral of the cubic that has the parabola-driven ODE's
    slopes at both ends, plus the term Σ E[L_ij] f_j′f_i that the cubic misses.
    """

    def staged(self, t: Array, y: State) -> Self:
        return self

    def start(self, t0: Array, y0: State) -> PyTree:
        return jax.tree.map(jnp.zeros_like, y0)

    def update(self, carried: PyTree, step: Step) -> PyTree:
        fields, t, h, y0, y1, areas = step

        def from_end(t: Array, y: State, side: int) -> State:
            slope = fields.increment(h, areas.W + side * 6 * areas.H)(t, y)
            missed = sum_over_noises(
                lambda e: derivative_along(
                    fields.along(e), fields.along(mean_L_row(h, areas, e)), t, y
                ),
                areas.W,
            )
            return combine((1, y), (side / 6, slope), (1, missed))

        ends = combine((1, from_end(t, y0, 1)), (1, from_end(t + h, y1, -1)))
        return combine((1, carried), (h / 2, ends))
