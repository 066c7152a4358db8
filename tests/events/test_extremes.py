"""Extremes over continuous time, against the reflection principle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpoly as jp
from tests.stats import assert_mean, assert_value_and_slopes

KEY = jax.random.key(0)


def test_one_step_of_gbm_gives_the_law_of_each_extreme():
    model, options = jp.GBM(0.32, 0.8), {"key": KEY, "paths": 2**15, "steps": 1}
    track = jp.Maximum(), jp.Minimum(), jp.Maximum(lambda t, y: jnp.log(y))
    paths = jp.simulate(model, 1, 1, track=track, **options)
    high, low, log_high = np.asarray(paths.tracked)
    levels = np.array([0.2, 0.7, 1.4, 2.5])
    assert_mean(np.log(high) > 0.8 * levels, 2 * norm.sf(levels))
    assert_mean(np.log(low) < -0.8 * levels, 2 * norm.sf(levels))
    np.testing.assert_allclose(np.log(high), log_high, atol=1e-9)
    # Feller (1951) has the range's mean square, 4 log 2, which needs the joint law.
    assert_mean(np.log(high / low) ** 2 / 0.64, 4 * np.log(2), bias=0.03)
    alone = jp.simulate(model, 1, 1, **options)
    np.testing.assert_allclose(paths.ys, alone.ys, rtol=1e-13)


@pytest.mark.slow
def test_a_lookback_with_its_delta_and_vega():
    def exact(p):
        y0, sigma = p
        d, share = 0.05 / sigma + sigma / 2, sigma**2 / 0.1
        return y0 * (
            np.exp(0.05) * norm.cdf(d) * (1 + share) + norm.cdf(sigma - d) * (1 - share)
        )

    def mean(p):
        options = {"key": KEY, "paths": 2**16, "steps": 3, "sampler": "sobol"}
        model, last = jp.GBM(0.05, p[1]), lambda ys, high: high[-1]
        return jp.expectation(last, model, p[0], 1, track=jp.Maximum(), **options)

    p = jnp.array([100, 0.25])
    assert_value_and_slopes(mean, exact, p)
    with pytest.warns(jp.SimulationWarning, match="sets a new record"):
        jax.eval_shape(jax.hessian(lambda p: mean(p).value), p)


@pytest.mark.slow
def test_a_square_root_near_zero_and_a_tolerance():
    """dy = dt + 2√y dW is W², and E max W² is twice Catalan's number."""
    model = jp.CIR(1e-6, 1e6, 2.0)
    high = jp.expectation(
        lambda ys, high: high[-1],
        model,
        0,
        1,
        key=KEY,
        tolerance=0.02,
        track=jp.Maximum(),
    )
    assert high.converged
    assert high.value == pytest.approx(2 * 0.915966, abs=0.03)


def test_no_path_loses_its_derivative_when_a_kernel_recomputes_a_maximums_rival():
    def highest(y0):
        options = {"key": KEY, "paths": 8192, "steps": 3, "track": jp.Maximum()}
        return jp.simulate(jp.GBM(0.05, 0.25), y0, 1, **options).tracked

    values, slopes = jax.jvp(highest, (100.0,), (1.0,))
    np.testing.assert_allclose(slopes, values / 100, rtol=1e-9)
