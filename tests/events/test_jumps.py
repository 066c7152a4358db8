"""Jump diffusions, against closed forms and QuantLib."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson

import jaxpoly as jp
from tests.stats import assert_mean, assert_value_and_slopes

KEY = jax.random.key(0)
STILL = jp.GBM(0.0, 0.0)


def count(t, y, z, args):
    return y + 1


def counted(rate, **options):
    model = jp.JumpDiffusion(STILL, rate, count, max_jumps=options.pop("most", 16))
    return jp.simulate(
        model, 0.0, 1, **{"key": KEY, "paths": 4096, "steps": 2} | options
    )


def test_the_jumps_are_poisson_and_bad_rates_are_named():
    counts = np.asarray(counted(3.0).ys)
    assert_mean(counts == np.arange(8), poisson.pmf(np.arange(8.0), 3.0))
    with pytest.warns(jp.SimulationWarning, match="max_jumps"):
        assert counted(60.0).failed > 0
    for rate in (-1.0, np.inf, np.nan):
        with pytest.raises(ValueError, match="rate must be finite"):
            jp.JumpDiffusion(STILL, rate, count)


def test_bad_functions_are_named():
    def run(rate=1.0, jump=count):
        model = jp.JumpDiffusion(jp.Heston(1, 0.04, 0.1, 0), rate, jump)
        jp.simulate(model, [1, 0.04], 1, key=KEY, paths=8, steps=2)

    with pytest.raises(ValueError, match="whole state after the jump"):
        run(jump=lambda t, y, z, args: y[0] * z)
    with pytest.raises(TypeError, match=r"function of \(t, y, z, args\)"):
        run(jump=lambda y, z: y)
    with pytest.raises(ValueError, match="rate must give one number"):
        run(rate=lambda t, y, args: y)
    with pytest.raises(TypeError, match="integrate has no key"):
        jp.integrate(jp.JumpDiffusion(STILL, 1, count), 1, [0, 1], [0.0], [0.0])


def traced(function, *args):
    """The warnings of a derivative, with nothing compiled."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.eval_shape(jax.grad(function), *args)
    return " ".join(str(x.message) for x in caught)


@pytest.mark.slow
def test_a_derivative_that_misses_something_warns():
    def paths(y0, rate, p=0.5):
        jump = lambda t, y, z, p: y + jnp.where(z < p, 1.0, -1.0)  # noqa: E731
        model = jp.JumpDiffusion(STILL, rate, jump, p)
        return jp.simulate(model, y0, 1, key=KEY, paths=8, steps=1).ys.mean()

    assert not traced(lambda y0: paths(y0, 1.0), 1.0)
    assert "how often" in traced(lambda rate: paths(1.0, rate), 1.0)
    assert "nest a JumpDiffusion" in traced(lambda p: paths(1.0, 1.0, p), 0.5)
    with pytest.raises(ValueError, match="no derivative in rate"):
        jax.grad(lambda rate: paths(1.0, rate))(0.0)


@pytest.mark.slow
def test_a_path_has_the_same_jumps_on_any_grid_and_keeps_its_brownian_path():
    rates = jp.PerPath(jnp.linspace(0, 6, 4096))
    counts = counted(rates).ys
    assert_mean(counts[:, 0] - rates.values, 0)
    finer = counted(rates, steps=7, save_at=[0.3, 1], block_size=1000, sampler="sobol")
    np.testing.assert_array_equal(counts[:, 0], finer.ys[:, 1])

    model, sizes = jp.GBM(0.1, 0.3), {"key": KEY, "paths": 4096, "steps": 2}
    doubling = jp.JumpDiffusion(model, rates, lambda t, y, z, args: 2 * y)
    with_jumps, without = (jp.simulate(x, 1, 1, **sizes).ys for x in (doubling, model))
    np.testing.assert_allclose(with_jumps, without * 2**counts, rtol=1e-12)


@pytest.mark.slow
def test_an_accelerators_loop_takes_the_same_jumps(monkeypatch):
    expected = counted(3.0).ys
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *x, default, **_: default(*x)
    )
    np.testing.assert_array_equal(counted(3.0, most=15).ys, expected)


@pytest.mark.slow
def test_merton_in_one_step_with_every_derivative():
    def exact(p):
        y0, sigma, rate, mean, spread = p
        n, growth = jnp.arange(30.0), mean + spread**2 / 2
        width = jnp.sqrt(sigma**2 + n * spread**2)
        forward = y0 * jnp.exp(0.05 - rate * jnp.expm1(growth) + n * growth)
        d = jnp.log(forward / 100) / width + width / 2
        return poisson.pmf(n, rate) @ (
            forward * norm.cdf(d) - 100 * norm.cdf(d - width)
        )

    def price(p):
        y0, sigma, rate, mean, spread = p
        between = jp.GBM(0.05 - rate * jnp.expm1(mean + spread**2 / 2), sigma)
        jump = lambda t, y, z, args: y * jnp.exp(mean + spread * z)  # noqa: E731
        model = jp.JumpDiffusion(between, rate, jump)
        call = lambda ys: jnp.maximum(ys[-1] - 100, 0)  # noqa: E731
        return jp.expectation(call, model, y0, 1, key=KEY, paths=2**18, steps=1)

    assert_value_and_slopes(price, exact, jnp.array([100, 0.2, 1, -0.1, 0.15]))


