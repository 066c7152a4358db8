"""Derivatives through `Survival`, against closed forms and differences of values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxpoly as jp
from benchmarks import references
from benchmarks.barrier_greeks import HESTON_DELTAS, heston_knock_out, slope
from jaxpoly.trackers.crossings import smoothly_clear, with_kinks

pytestmark = pytest.mark.filterwarnings("error::jaxpoly.SimulationWarning")

KEY = jax.random.key(0)
RATE, SIGMA = 0.04, 0.2
GBM = jp.GBM(RATE, SIGMA)


def means(
    track,
    y0,
    model: jp.AbstractModel = GBM,
    payoff=lambda ys, alive: alive[-1],
    **options,
):
    """The mean of each independent batch, along the first axis."""
    options = {"key": KEY, "paths": 2**17, "steps": 2, "sampler": "sobol"} | options
    return jp.expectation(payoff, model, y0, 1, track=track, **options).batches


def assert_agrees(batches, exact, precision):
    """Within four standard errors, which are at most `precision` of the exact value."""
    batches, exact = np.asarray(batches, float), np.asarray(exact)
    stderr = stats.sem(batches)
    np.testing.assert_array_less(abs(batches.mean(axis=0) - exact), 4 * stderr)
    np.testing.assert_array_less(stderr, precision * abs(exact))


def second_difference(price, y0=100.0):
    return (price(y0 + 0.1) - 2 * price(y0) + price(y0 - 0.1)) / 0.1**2


def no_touch(x, t=1.0):
    y0, barrier, sigma = x
    distance, drift = jnp.log(y0 / barrier) / sigma, RATE / sigma - sigma / 2
    above, image = (norm.cdf((d + drift * t) / t**0.5) for d in (distance, -distance))
    return above - jnp.exp(-2 * drift * distance) * image


def no_touch_gamma(t=1.0):
    return second_difference(lambda y0: no_touch((y0, 85, SIGMA), t))


@pytest.mark.slow
def test_the_gamma_of_a_no_touch():
    gamma = slope(slope(lambda y0: means(jp.Survival(85), y0)))
    assert_agrees(jax.jit(gamma)(100.0), no_touch_gamma(), 0.03)


@pytest.mark.slow
def test_the_hessian_in_the_start_the_barrier_and_the_volatility():
    def chance(x):
        return means(jp.Survival(x[1]), x[0], jp.GBM(RATE, x[2]), paths=2**20)

    x = np.array([100, 85, SIGMA])
    assert_agrees(jax.jit(jax.hessian(chance))(x), jax.hessian(no_touch)(x), 0.06)


def test_a_level_that_no_noise_drives():
    """y = y0 + 4t + ∫ W dt all but surely rises, so only its normal end matters."""
    model = jp.SDE(
        lambda t, y, _: jnp.array([y[1], 0]),
        lambda t, y, _: jnp.array([0.0, 1.0]),
        calculus="ito",
        noise_shape=(),
    )
    track = jp.Survival(upper=4.1, of=lambda t, y: y[0])

    def chance(y0):
        return means(track, jnp.array([y0, 4]), model, steps=32, paths=2**12)

    assert_agrees(jax.jit(slope(chance))(0.0), -stats.norm.pdf(0.1, 0, 3**-0.5), 0.03)


@pytest.mark.parametrize(
    "of", [None, pytest.param(lambda t, y: y, marks=pytest.mark.slow)]
)
def test_a_third_derivative_warns(of):
    def chance(y0):
        return means(jp.Survival(85, of=of), y0, paths=64, sampler="random").mean()

    gamma = jax.jit(slope(slope(chance)))
    gamma.trace(100.0)
    with pytest.warns(jp.SimulationWarning, match="Third and higher .* Survival"):
        jax.jit(slope(gamma)).trace(100.0)


def test_a_kink_weighs_a_line_by_its_value_at_zero():
    x, weights = np.polynomial.legendre.leggauss(400)
    x, weights = (x + 1) / 2, weights / 2
    curvature = jax.jit(jax.vmap(slope(slope(lambda x: with_kinks(x, x, 1)))))(x)
    assert weights @ (curvature * (2 + 3 * x)) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(("unit", "overshoot"), [(0.0, 0), (1.0, 0.5826)])
def test_smoothing_keeps_the_mean_minimum_of_a_gaussian_walk(unit, overshoot):
    """Broadie, Glasserman and Kou's constant is how far a bridge goes beyond it."""
    walks = np.random.default_rng(0).normal(size=(2000, 128)).cumsum(axis=1)
    gaps = walks - walks.min(axis=1, keepdims=True)

    def touched(margin):
        ends = gaps[:, :-1] + margin, gaps[:, 1:] + margin
        return 1 - smoothly_clear(ends, (unit, unit)).prod(axis=1).mean()

    margins = np.linspace(-3, 5, 33)
    depth = np.trapezoid(jax.lax.map(touched, margins), margins) - 3
    assert depth == pytest.approx(overshoot, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("lower", "upper", "strike"), [(90, None, 100), (85, 130, 85)])
