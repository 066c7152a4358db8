"""Coefficients that jump or blow up in time, derivatives in times, and float32 time."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly.solvers.methods import METHODS, solver_for
from tests.stats import assert_mean, order

KEY = jax.random.key(0)
MODEL = jp.IGBM(0.1, 0.04, 0.6)
every_method = pytest.mark.parametrize("method", METHODS)
both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])


def ito(drift, diffusion=lambda t, y: 0 * y, **options):
    return jp.SDE(
        lambda t, y, _: drift(t, y),
        lambda t, y, _: diffusion(t, y),
        calculus="ito",
        noise_shape=(),
        **options,
    )


def ends(model, y0, t1, steps, paths=64, **options):
    result = jp.simulate(model, y0, t1, key=KEY, paths=paths, steps=steps, **options)
    assert result.failed == 0
    return np.asarray(result.ys[:, -1])


def staircase(t, y):
    """With `<` and `<=`, at knots that the grid from −1 reaches only to rounding."""
    knots = jnp.asarray(np.arange(-10, 8) / 10, t.dtype)
    return jnp.stack([(t >= knots).sum(), (t > knots).sum()]).astype(y.dtype)


@both_dtypes
@every_method
def test_a_step_sees_only_its_own_piece(method, dtype):
    found = ends(ito(staircase), [0, 0], 0.7, 17, t0=-1, method=method, dtype=dtype)
    np.testing.assert_allclose(found, 15.3, rtol=1e-5)


@both_dtypes
def test_a_jump_inside_a_step_is_reported_and_the_advice_cures_it(dtype):
    def drift(t, y):
        return jnp.where(t < 2.3, 1, 2) + abs(t - 2.41) + jnp.tanh(50 * (t - 2.6))

    options = {"t0": 2, "method": "euler", "dtype": dtype}
    with pytest.warns(jp.SimulationWarning, match=r"jump at about t = 2.3, inside"):
        ends(ito(drift), 0, 3, 4, **options)
    with warnings.catch_warnings(action="error"):
        ends(ito(drift), 0, 3, 10, **options)
        ends(ito(drift), 0, 3, 4, save_at=[2.3, 3], **options)
        ends(ito(drift, jump_ts=[2.3]), 0, 3, 4, **options)


@pytest.mark.parametrize(
    "track",
    [
        jp.Integral(lambda t, y: y - jnp.floor(t)),
        jp.Survival(upper=lambda t: jnp.where((t < 1) | (t > 2), jnp.inf, 0.1)),
    ],
    ids=["Integral", "Survival"],
)
def test_so_is_a_jump_in_a_tracker(track):
    options = {"key": KEY, "paths": 64, "steps": 2, "track": track}
    with pytest.warns(jp.SimulationWarning, match=r"t = 1, 2, inside"):
        jp.expectation(lambda ys, x: x, MODEL, 0.06, 2.5, **options)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("method", ["log_ode", "parabola_ode"])
def test_so_does_a_step_in_diffeqsolve(method, backwards):
    sde, (t0, t1) = ito(staircase), (0.7, -1.0) if backwards else (-1.0, 0.7)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(sde.drift),
        diffrax.ControlTerm(sde.diffusion, jp.BrownianPath(-1, 0.7, 17, (), KEY)),
    )
    solver, y0 = solver_for(method, "commutative"), jnp.zeros(2)
    ys = diffrax.diffeqsolve(terms, solver, t0, t1, (t1 - t0) / 17, y0).ys
    np.testing.assert_allclose(ys, -15.3 if backwards else 15.3)


@pytest.mark.parametrize(("steps", "jump_ts"), [(52, None), (5, [0.5, -1, 3, 1 / 2])])
def test_a_call_on_a_volatility_that_steps(steps, jump_ts):
    """Black and Scholes's formula, at the root mean square volatility, gives 6.554."""
    sde = ito(
        lambda t, y: 0, lambda t, y: jnp.where(t < 0.5, 0.1, 0.21) * y, jump_ts=jump_ts
    )
    options = {"key": KEY, "paths": 2**15, "steps": steps, "sampler": "sobol"}
    call = jp.expectation(
        lambda ys: jnp.maximum(ys[-1] - 100, 0), sde, 100, 1, **options
    )
    assert abs(call.value - 6.554) < 4 * call.stderr + 5e-4 < 0.1


