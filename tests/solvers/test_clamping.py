"""Inside `diffeqsolve`, a step reads the fields on its own piece of time alone."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from tests.solvers.problems import Problem
from tests.stats import rms

KEY = jax.random.key(4)
KNOTS = np.arange(1, 10) / 10  # few of these are exact, and the grid rounds its own way
SOLVERS = {
    "log": jp.LogODE(),
    "parabola": jp.ParabolaODE(),
    "splitting": jp.Splitting(),
}
QUICK = {("splitting", "float32")}
everywhere = pytest.mark.parametrize(
    ("solver", "dtype"),
    [
        pytest.param(
            solver,
            np.dtype(dtype),
            id=f"{name}-{dtype}",
            marks=() if (name, dtype) in QUICK else pytest.mark.slow,
        )
        for name, solver in SOLVERS.items()
        for dtype in ("float32", "float64")
    ],
)


def on_path(problem, solver, dtype, key, cells, t0, t1, dt0, **options):
    path = jp.BrownianPath(0, 1, cells, jax.ShapeDtypeStruct((), dtype), key)
    t0, t1, dt0, y0 = (jnp.asarray(x, dtype) for x in (t0, t1, dt0, problem.y0))
    options["adjoint"] = diffrax.ForwardMode()
    ys = diffrax.diffeqsolve(problem.terms(path), solver, t0, t1, dt0, y0, **options).ys
    assert ys.dtype == dtype
    ts = jnp.linspace(0, 1, cells + 1, dtype=dtype)
    return ys, jax.vmap(lambda *x: path.evaluate(*x, use_levy=True))(ts[:-1], ts[1:])


@everywhere
def test_coefficients_that_step_in_time(solver, dtype):
    """The state holds ∫ c dt and ∫ c dW, for c written with < and with <=."""

    def levels(t):
        knots = KNOTS.astype(dtype)
        return jnp.array([jnp.sum(knots < t), jnp.sum(knots <= t)], dtype)

    problem = Problem(
        lambda t, y, _: jnp.pad(levels(t), (0, 2)),
        lambda t, y, _: jnp.pad(levels(t), (2, 0)) + 0 * y,  # no additive shortcut
        np.zeros(4),
    )
    solve = jax.jit(lambda *times: on_path(problem, solver, dtype, KEY, 30, *times))
    for t0, t1, steps in [(0.0, 1.0, 10), (0.0, 1.0, 30), (1.0, 0.0, 10)]:
        ys, noise = solve(t0, t1, (t1 - t0) / steps)
        integral = np.repeat(np.arange(10), 3) @ np.asarray(noise.W)
        expected = (t1 - t0) * np.array([4.5, 4.5, integral, integral])
        np.testing.assert_allclose(ys[0], expected, atol=300 * np.finfo(dtype).eps)


@everywhere
def test_fields_that_are_singular_at_an_end(solver, dtype):
    """dy = √t dW, the same from the other end, and the Brownian bridge."""
    problem = Problem(
        lambda t, y, _: jnp.array([0, 0, -y[2] / (1 - t)]),
        lambda t, y, _: jnp.array([jnp.sqrt(t), jnp.sqrt(1 - t), 1]),
        np.zeros(3),
        ito=True,
    )
    ys, noise = jax.jit(
        jax.vmap(lambda key: on_path(problem, solver, dtype, key, 256, 0, 1, 1 / 32))
    )(jax.random.split(KEY, 100))
    middles, W = (np.arange(256) + 0.5) / 256, np.asarray(noise.W)
    exact = W @ np.sqrt([middles, 1 - middles]).T
    # A step next to the root errs by a fraction of h, and the bridge ends within √h.
    assert rms(np.asarray(ys)[:, 0, :2] - exact) < 0.3 / 32
    assert rms(ys[:, 0, 2]) < 32**-0.5