def test_the_gamma_of_a_knock_out_call(lower, upper, strike):
    def call(y0):
        def payoff(ys, alive):
            return np.exp(-RATE) * alive[-1] * jnp.maximum(ys[-1] - strike, 0)

        return means(jp.Survival(lower, upper), y0, payoff=payoff, paths=2**20)

    def exact(y0):
        return references.double_knock_out_call(
            y0, strike, lower, upper or 500, RATE, SIGMA, 1
        )

    assert_agrees(jax.jit(slope(slope(call)))(100.0), second_difference(exact), 0.05)


@pytest.mark.slow
def test_gammas_at_a_saved_time_and_with_windows():
    track = [
        jp.Survival(85),
        jp.Survival(lambda t: jnp.where(t < 0.5, 85, -jnp.inf)),
        jp.Survival(lambda t: jnp.where(t < 0.5, -jnp.inf, 85)),
    ]

    def chances(y0):
        def payoff(ys, alive):
            return [alive[0][0], alive[0][1], alive[1][1], alive[2][1]]

        return means(track, y0, payoff=payoff, save_at=[0.5, 1], paths=2**19)

    def opens_late(y0):
        y = np.linspace(85, 300, 2001)
        median = y0 * np.exp((RATE - SIGMA**2 / 2) / 2)
        density = stats.lognorm.pdf(y, SIGMA * 0.5**0.5, scale=median)
        return integrate.simpson(density * no_touch((y, 85, SIGMA), 0.5), x=y)

    half, whole = no_touch_gamma(0.5), no_touch_gamma()
    exact = np.array([half, whole, half, second_difference(opens_late)])
    assert_agrees(jax.jit(slope(slope(chances)))(100.0), exact, 0.05)


@pytest.mark.slow
def test_a_start_next_to_a_moving_barrier_on_a_function_of_a_vector():
    """The ratio of two GBMs is one, and a barrier e^(ct) is a line in its logarithm."""
    model = jp.SDE(
        lambda t, y, _: 0 * y,
        lambda t, y, _: jnp.diag(jnp.array([0.3, 0.4]) * y),
        calculus="stratonovich",
        noise_shape=(2,),
    )
    track = jp.Survival(lambda t: 97 * jnp.exp(-0.4 * t), of=lambda t, y: y[0] / y[1])
    gamma = slope(slope(lambda y0: means(track, jnp.array([y0, 1]), model)))
    exact = second_difference(
        lambda y0: references.above_a_line(np.log(y0 / 97) / 0.5, 0.4 / 0.5, 1)
    )
    assert_agrees(jax.jit(gamma)(100.0), exact, 0.05)


@pytest.mark.slow
def test_reverse_over_reverse_through_the_checkpointed_loop():
    """More than 8 varying numbers take it. Blocks do not matter either."""

    def chance(starts, **options):
        track = jp.Survival(85, of=lambda t, y: y)
        return means(track, starts.mean(), paths=2**10, steps=3, **options).mean()

    def delta(starts):
        return jax.grad(chance)(starts, block_size=256).sum()

    forward = slope(slope(lambda y0: chance(y0 * jnp.ones(1))))
    found = jax.jit(jax.grad(delta))(np.full(9, 100.0)).sum()
    np.testing.assert_allclose(found, jax.jit(forward)(100.0), rtol=1e-9)


@pytest.mark.slow
def test_float32_under_vmap():
    def chance(y0):
        return means(jp.Survival(85), y0, dtype=jnp.float32, steps=1)

    def gamma(y0):
        return jax.jacfwd(jax.jacrev(chance))(y0)

    inside, outside = jax.jit(jax.vmap(gamma))(np.array([100, 80], np.float32))
    assert inside.dtype == np.float32
    assert_agrees(inside, no_touch_gamma(), 0.02)
    assert not outside.any()


@pytest.mark.slow
def test_noise_that_stops_for_a_while():
    """Only the drift crosses the barrier then. It is watched from t = ½."""
    model = jp.SDE(
        lambda t, y, _: -1.0,
        lambda t, y, _: jnp.where(t < 0.5, 1.0, 0.0),
        calculus="ito",
        jump_ts=[0.5],
    )
    track = jp.Survival(lambda t: jnp.where(t < 0.5, -jnp.inf, -1))

    def chance(y0):
        return means(track, y0, model, steps=8, paths=2**15)

    assert_agrees(jax.jit(slope(chance))(0.0), stats.norm.pdf(0, 0, 0.5**0.5), 0.03)


@pytest.mark.slow
def test_heston_with_and_without_a_variance_that_reaches_zero():
    def means(y0, sigma):
        return heston_knock_out(y0, KEY, sigma, 2**16).batches

    both = jax.jit(lambda y0, sigma: jax.jvp(means, (y0, sigma), (1.0, 0.0)))
    for sigma, exact in HESTON_DELTAS.items():
        assert_agrees(both(100.0, sigma)[1], exact, 0.11)

    # Under Feller's condition nothing is smoothed, and the derivative is pathwise.
    (up, delta), (down, _) = both(100 + 1e-7, 0.3), both(100 - 1e-7, 0.3)
    np.testing.assert_allclose(delta.mean(), (up - down).mean() / 2e-7, atol=1e-4)