@pytest.mark.parametrize(
    "method", sorted(set(METHODS) - {"euler", "milstein", "stabilised"})
)
def test_a_smooth_coefficient_is_read_within_the_step(method):
    found = ends(ito(lambda t, y: 100 * t), 0, 1, 1, method=method)
    np.testing.assert_allclose(found, 50)


def test_the_order_survives_a_jump():
    sde = ito(
        lambda t, y: jnp.where(t <= 0.5, 1, -2) * jnp.sin(y),
        lambda t, y: jnp.where(t < 0.25, 0.3, 0.6) * (2 + jnp.cos(y)),
    )
    options = {"key": KEY, "paths": 512, "methods": "log_ode", "fine_steps": 256}
    study = jp.convergence(sde, 1, 1, steps=[16, 32, 64], **options)
    assert order(study.steps, study.strong["log_ode"]) > 1.4


def test_jumps_among_saved_times_and_the_derivative_in_one():
    def saved(knot):
        sde = ito(lambda t, y: jnp.where(t < knot, 1.0, 3.0), jump_ts=[knot, 0.1 + 0.2])
        options = {"key": KEY, "paths": 1, "steps": 2, "method": "euler"}
        return jp.simulate(sde, 0.0, 1, save_at=[0.3, 0.9, 0.9], **options).ys[0]

    values, slopes = jax.jvp(saved, (0.37,), (1.0,))
    np.testing.assert_allclose(
        [values, slopes], [[0.3, 1.96, 1.96], [0, -2, -2]], atol=1e-12
    )
    with pytest.raises(ValueError, match="miss the model's jump_ts"):
        jp.convergence(
            ito(lambda t, y: y, jump_ts=0.37), 0, 1, key=KEY, paths=8, steps=[4]
        )


@both_dtypes
@every_method
def test_fields_that_are_singular_at_an_end(method, dtype):
    """A bridge to zero, and ∫√t dW, whose variance is 1/2."""
    sde = ito(lambda t, y: (-y[0] / (1 - t), 0), lambda t, y: (1, jnp.sqrt(t)))
    options = {"key": KEY, "paths": 4096, "steps": 64, "method": method, "dtype": dtype}
    result = jp.simulate(sde, (1, 0), 1, **options)
    assert result.failed == 0
    assert np.mean(result.ys[0] ** 2) < 2 / 64
    assert_mean(result.ys[1] ** 2, 1 / 2, bias=1 / 128)


@pytest.mark.slow
def test_derivatives_in_maturities_that_are_zero_or_repeated():
    def logs(maturities):
        options = {"key": KEY, "paths": 1024, "steps": 10}
        return -jnp.log(jp.bond_prices(MODEL, 0.06, maturities, **options).value)

    jacobian = jax.jit(jax.jacrev(logs))
    tied, apart = (jacobian(jnp.array(x)) for x in ([0, 1, 5, 5.0], [0.5, 1, 4, 5]))
    gradient = tied.sum(axis=0)
    assert gradient[0] == pytest.approx(0.06)
    assert gradient[2] == pytest.approx(gradient[3])
    # Each price has the forward rate as its slope, and ignores the other maturities.
    np.testing.assert_allclose(tied[2:, 2:], apart[3, 3] * np.eye(2), atol=2e-3)


