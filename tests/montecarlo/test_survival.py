import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpoly as jp
from benchmarks import references
from jaxpoly.trackers.bridge import stays_between

KEY = jax.random.key(0)
GBM = jp.GBM(0.05, 0.2)
SOBOL = {"key": KEY, "paths": 2**17, "sampler": "sobol"}


def knock_out(track, y0=100.0, steps=16, **options):
    return jp.expectation(
        lambda ys, alive: np.exp(-0.05) * alive[-1] * jnp.maximum(ys[-1] - 100, 0),
        *(GBM, y0, 1),
        steps=steps,
        track=track,
        **SOBOL | options,
    )


def chance(model, y0, track, steps, **options):
    return jp.expectation(
        lambda ys, alive: alive[-1],
        *(model, y0, 1),
        steps=steps,
        track=track,
        **SOBOL | options,
    )


def down_and_out(y0, barrier):
    return knock_out(jp.Survival(barrier), y0, paths=2**19).value


@pytest.mark.heavy
def test_down_and_out_call():
    """The Black–Scholes closed form."""
    both = jax.value_and_grad(down_and_out, (0, 1))
    price, (delta, _) = both(100.0, 90.0)
    assert price == pytest.approx(8.665472, rel=1e-3)
    assert delta == pytest.approx(0.830169, rel=5e-3)
    for barrier in (100.0, 110.0):  # starting on it, and beyond it
        assert jax.tree.leaves(both(100.0, barrier)) == [0, 0, 0]


@pytest.mark.heavy
def test_double_barrier_wide_and_narrow():
    for lower, upper in [(80, 130), (92, 109)]:
        call = knock_out(jp.Survival(lower, upper), steps=1)
        exact = references.double_knock_out_call(100, 100, lower, upper, 0.05, 0.2, 1)
        assert abs(call.value - exact) < 3 * call.stderr < 2e-3 * exact


@pytest.mark.heavy
@pytest.mark.slow
def test_igbm_against_its_backward_equation():
    model = jp.IGBM(0.1, 0.04, 0.6)
    result = chance(model, 0.06, jp.Survival(0.03, 0.1), 16)
    exact = references.survival(model.drift, model.diffusion, 0.06, 0.03, 0.1, 1)
    assert abs(result.value - exact) < 3 * result.stderr < 1e-3


def test_a_moving_barrier_on_a_function_of_a_vector():
    """The ratio of two GBMs is one, and a barrier e^(ct) is a line in its logarithm."""
    model = jp.SDE(
        lambda t, y, _: 0 * y,
        lambda t, y, _: jnp.diag(jnp.array([0.3, 0.4]) * y),
        calculus="stratonovich",
        noise_shape=(2,),
    )
    track = jp.Survival(lambda t: 0.7 * jnp.exp(0.2 * t), of=lambda t, y: y[0] / y[1])
    result = chance(model, np.ones(2), track, 2, paths=2**14)
    exact = references.above_a_line(-np.log(0.7) / 0.5, -0.2 / 0.5, 1)
    assert abs(result.value - exact) < 3 * result.stderr < 3e-3


def test_a_window_and_no_noise():
    """y = 100 e^(0.05 t) passes 103 at t = 0.59."""

    def window(end):
        return jp.Survival(upper=lambda t: jnp.where(t < end, 103, jnp.inf))

    paths = jp.simulate(
        *(jp.GBM(0.05, 0), 100, 1),
        key=KEY,
        paths=1,
        steps=4,
        save_at=[0, 0.5, 1],
        track=[window(0.5), window(0.75)],
    )
    np.testing.assert_array_equal(paths.tracked, [[[1, 1, 1]], [[1, 1, 0]]])


@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99), st.floats(0.2, 4))
def test_a_bridge_between_barriers(start, end, width):
    x0, x1, waves = start * width, end * width, np.pi * np.arange(1, 99) / width
    modes = np.sin(waves * x0) * np.sin(waves * x1) @ np.exp(-(waves**2) / 2)
    exact = 2 / width * modes * np.sqrt(2 * np.pi) * np.exp((x1 - x0) ** 2 / 2)
    found = jax.jit(stays_between)((x0, x1), (width - x0, width - x1))
    assert found == pytest.approx(exact, abs=2e-6)


@pytest.mark.slow
def test_reverse_mode_is_finite_outside_the_barriers_and_in_float32():
    def total(y0s):
        track = jp.Survival(70, 140)
        options = {"key": KEY, "paths": 12, "steps": 4, "track": track}
        return jp.simulate(GBM, jp.PerPath(y0s), 1, **options).tracked.sum()

    y0s = np.array([0, 50, 70, 140, 1e6, *np.linspace(91, 119, 7)], np.float32)
    slopes = jax.grad(total)(y0s)
    assert slopes.dtype == np.float32
    assert np.isfinite(slopes).all()
    assert not slopes[:5].any()
    assert slopes[5:].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs a lower barrier, an upper one, or both"),
        ({"lower": 110, "upper": 90}, "must not be above the upper, got lower=110"),
        ({"lower": lambda t: 90 + 40 * t, "upper": 110}, "upper=110 at t=0.50"),
        ({"lower": np.nan}, "lower must be a number"),
        ({"upper": [1, 2]}, "upper must be a scalar"),
        ({"lower": "90"}, "lower must be a real number"),
        ({"lower": lambda t, y: 90}, r"lower must be a function of \(t\)"),
        ({"lower": lambda t: jnp.ones(2)}, "lower must give one number"),
        ({"lower": 1, "of": lambda t, y: jnp.ones(2)}, "of must give one number"),
        ({"lower": 1, "of": 0}, "of must be a function"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        knock_out(jp.Survival(**arguments))


def test_a_vector_state_needs_of():
    with pytest.raises(ValueError, match=r"of=lambda t, y: y\[0\]"):
        chance(jp.Heston(1, 0.04, 0.3, 0), [100, 0.04], jp.Survival(90), 4)


def test_traced_barriers_that_cross_give_nan():
    def price(lower):
        return knock_out(jp.Survival(lower, 110), steps=1, paths=2, sampler="random")

    assert np.isnan(jax.jit(price)(120.0).value)
