"""diffrax's own solvers as `method=`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from tests.solvers.problems import ADDITIVE, COMMUTING, TIMED_ITO
from tests.stats import assert_gradient

KEY = jax.random.key(3)
slow = pytest.mark.slow


def as_model(problem):
    calculus = "ito" if problem.ito else "stratonovich"
    return jp.SDE(*problem[:2], calculus=calculus, noise_shape=problem.shape)


@pytest.mark.parametrize(
    ("solver", "problem"),
    [
        (diffrax.Heun(), TIMED_ITO),
        (diffrax.ShARK(), ADDITIVE),
        pytest.param(diffrax.SlowRK(), COMMUTING, marks=slow),
        pytest.param(diffrax.ItoMilstein(), TIMED_ITO, marks=slow),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_steps_are_diffeqsolves(solver, problem):
    path, ts = jp.BrownianPath(0, 1, 4, problem.shape, KEY), jnp.linspace(0, 1, 5)
    noise = jax.vmap(lambda s, t: path.evaluate(s, t, use_levy=True))(ts[:-1], ts[1:])
    got = jp.integrate(
        as_model(problem), problem.y0, ts, noise.W, noise.H, method=solver
    )
    if isinstance(solver, diffrax.AbstractItoSolver):
        problem = problem._replace(ito=False)
    expected = diffrax.diffeqsolve(
        problem.terms(path),
        solver,
        0,
        1,
        0.25,
        problem.y0,
        adjoint=diffrax.ForwardMode(),
    )
    np.testing.assert_allclose(got[-1], expected.ys[0], rtol=1e-10)


@pytest.mark.parametrize(
    ("solver", "sampler", "dtype"),
    [
        (diffrax.ShARK(), "sobol", "float64"),
        (diffrax.SPaRK(), "antithetic", "float32"),
    ],
)
def test_they_run_on_our_paths(solver, sampler, dtype):
    """Both methods integrate a Brownian motion exactly."""
    sde = jp.SDE(
        lambda t, y, _: {"x": y["v"], "v": 0.0},
        lambda t, y, _: {"x": 0.0, "v": 1.0},
        calculus="ito",
        noise_shape=(),
    )
    options = {"key": KEY, "paths": 64, "steps": 4, "sampler": sampler, "dtype": dtype}
    got, expected = (
        jp.simulate(sde, {"x": 0.0, "v": 0.0}, 1, method=method, **options).ys["x"]
        for method in (solver, "splitting")
    )
    assert got.dtype == dtype
    np.testing.assert_allclose(got, expected, atol=100 * np.finfo(dtype).eps)


@slow
@pytest.mark.parametrize(  # in forward mode, then in reverse
    ("solver", "parameters"), [(diffrax.SPaRK(), 1), (diffrax.Heun(), 12)]
)
def test_gradients(solver, parameters):
    def loss(s):
        sde = jp.SDE(
            lambda t, y, s: -y, lambda t, y, s: s.mean() * y, s, calculus="ito"
        )
        ys = jp.simulate(sde, 1.0, 1, key=KEY, paths=8, steps=4, method=solver).ys
        return jnp.mean(ys**2)

    assert_gradient(loss, jnp.full(parameters, 0.5))


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (diffrax.ShARK(), "independent of y"),
        (diffrax.Tsit5(), "Tsit5 cannot be a method"),
        (diffrax.ReversibleHeun(), "one-step"),
        (diffrax.ALIGN(), "ALIGN cannot be a method"),
        (diffrax.HalfSolver(diffrax.Heun()), "HalfSolver cannot be a method"),
    ],
)
def test_unsuited_solvers_are_refused(solver, message):
    with pytest.raises(ValueError, match=message):
        jp.simulate(
            as_model(TIMED_ITO), 1.0, 1, key=KEY, paths=2, steps=2, method=solver
        )