@pytest.mark.slow
def test_derivatives_in_saved_times_that_are_zero_or_repeated():
    sde = ito(lambda t, y: 0.5 + 0 * y, lambda t, y: 1 + 0 * y)

    def moments(ts):
        options = {"key": KEY, "paths": 4096, "steps": 2, "sampler": "sobol"}
        return jp.expectation(
            lambda ys: [ys, ys**2], sde, 0, 2, save_at=ts, **options
        ).value

    mean, square = jax.jacfwd(moments)(jnp.array([0, 2, 2.0]))
    np.testing.assert_allclose(mean, np.eye(3) / 2, atol=0.01)
    np.testing.assert_allclose(square[1:, 1:], 2 * np.eye(2), atol=0.03)


def test_float32_counts_time_from_the_start():
    sde, t0 = ito(lambda t, y: 0, lambda t, y: 1), 1.7e9
    options = {"paths": 20_000, "dtype": "float32", "method": "euler"}
    assert_mean(ends(sde, 0, t0 + 60, 4, t0=t0, **options) ** 2, 60)
    noise = np.float32([0, 0])
    drifting = jp.integrate(ito(lambda t, y: 1), 0, t0 + np.arange(3), noise, noise)
    np.testing.assert_allclose(drifting, [0, 1, 2], rtol=1e-6)


def test_float32_times_that_cannot_be_right_are_refused():
    def run(sde, t0, t1, steps=4):
        options = {"key": KEY, "paths": 2, "dtype": "float32", "method": "euler"}
        return jp.simulate(sde, 100, t1, t0=t0, steps=steps, **options)

    growth = ito(lambda t, y: 0.05 * y)
    with pytest.raises(ValueError, match="count time from a nearer origin"):
        run(ito(lambda t, y: jnp.sin(t)), 1.7e9, 1.7e9 + 60)
    collapsed = jax.jit(lambda *ts: run(growth, *ts))(*np.float32([1.7e9, 1.7e9 + 60]))
    assert collapsed.failed == 2
    with pytest.raises(ValueError, match='dtype="float64"'):
        run(growth, 0, 1, 10**6)
    with pytest.warns(jp.SimulationWarning, match="take fewer steps"):
        found = run(growth, 0, 1, 20_000).ys
    np.testing.assert_allclose(found, 100 * np.exp(0.05), rtol=1e-3)
    with jax.enable_x64(False), pytest.raises(ValueError, match="nearer origin"):
        jp.BrownianPath(1.7e9, 1.7e9 + 60, 8, (), jax.random.key(0))


LONG = {"key": jax.random.key(0), "paths": 1, "steps": 400_000, "method": "euler"}


@pytest.mark.slow
@pytest.mark.heavy
def test_a_long_float32_run_of_a_double_well_has_its_stationary_law():
    well = jp.SDE(lambda t, y, _: y - y**3, lambda *_: 1.0, calculus="ito")
    ts = np.arange(1, 2001)
    paths = jp.simulate(well, 1.0, 2000, save_at=ts, dtype="float32", **LONG)
    y = np.linspace(-4, 4, 801)
    expected = np.average(y**2, weights=np.exp(y**2 - y**4 / 2))
    means = np.square(paths.ys).reshape(50, -1).mean(axis=1)
    assert paths.unreliable == 0
    assert abs(means.mean() - expected) < 4 * means.std() / 50**0.5 < 0.1


@pytest.mark.slow
def test_a_long_float32_run_is_refused_where_rounding_builds_up():
    def run(model, **options):
        return jp.simulate(model, 1.0, 1, dtype="float32", **LONG | options).ys

    noisy = jp.SDE(lambda t, y, _: 0.05 * y, lambda t, y, _: y / 5, calculus="ito")
    with pytest.raises(ValueError, match="rounding to float32"):
        run(noisy)
    assert np.isnan(jax.jit(lambda: run(jp.GBM(0.05, 0.2), method=None))()).all()
    with pytest.raises(ValueError, match="rounding to float32"):
        run(jp.Vasicek(1e3, 1, 1), track=jp.Integral())
    timed = jp.SDE(lambda t, y, _: jnp.sin(t) - y, lambda *_: 1.0, calculus="ito")
    with pytest.raises(ValueError, match="cannot resolve"):
        run(timed, steps=2**24)
