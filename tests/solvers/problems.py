"""Equations for the solvers' tests, and a batched `diffeqsolve`."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jaxpoly as jp

PAPER_METHODS = "log_ode", "parabola_ode", "linear", "milstein", "euler"


class Problem(NamedTuple):
    drift: Callable
    diffusion: Callable
    y0: object
    shape: tuple = ()
    ito: bool = False

    def terms(self, path):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(self.drift), diffrax.ControlTerm(self.diffusion, path)
        )
        return jp.to_stratonovich(terms) if self.ito else terms


PAPER = Problem(lambda t, y, _: 0.004 - 0.28 * y, lambda t, y, _: 0.6 * y, 0.06)
NONLINEAR = Problem(
    lambda t, y, _: jnp.sin(y) - y / 2, lambda t, y, _: 1 + jnp.cos(y) / 2, 1.0
)
TIMED_ITO = Problem(
    lambda t, y, _: jnp.cos(2 * y + 3 * t),
    lambda t, y, _: 0.7 + t * jnp.sin(y) / 3,
    0.5,
    ito=True,
)
COMMUTING = Problem(
    lambda t, y, _: jnp.sin(2 * y[::-1] + y) - y / 2,
    lambda t, y, _: lineax.DiagonalLinearOperator(0.6 + jnp.cos(y) / 4),
    jnp.array([1.0, -0.5]),
    (2,),
)
ADDITIVE = Problem(
    lambda t, y, _: jnp.cos(2 * y[::-1]) - y / 2,
    lambda t, y, _: jnp.array([[0.6, 0.2, 0.0], [-0.3, 0.5, 0.4]]),
    jnp.array([1.0, -0.5]),
    (3,),
)
NOT_COMMUTING = Problem(
    lambda t, y, _: 0 * y,
    lambda t, y, _: jnp.diag(jnp.array([1.0, y[0]])),
    jnp.zeros(2),
    (2,),
)


@eqx.filter_jit
def _solve(problem, solver, keys, starts, t0, t1, dt0, cells, levy_area):
    def one(key, y0):
        path = jp.BrownianPath(
            0, jnp.maximum(t0, t1), cells, problem.shape, key, levy_area
        )
        terms, adjoint = problem.terms(path), diffrax.ForwardMode()
        return diffrax.diffeqsolve(terms, solver, t0, t1, dt0, y0, adjoint=adjoint)

    return jax.vmap(one)(keys, starts).ys[:, 0]


def solve(
    problem,
    solver,
    steps,
    *,
    t0=0.0,
    t1=1.0,
    paths=400,
    cells=1024,
    starts=None,
    levy_area=diffrax.SpaceTimeLevyArea,
):
    """Final states on the same paths for every call, compiled once for all `steps`."""
    keys = jax.random.split(jax.random.key(0), paths)
    times = jnp.array([t0, t1, (t1 - t0) / steps])
    if starts is None:
        starts = jnp.asarray(np.repeat([problem.y0], paths, axis=0))
    return _solve(problem, solver, keys, starts, *times, cells, levy_area)
