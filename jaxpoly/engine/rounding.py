"""Judging how far rounding to float32 has moved the paths of a long run.

Each step may round the state by a share u = 2⁻²⁴, and at worst those errors add up. But
they are also a change to the drift, by a share u |y| / (h |f|) of it. That is tiny if a
run is long because it spans many of the equation's own time scales, as an ergodic one
does, and large if its steps are too short to move the state. So the run is held to the
lesser of the two bounds, at the states that its paths visit.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from ..solvers.fields import State
from .diagnostics import Probes
from .problem import Problem
from .times import MANY_STEPS, TOO_MANY_STEPS

PROBES = 64  # enough that a quarter of them never meet a zero of the drift by chance


def is_long(problem: Problem) -> bool:
    """Whether the run needs judging. One that accumulates has the first bound."""
    is_single = problem.times.t0.dtype == np.float32
    return is_single and problem.steps > MANY_STEPS and not problem.dynamics.accumulates


def judged(problem: Problem, own: list, probes: Probes) -> Bool[Array, " 2"]:
    """Whether rounding may add up as over `MANY_STEPS`, and over `TOO_MANY_STEPS`."""

    def turnover(start: Array, h: Array, y: State, own: list) -> Array:
        """For each number, the steps in which the drift moves it by its own size."""
        path = lax.stop_gradient(problem.dynamics).of_path(own)
        scheme, t = path.scheme, path.t0 + start + h / 2
        drift = scheme.fields.factored(t, y).to(scheme.calculus).drift(t, y)
        size, speed = (abs(ravel_pytree(x)[0]) for x in (y, drift))
        # With no drift, a method rounds up as often as down. A formula may not.
        still = jnp.inf if scheme.closed else 0
        return jnp.where(speed > 0, size / jnp.where(speed > 0, h * speed, 1), still)

    own, probes = lax.stop_gradient((own, probes))
    steps = jax.vmap(turnover)(probes.t, probes.h, probes.carry.y, own)
    steps = jnp.sort(jnp.where(jnp.isnan(steps), 0, steps), axis=0)[3 * len(steps) // 4]
    steps = jnp.minimum(steps.max(), problem.steps)
    return jnp.stack([steps > MANY_STEPS, steps > TOO_MANY_STEPS])
