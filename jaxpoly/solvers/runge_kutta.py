"""The inner ODE solver: an explicit diffrax tableau, on [0, 1].

The stages are a loop, so that a large field is compiled once. For a small one the loop
is unrolled later, with the rest of the step.
"""

from collections.abc import Callable
from typing import ClassVar, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from .._trees import combine
from .fields import Field, State


class Classical(diffrax.AbstractERK):
    """Kutta's method of order 4. A fifth stage, at the end, estimates the error."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        a_lower=(
            np.array([1 / 2]),
            np.array([0, 1 / 2]),
            np.array([0, 0, 1.0]),
            np.array([1, 2, 2, 1]) / 6,
        ),
        b_sol=np.array([1, 2, 2, 1, 0]) / 6,
        b_error=np.array([0, 0, 0, 1, -1]) / 6,
        c=np.array([1 / 2, 1 / 2, 1, 1]),
    )
    interpolation_cls: ClassVar = (
        diffrax.ThirdOrderHermitePolynomialInterpolation.from_k
    )


def flow(
    field: Field, y0: State, h: Array, method: diffrax.AbstractERK, substeps: int
) -> tuple[State, State]:
    """Solve dy/du = field(u, y) from u = 0 to 1, with u in the dtype of `h`.

    Returns y(1) and the tableau's estimate of its error. Whatever the estimate
    alone needs is compiled away when it goes unused.
    """
    tableau = cast(diffrax.ButcherTableau, method.tableau)
    field = jax.jit(field)  # so that it is traced once, not once per stage
    nodes = np.append(0, tableau.c) / substeps
    rows = [np.zeros(0), *(row / substeps for row in tableau.a_lower)]
    looped = np.flatnonzero(tableau.b_sol)[-1] + 1

    def substep(carry: tuple[State, State], u: Array) -> tuple[tuple, None]:
        y, error = carry
        slopes = _loop_stages(field, u, y, nodes[:looped], rows)
        for node, row in zip(nodes[looped:].tolist(), rows[looped:], strict=True):
            slopes.append(field(u + node, moved(y, row, slopes)))
        weights = tableau.b_sol / substeps, tableau.b_error / substeps
        return (moved(y, weights[0], slopes), moved(error, weights[1], slopes)), None

    start = y0, jax.tree.map(jnp.zeros_like, y0)
    if substeps == 1:
        return substep(start, jnp.zeros_like(h))[0]
    return lax.scan(substep, start, jnp.arange(substeps, dtype=h.dtype) / substeps)[0]


def moved(y: State, weights: ArrayLike, slopes: list[State]) -> State:
    """y + Σ weight · slope."""
    terms = zip(np.asarray(weights).tolist(), slopes, strict=True)
    # The small terms come first, so that y is rounded once.
    return combine(*((weight, slope) for weight, slope in terms if weight), (1, y))


def _loop_stages(
    field: Callable, u: Array, y: State, nodes: np.ndarray, rows: list[np.ndarray]
) -> list[State]:
    """The slopes move along a queue, since XLA is slow to update an array in place."""
    count = len(nodes)
    matrix = np.array([np.pad(row, (count - len(row), 0)) for row in rows[:count]])

    def stage(slopes: list[State], inputs: tuple[Array, Array]) -> tuple[list, None]:
        node, row = inputs
        point = combine(*zip(row[1:], slopes[1:], strict=True), (1, y))
        return [*slopes[1:], field(u + node, point)], None

    empty = [jax.tree.map(jnp.zeros_like, y)] * count
    inputs = jnp.asarray(nodes, u.dtype), jnp.asarray(matrix, u.dtype)
    return lax.scan(stage, empty, inputs)[0]
