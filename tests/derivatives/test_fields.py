"""Derivatives through fields with kinks and jumps, against the backward equation."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax import lax
from scipy import integrate, stats

import jaxpoly as jp
from benchmarks.references import backward_equation
from jaxpoly._compiler import Roughness, corrected, roughness
from tests.stats import assert_mean

pytestmark = pytest.mark.filterwarnings("error::jaxpoly.SimulationWarning")

KEY = jax.random.key(0)
GRID = np.arange(-800, 801) / 100
KNOTS, VOLS = np.array([70.0, 95, 130]), np.array([0.35, 0.2, 0.2])


def sde(drift, diffusion, calculus="ito", **options):
    return jp.SDE(
        lambda t, y, _: drift(y),
        lambda t, y, _: diffusion(y),
        calculus=calculus,
        **options,
    )


def mean(payoff, model, y0, steps=16, paths=2**13, **options):
    options = {"key": KEY, "sampler": "sobol"} | options
    return jp.expectation(
        payoff, model, y0, 1, steps=steps, paths=paths, **options
    ).value.sum()


def exact(drift, diffusion, payoff, source=0.0):
    f, g = np.asarray(drift(GRID)), np.asarray(diffusion(GRID))
    return backward_equation(lambda t, y: (f, g), payoff(GRID), GRID, 200, source)


def zero(y):
    return 0 * y


def one(y):
    return 1 + 0 * y


def friction(y):
    return -jnp.sign(y)


def kinked(y):
    return 0.6 + 0.5 * jnp.clip(y, 0, 2)


def bowl(y):
    return jnp.sqrt(1 + y * y)


def terms(drift, diffusion, key, t1=1.0, steps=32):
    path = jp.BrownianPath(0, t1, steps, (), key)
    return diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, _: drift(y)),
        diffrax.ControlTerm(lambda t, y, _: diffusion(y), path),
    )


def solve(terms, solver, y0, steps=32, t0=0.0, t1=1.0, **options):
    h = (t1 - t0) / steps
    return diffrax.diffeqsolve(
        terms, solver, t0, t1, h, y0, max_steps=steps, **options
    ).ys[-1]


def ito_drift(drift, diffusion, calculus):
    half = 0 if calculus == "ito" else 0.5
    return lambda y: drift(y) + half * np.gradient(diffusion(y), y) * diffusion(y)


@pytest.mark.parametrize(
    ("calculus", "method"),
    [
        ("ito", "linear"),
        pytest.param("stratonovich", "milstein", marks=pytest.mark.slow),
    ],
)
def test_a_kinked_diffusion(calculus, method):
    def end(y0):
        return mean(jnp.sum, sde(zero, kinked, calculus), y0, 32, method=method)

    truth = exact(ito_drift(zero, kinked, calculus), kinked, lambda y: y)(0.2, 1)
    assert jax.jacfwd(end)(0.2) == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
def test_a_check_that_the_paths_pass_does_not_fire_in_a_derivative():
    model = sde(lambda y: friction(eqx.error_if(y, y > 50, "too high")), one)
    delta = jax.jacfwd(lambda y0: mean(jnp.sum, model, y0, 32, method="euler"))
    assert delta(0.5) == pytest.approx(
        exact(friction, one, lambda y: y)(0.5, 1), rel=0.03
    )


@pytest.mark.slow
def test_a_staircase_finer_than_the_noise_of_a_step():
    model = sde(lambda y: -jnp.round(20 * y) / 20, one)
    delta = jax.jacfwd(lambda y0: mean(jnp.sum, model, y0, 64, method="splitting"))
    assert delta(0.5) == pytest.approx(np.exp(-1), rel=0.02)


def test_the_time_above_a_level():
    """Its slope in the level is minus the mean local time there."""

    def time(level):
        track = jp.Integral(lambda t, y: y > level)
        return mean(lambda _, x: x, jp.Vasicek(0, 0, 1), 0.0, track=track)

    local_time, _ = integrate.quad(lambda t: stats.norm.pdf(0.5, 0, t**0.5), 0, 1)
    assert jax.grad(time)(0.5) == pytest.approx(-local_time, rel=0.015)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda y: jax.nn.softplus(y) + jnp.interp(0.5, KNOTS, y * VOLS), {}),
        (lambda y: jnp.where(y == 0, 1, jnp.sin(y) / y), {}),
        (lambda y: jnp.interp(y, KNOTS, VOLS) ** 0.5, {"kink": "interp"}),
        (lambda y: jax.nn.softmax(y * VOLS), {}),
        (lambda y: eqx.error_if(y, y < 0, "negative"), {}),
        (jax.nn.relu6, {"jump": "custom_jvp_call"}),
        (jax.nn.leaky_relu, {"kink": "leaky_relu"}),
        (lambda y: jnp.sqrt(jnp.maximum(y, 0.1)), {"kink": "max"}),
        (lambda y: jnp.maximum(y, 0) ** 1.5, {"kink": "max"}),
        (lambda y: lax.cond(True, abs, zero, y), {"kink": "abs"}),
        (lambda y: jnp.sqrt(2 * jnp.clip(y, 0)), {"root": "sqrt"}),
        (lambda y: jax.nn.relu(y) ** 0.8 * abs(y), {"root": "pow", "kink": "abs"}),
        (jnp.floor, {"jump": "floor", "rounding": "floor"}),
        (lambda y: y == jnp.maximum(y, 0), {"kink": "max", "jump": "eq"}),
    ],
)
def test_operations_are_named(function, expected):
    assert roughness(function, jnp.float64(1)) == Roughness(**expected)


def test_interp_with_a_value_beyond_its_knots_may_jump():
    assert roughness(lambda y: jnp.interp(y, KNOTS, VOLS, left=0.0), 1.0).jump


@pytest.mark.parametrize(
    ("drift", "diffusion", "order", "match"),
    [
        (zero, lambda y: jnp.where(y < 0, 1, 2), 1, "diffusion .* `lt`"),
        (zero, lambda y: jnp.sqrt(jnp.maximum(y, 0)), 1, "`sqrt`"),
        (lambda y: lax.polygamma(1.0, y), one, 1, "`polygamma`"),
        pytest.param(
            zero,
            lambda y: kinked(y) ** 0.5,
            3,
            "diffusion .* `m",
            marks=pytest.mark.slow,
        ),
        (friction, one, 2, "drift .* `sign`"),
    ],
)
def test_a_derivative_that_may_be_wrong_warns_and_lower_ones_do_not(
    drift, diffusion, order, match
):
    def derivative(y0):
        model = sde(drift, diffusion)
        return jp.integrate(model, y0, [0, 1], [0.1], [0.0], method="euler")[-1]

    for _ in range(order):
        jax.eval_shape(derivative, 1.0)
        derivative = jax.jacfwd(derivative)
    with pytest.warns(jp.SimulationWarning, match=match):
        jax.eval_shape(jax.jit(derivative), 1.0)


@pytest.mark.parametrize("order", [1, 2])
def test_a_correction_reaches_second_derivatives_in_reverse_mode(order):
    def term(y, a):
        return (a * y - lax.stop_gradient(a * y)) ** order * jnp.sin(y)

    def hessian(add):
        def total(x):
            def step(y, _):
                return add(jnp.cos(y) * x[1], y, x[1]), None

            path = jax.vmap(lambda y: lax.scan(step, y, length=2)[0])
            return path(x[0] * jnp.arange(2.0)).sum()

        return jax.jit(jax.hessian(total))(jnp.array([0.3, 0.8]))

    lazy = hessian(lambda value, *x: corrected(value, term, *x, order=order))
    np.testing.assert_allclose(lazy, hessian(lambda value, *x: value + term(*x)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "dtype", "mode"),
    [
        ("log_ode", np.float64, jax.grad),
        ("splitting", np.float32, jax.jacfwd),
        ("euler", np.float64, jax.grad),
    ],
)
def test_dry_friction_in_its_start_and_in_its_threshold(method, dtype, mode):
    def end(x):
        model = sde(lambda y: friction(y - x[1]), one)
        return mean(jnp.sum, model, x[0], 64, 2**15, method=method, dtype=dtype)

    delta = exact(friction, one, lambda y: y)(0.5, 1)
    slopes = jax.jit(mode(end))(np.array([0.5, 0], dtype))
    np.testing.assert_allclose(slopes, [delta, 1 - delta], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "diffusion", "calculus", "method"),
    [
        (zero, kinked, "ito", "linear"),
        (lambda y: -abs(y), one, "ito", "splitting"),
        (zero, kinked, "stratonovich", "linear"),
    ],
)
def test_second_derivatives_through_kinks(drift, diffusion, calculus, method):
    def price(y0):
        model = sde(drift, diffusion, calculus)
        return mean(bowl, model, y0, 32, 2**15, method=method)

    gamma = jax.jit(jax.jacfwd(jax.jacfwd(price)))(0.4)
    truth = exact(ito_drift(drift, diffusion, calculus), diffusion, bowl)(0.4, 2)
    assert gamma == pytest.approx(truth, rel=0.03)


@pytest.mark.slow
def test_vegas_to_a_table_in_time_and_state():
    def diffusion(t, y, vols, xp=jnp):
        return xp.interp(y, KNOTS, (1 - t) * vols[0] + t * vols[1]) * y

    def price(vols):
        model = jp.SDE(lambda t, y, _: 0.0, diffusion, vols, calculus="ito")
        return mean(lambda ys: jnp.maximum(ys - 100, 0), model, 100, method="splitting")

    def by_differences(vols):
        y = np.linspace(0, 400, 801)
        payoff = np.maximum(y - 100, 0)
        return backward_equation(
            lambda t, y: (0, diffusion(t, y, vols, np)), payoff, y, 100
        )(100)

    vols, bumps = np.stack([VOLS, VOLS[::-1]]), 1e-4 * np.eye(6).reshape(6, 2, 3)
    vegas = [
        (by_differences(vols + e) - by_differences(vols - e)) / 2e-4 for e in bumps
    ]
    np.testing.assert_allclose(jax.grad(price)(vols).ravel(), vegas, atol=0.2)


@pytest.mark.slow
def test_several_noises_and_each_paths_own_kink_on_any_blocks_and_devices():
    """Each number has the law of one kinked diffusion, whatever the correlation."""

    def price(y0, **options):
        model = jp.SDE(
            lambda t, y, at: zero(y),
            lambda t, y, at: kinked(y - at),
            jp.PerPath(np.zeros(2**13)),
            calculus="ito",
            noise="diagonal",
            correlation=np.array([[1, 0.6], [0.6, 1]]),
        )
        return mean(bowl, model, y0, method="milstein", **options)

    y0, mesh = jnp.array([0.2, -0.3]), jax.make_mesh((3,), ("paths",))
    deltas = jax.grad(price)(y0)
    np.testing.assert_allclose(deltas, exact(zero, kinked, bowl)(y0, 1), atol=0.01)
    np.testing.assert_allclose(jax.grad(price)(y0, mesh=mesh, block_size=1024), deltas)


@pytest.mark.slow
def test_values_stay_and_so_do_derivatives_far_from_a_kink():
    def end(diffusion, y0):
        model = sde(jnp.sin, diffusion)
        return jp.integrate(model, y0, [0, 0.1], [0.3], [0.1], method="splitting")[-1]

    def with_slope(diffusion):
        return jax.vmap(jax.value_and_grad(lambda y: end(diffusion, y)))(starts)

    starts = jnp.array([0.2, 5.0])
    values, slopes = with_slope(lambda y: 0.5 + 0.1 * jnp.maximum(y, 0))
    smooth_values, smooth_slopes = with_slope(lambda y: 0.5 + 0.1 * y)
    np.testing.assert_allclose(values, smooth_values, rtol=1e-14)
    np.testing.assert_allclose(slopes[1], smooth_slopes[1], rtol=1e-14)


@pytest.mark.slow
def test_a_guarded_root_has_the_derivative_of_eulers_scheme():
    def end(y0):
        model = sde(lambda y: 0.04 - y, lambda y: jnp.sqrt(jnp.maximum(y, 0)))
        return jp.simulate(model, y0, 1, key=KEY, paths=64, steps=8, method="euler").ys

    assert (end(0.04) < 0).any()
    with pytest.warns(jp.SimulationWarning, match="`sqrt`"):
        slope = jax.grad(lambda y0: end(y0).sum())(0.04)
    difference = (end(0.04 + 1e-9) - end(0.04 - 1e-9)).sum() / 2e-9
    np.testing.assert_allclose(slope, difference, rtol=1e-5)


@pytest.mark.slow
def test_a_jump_with_little_noise_is_stable():
    """Every path comes to rest at the jump, and forgets its start."""
    model = sde(lambda y: jnp.where(y > 0, -2.0, 1.0), lambda y: 0.02)
    delta = jax.jacfwd(lambda y0: mean(jnp.sum, model, y0, 32, method="splitting"))
    assert abs(delta(0.5)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "diffusion", "solver", "adjoint"),
    [
        (zero, kinked, jp.LogODE(), diffrax.ForwardMode()),
        (friction, one, jp.Splitting(), diffrax.RecursiveCheckpointAdjoint()),
    ],
)
def test_in_diffeqsolve(drift, diffusion, solver, adjoint):
    def payoff(y0, key):
        ito = terms(drift, diffusion, key)
        return bowl(solve(jp.to_stratonovich(ito), solver, y0, adjoint=adjoint))

    mode = jax.jacfwd if isinstance(adjoint, diffrax.ForwardMode) else jax.grad
    deltas = jax.jit(jax.vmap(mode(payoff), (None, 0)))(
        0.5, jax.random.split(KEY, 2**14)
    )
    assert_mean(deltas, exact(drift, diffusion, bowl)(0.5, 1), bias=0.005)


@pytest.mark.slow
def test_backwards_in_time_and_with_a_pytree_state():
    """Backwards, the Itô drift of the converted equation is g g′."""

    def payoff(y0, key):
        path = jp.BrownianPath(0, 1, 32, {"x": jax.ShapeDtypeStruct((), float)}, key)
        ito = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: {"x": 0.0}),
            diffrax.ControlTerm(
                lambda t, y, _: lineax.DiagonalLinearOperator({"x": kinked(y["x"])}),
                path,
            ),
        )
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": 32}
        solution = diffrax.diffeqsolve(
            jp.to_stratonovich(ito), jp.Splitting(), 1, 0, -1 / 32, {"x": y0}, **options
        )
        return bowl(solution.ys["x"][-1])

    def drift(y):
        return kinked(y) * np.gradient(kinked(y), y)

    deltas = jax.vmap(jax.jacfwd(payoff), (None, 0))(0.5, jax.random.split(KEY, 2**14))
    assert_mean(deltas, exact(drift, kinked, bowl)(0.5, 1), bias=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "solver", "options", "match"),
    [
        (abs, diffrax.Heun(), {}, "`abs`.*jaxpoly.LogODE"),
        (abs, jp.Splitting(), {"adjoint": diffrax.BacksolveAdjoint()}, "Backsolve"),
        (jnp.floor, jp.Splitting(), {}, "diffusion .* `floor`"),
    ],
)
def test_diffeqsolve_warns_of_what_it_cannot_mend(diffusion, solver, options, match):
    def end(y0):
        converted = jp.to_stratonovich(terms(zero, diffusion, KEY, steps=2))
        return solve(converted, solver, y0, 2, **options)

    jax.eval_shape(end, 1.0)
    with pytest.warns(jp.SimulationWarning, match=match):
        jax.eval_shape(jax.grad(end), 1.0)
