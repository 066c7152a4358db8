"""First exit, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxpoly as jp
from jaxpoly.trackers.bridge import leaves_by, stays_between
from tests.stats import assert_mean, assert_value_and_slopes

KEY = jax.random.key(0)


def brownian(drift, mu=None, sigma=1.0):
    return jp.SDE(drift, lambda t, y, _: sigma + 0 * y, mu, calculus="ito")


@pytest.mark.parametrize("width", [0.6, 1.0, 3.0])
def test_over_a_step_the_chances_add_up_and_a_martingale_keeps_its_mean(width):
    start, ends = 0.3 * width, np.linspace(-8, 8, 16001) + 0.3 * width
    lower, upper = (start, ends), (width - start, width - ends)
    inside = (ends > 0) & (ends < width)
    stays = np.where(inside, stays_between(lower, upper), 0)
    by_lower, by_upper = (
        leaves_by(a, np.maximum(b, 0), width) for a, b in (lower, upper)
    )
    np.testing.assert_allclose((stays + by_lower + by_upper)[inside], 1, atol=1e-5)
    by_upper = np.where(ends < width, by_upper, 1 - by_lower)
    density = np.exp(-((ends - start) ** 2) / 2) / np.sqrt(2 * np.pi)
    mean = integrate.trapezoid(density * (stays * ends + by_upper * width), ends)
    assert mean == pytest.approx(start, abs=1e-5)


def test_a_path_stops_before_it_blows_up_and_so_do_its_trackers():
    track = jp.Exit(upper=2), jp.Survival(upper=1.9), jp.Integral(lambda t, y: 1.0)
    model = brownian(lambda t, y, _: y**2)
    options = {"key": KEY, "paths": 256, "steps": 100, "method": "euler"}
    paths = jp.simulate(model, 1, 5, track=track, **options)
    exits, alive, elapsed = jax.tree.map(np.asarray, paths.tracked)
    stopped = exits.inside == 0
    assert stopped.mean() > 0.8
    assert not paths.failed
    assert (np.asarray(paths.ys)[stopped] == 2).all()
    assert (alive[stopped] == 0).all()
    assert (elapsed[stopped] > exits.time[stopped]).all()
    assert elapsed[stopped].mean() < 2
    with pytest.raises(ValueError, match="only one Exit"):
        jp.simulate(model, 1, 5, track=[jp.Exit(0), jp.Exit(upper=2)], **options)


@pytest.mark.slow
def test_a_survival_of_zero_stays_zero():
    model, track = brownian(lambda t, y, _: y**2), jp.Survival(upper=2)
    options = {"key": KEY, "paths": 256, "steps": 100, "method": "euler"}
    with pytest.warns(jp.SimulationWarning):
        paths = jp.simulate(model, 1, 5, track=track, **options)
    overflowed = ~np.isfinite(paths.ys)
    assert overflowed.any()
    assert (np.asarray(paths.tracked)[overflowed] == 0).all()


@pytest.mark.slow
def test_the_side_and_the_time_with_their_derivatives():
    def exits(p):
        model = brownian(lambda t, y, mu: mu + 0 * y, p[0])
        options = {"key": KEY, "paths": 2**13, "steps": 30, "method": "euler"}
        both = lambda ys, x: [x.upper[-1], x.time[-1]]  # noqa: E731
        return jp.expectation(both, model, 0, 6, track=jp.Exit(-1, p[1]), **options)

    def exact(p):
        mu, top = p
        upper = jnp.expm1(-2 * mu) / jnp.expm1(-2 * mu * (top + 1))
        return jnp.stack([upper, (upper * (top + 1) - 1) / mu])

    assert_value_and_slopes(exits, exact, jnp.array([1.0, 1.0]), bias=0.005)


@pytest.mark.slow
def test_absorption_where_the_diffusion_ends():
    """dy = √y dW reaches zero by time t with chance exp(−2 y0 / t)."""
    diffusion = lambda t, y, _: jnp.array([jnp.sqrt(y[0]), 0.0])  # noqa: E731
    model = jp.SDE(lambda t, y, _: 0 * y, diffusion, calculus="ito", noise_shape=())
    options = {"key": KEY, "paths": 2**14, "steps": 200, "method": "euler"}
    track = jp.Exit(0, of=lambda t, y: y[0])
    paths = jp.simulate(model, [0.5, 0], 1, track=track, **options)
    assert not paths.failed
    assert_mean(paths.tracked.lower, np.exp(-1), bias=0.01)


@pytest.mark.slow
def test_a_level_that_no_noise_drives_has_its_derivative():
    """x moves at a constant speed that the first instant's noise has set."""

    def chance(p):
        drift = lambda t, y, _: jnp.array([y[1], 0.0])  # noqa: E731
        model = jp.SDE(drift, lambda t, y, _: 0 * y, calculus="ito", noise_shape=())
        speeds = special.ndtri((np.arange(2**14) + 0.5) / 2**14)
        starts = jp.PerPath(np.stack([0 * speeds, speeds], axis=1))
        track = jp.Exit(upper=p[0], of=lambda t, y: y[0])
        options = {"key": KEY, "paths": 2**14, "steps": 32, "method": "euler"}
        return jp.expectation(
            lambda ys, x: x.upper[-1], model, starts, 1, track=track, **options
        )

    exact = lambda p: jax.scipy.stats.norm.sf(p[0])  # noqa: E731
    assert_value_and_slopes(chance, exact, jnp.array([0.7]), bias=0.003)


@pytest.mark.slow
def test_a_product_of_survivals_is_exact_for_the_worst_of_independent_assets():
    model = jp.SDE(
        lambda t, y, _: 0 * y,
        lambda t, y, _: y / 4,
        calculus="stratonovich",
        noise="diagonal",
    )
    track = [jp.Survival(0.8, of=lambda t, y, i=i: y[i]) for i in range(3)]
    paths = jp.simulate(
        model, np.ones(3), 1, key=KEY, paths=2**15, steps=1, track=track
    )
    assert_mean(
        np.prod(paths.tracked, axis=0), special.erf(-4 * np.log(0.8) / 2**0.5) ** 3
    )
