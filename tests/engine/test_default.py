"""An SDE with no method gets one that suits it, and is as safe as the log-ODE."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxpoly as jp
from benchmarks.equations import EQUATIONS, assets, chain
from jaxpoly._compiler import equations, trace
from jaxpoly.engine.problem import Problem

KEY = jax.random.key(0)
NETWORK = eqx.nn.MLP(2, 2, 32, 2, jnp.tanh, key=KEY)
SPLITTING = "Splitting(stages=4)"


def scheme(model, y0, **options):
    return Problem(model, y0, 1, key=KEY, paths=1, steps=1, **options).dynamics.scheme


def diagonal(drift, diffusion, args=None, **options):
    return jp.SDE(drift, diffusion, args, calculus="ito", noise="diagonal", **options)


def neural(network):
    return jp.SDE(
        lambda t, y, f: f(y), lambda t, y, f: y, network, calculus="ito", noise_shape=()
    )


def oscillators(stiffness=1.0):
    """On a ring, with noise in each velocity that grows with it."""

    def drift(t, y, k):
        x, v = y
        return v, -k * x - 0.1 * v + jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x

    return diagonal(drift, lambda t, y, k: (0.0, 0.3 * y[1]), stiffness)


def test_small_or_elementwise_systems_keep_the_log_ode():
    for equation in (EQUATIONS["Heston"], assets(20), chain(100)):
        assert scheme(equation.model, equation.y0).method == "log_ode"


def test_a_network_is_split_whether_it_is_traced_or_not():
    def chosen(network):
        found.append(scheme(neural(network), np.ones(2)).method)

    found = []
    chosen(NETWORK)
    eqx.filter_eval_shape(chosen, NETWORK)
    with jax.disable_jit():
        chosen(NETWORK)
    assert found == [SPLITTING] * 3


def test_the_step_is_linear_in_the_diagonal_noises():
    y, h = (np.ones(1000), np.ones(1000)), np.float64(0.1)
    found = scheme(oscillators(), y)
    jaxpr, _, _ = trace(found.advance, h, h, y, found.areas(h))
    assert found.method == SPLITTING
    assert max(x.aval.size for each in equations(jaxpr) for x in each.outvars) == 2000


@pytest.mark.slow
def test_a_fast_oscillator_keeps_its_energy_and_the_result_names_the_method():
    """Two stages would double it. A mean obeys the drift's linear equation."""
    y0, options = (np.ones(20), np.zeros(20)), {"key": KEY, "paths": 256, "steps": 800}
    paths = jp.simulate(oscillators(400.0), y0, 10, **options)
    exact = scipy.linalg.expm(10 * np.array([[0, 1], [-400, -0.1]]))[:, 0]
    assert paths.method == SPLITTING
    for found, expected in zip(paths.ys, exact, strict=True):
        stderr = found.mean(axis=2).std() / 16
        assert abs(found.mean() - expected) < 4 * stderr + 0.01 * abs(expected)


@pytest.mark.slow
def test_noises_that_stop_commuting_far_from_the_start_bring_no_bias():
    """With no Itô drift the state is a martingale, whatever its diffusion."""

    def diffusion(t, y, _):
        return 1 + jnp.where((t > 0.35) & (t < 0.65), jnp.sin(jnp.roll(y, 1)), 0)

    model = diagonal(
        lambda t, y, _: 0 * jnp.roll(y, 1), diffusion, jump_ts=[0.35, 0.65]
    )
    mean = jp.expectation(
        jnp.mean, model, np.zeros(20), 1, key=KEY, paths=1024, steps=60
    )
    assert abs(mean.value) < 4 * mean.stderr < 0.04


@pytest.mark.slow
def test_four_stages_follow_the_exact_path_and_its_derivative():
    """Each number is geometric Brownian motion, so the noise alone gives its path."""
    rng, ts = np.random.default_rng(0), np.linspace(0, 1, 17)
    W, H = (rng.normal(size=(16, 20)) / np.sqrt(16 * k) for k in (1, 12))

    def end(sigma):
        model = diagonal(lambda t, y, s: 2 * t * y, lambda t, y, s: s * y, sigma)
        method = jp.Splitting(stages=4)
        return jp.integrate(model, np.ones(20), ts, W, H, method=method)[-1]

    value, slope = jax.jvp(end, (0.3,), (1.0,))
    exact = np.exp(1 - 0.3**2 / 2 + 0.3 * W.sum(axis=0))
    np.testing.assert_allclose(value, exact, rtol=2e-3)
    np.testing.assert_allclose(slope / exact, W.sum(axis=0) - 0.3, atol=1e-2)


def test_other_numbers_of_stages_are_refused():
    with pytest.raises(ValueError, match="stages must be 2 or 4"):
        jp.Splitting(stages=3)


def test_results_of_different_methods_are_pytrees_of_one_structure():
    def structure(method):
        sizes = {"key": KEY, "paths": 8, "steps": 1, "method": method}
        model = jp.IGBM(0.1, 0.04, 0.6)
        paths = jax.eval_shape(lambda: jp.simulate(model, 1, 1, **sizes))
        mean = jax.eval_shape(lambda: jp.expectation(lambda y: y, model, 1, 1, **sizes))
        assert paths.method == mean.method == method
        return jax.tree.structure((paths, mean))

    assert structure("euler") == structure("log_ode")