@pytest.mark.slow
def test_births_and_deaths_at_rates_that_depend_on_the_state_in_reverse_mode():
    """Each of y dies at rate d and gives birth at rate b, so E y grows at b − d."""

    def mean(p, deaths=lambda t, y, p: p[1] * y):
        model = jp.JumpDiffusion(STILL, lambda t, y, p: p[0] * y, count, p)
        model = jp.JumpDiffusion(model, deaths, lambda t, y, z, p: y - 1, p)
        return jp.expectation(jnp.sum, model, 2, p[2], key=KEY, paths=2**16, steps=2)

    # With so many inputs, the gradient is taken in reverse mode.
    p = jnp.array([0.6, 0.9, 1.2, *np.zeros(7)])
    gradient = jax.grad(lambda p: mean(p).value)(p)
    exact = jax.grad(lambda p: 2 * jnp.exp((p[0] - p[1]) * p[2]))(p)
    np.testing.assert_allclose(gradient, exact, atol=0.08)  # four standard errors
    with pytest.raises(ValueError, match="rate was negative"):
        mean(p, lambda t, y, p: p[1] * (y - 1.5))


@pytest.mark.slow
def test_the_weak_order_is_two():
    """The mean is ∫ 2 exp(−3t) dt, and the splitting makes it the trapezium rule."""
    model = jp.JumpDiffusion(jp.GBM(-3.0, 0.0), 2.0, count)
    for n, h in ((1, 1.0), (2, 0.5)):
        mean = jp.expectation(jnp.sum, model, 0, 1, key=KEY, paths=2**18, steps=n)
        trapezium = (1 - np.exp(-3)) * h / np.tanh(3 * h / 2)
        assert_mean(mean.batches, trapezium)


class Squares(jp.AbstractTracker):
    def start(self, t0, y0):
        return 0.0

    def update(self, carried, step):
        return carried + (step.y1 - step.y0) ** 2


@pytest.mark.slow
def test_trackers_see_both_sides_of_a_jump():
    """The path is 1 → 3 → 1 → 3…, so it is often back before the step ends."""
    model = jp.JumpDiffusion(STILL, 2.0, lambda t, y, z, args: 4 - y)
    track = jp.Survival(upper=2), jp.Maximum(), Squares()
    options = {"key": KEY, "paths": 4096, "steps": 1}
    paths = jp.simulate(model, 1, 1, track=track, **options)
    never = np.asarray(counted(2.0).ys == 0)
    np.testing.assert_array_equal(paths.tracked[0], never)
    np.testing.assert_array_equal(paths.tracked[1], np.where(never, 1, 3))
    np.testing.assert_array_equal(paths.tracked[2], (paths.ys - 1) ** 2)


@pytest.mark.slow
def test_ruin_by_a_jump_has_its_derivatives():
    """Cramér and Lundberg's insurer, with claims at rate 1 and of mean 1."""

    def ruin(p):
        premiums = jp.SDE(
            lambda t, y, c: c + 0 * y, lambda t, y, _: 0 * y, p[1], calculus="ito"
        )
        model = jp.JumpDiffusion(
            premiums, 1.0, lambda t, y, z, _: y + jnp.log(norm.cdf(z))
        )
        options = {"key": KEY, "paths": 2**13, "steps": 80, "method": "euler"}
        return jp.expectation(
            lambda ys, x: x.lower[-1], model, p[0], 8, track=jp.Exit(0), **options
        )

    def exact(p):
        return jnp.exp((1 / p[1] - 1) * p[0]) / p[1]

    assert_value_and_slopes(ruin, exact, jnp.array([1.0, 3.0]), bias=0.002)


def test_a_draw_that_all_paths_share_warns():
    def mean(payoff=jnp.sum, model=STILL):
        sizes = {"key": KEY, "paths": 8, "steps": 1}
        jax.eval_shape(lambda: jp.expectation(payoff, model, 1.0, 1, **sizes))

    with pytest.warns(jp.SimulationWarning, match="The payoff draws"):
        mean(lambda ys: ys * 2.0 ** jax.random.poisson(KEY, ys).astype(float))
    jump = lambda t, y, z, args: y + jax.random.normal(KEY)  # noqa: E731
    with pytest.warns(jp.SimulationWarning, match="The model or a tracker draws"):
        mean(model=jp.JumpDiffusion(STILL, 1, jump))
    mean(lambda ys: jax.random.normal(jax.random.fold_in(KEY, ys[0].astype(int))))


@pytest.mark.slow
def test_jumps_and_exits_are_the_same_on_a_mesh_under_jit():
    model = jp.JumpDiffusion(jp.GBM(0, 0.3), 2.0, lambda t, y, z, _: y * jnp.exp(z / 4))

    @jax.jit(static_argnums=0)
    def paths(mesh):
        options = {"key": KEY, "paths": 1002, "steps": 4, "sampler": "antithetic"}
        track = jp.Exit(upper=1.5), jp.Minimum()
        paths = jp.simulate(model, 1, 1, track=track, mesh=mesh, **options)
        return paths.ys, paths.tracked

    shared, alone = paths(jax.make_mesh((3,), ("x",))), paths(None)
    jax.tree.map(lambda *x: np.testing.assert_allclose(*x, atol=1e-12), shared, alone)
    assert alone[0].max() > 1.5  # by a jump, since a step stops on the barrier
