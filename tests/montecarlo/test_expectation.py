import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp

KEY = jax.random.key(0)
MODEL = jp.IGBM(0.1, 0.04, 0.6)
every_sampler = pytest.mark.parametrize("sampler", ["random", "antithetic", "sobol"])


def call(ys):
    return jnp.maximum(ys[-1] - 0.04, 0)


def estimate(payoff=call, model=MODEL, y0=0.06, t1=5, paths=1000, steps=10, **options):
    return jp.expectation(
        payoff, model, y0, t1, key=KEY, paths=paths, steps=steps, **options
    )


@every_sampler
def test_call_value(sampler):
    """The value is from a spectral solution of the forward Kolmogorov equation."""
    result = estimate(paths=2**18, steps=20, sampler=sampler)
    assert abs(result.value - 0.0255997) < 3 * result.stderr < 1e-3


@pytest.mark.parametrize("paths", [5, 1000])
def test_is_the_sample_mean_and_its_standard_error(paths):
    options = {"paths": paths, "steps": 10, "save_at": [1, 5]}
    ys = np.asarray(jp.simulate(MODEL, 0.06, 5, key=KEY, **options).ys)
    result = estimate(lambda ys: ys, block_size=128, **options)
    np.testing.assert_allclose(result.value, ys.mean(axis=0))
    np.testing.assert_allclose(result.stderr, ys.std(axis=0, ddof=1) / paths**0.5)


def test_antithetic_pairs_cancel_what_is_linear():
    sde = jp.SDE(
        lambda t, y, _: 0, lambda t, y, _: jnp.eye(2), calculus="ito", noise_shape=(2,)
    )
    result = estimate(lambda ys: ys[-1], sde, [1, 2], sampler="antithetic")
    np.testing.assert_allclose(
        [result.value, result.stderr], [[1, 2], [0, 0]], atol=1e-14
    )


@pytest.mark.parametrize("steps", [3, 75])
def test_sobol_paths_are_brownian_on_any_grid(steps):
    """The state is (W, ∫W dt) for two noises, which the log-ODE solves exactly."""
    sde = jp.SDE(
        lambda t, y, _: jnp.stack([0 * y[0], y[0]]),
        lambda t, y, _: jnp.stack([jnp.eye(2), jnp.zeros((2, 2))]),
        calculus="stratonovich",
        noise_shape=(2,),
    )
    ts = np.array([0.013, 0.4, 0.41, 0.9])

    def moments(ys):
        W, integral = ys[:, 0], ys[:, 1]
        return jnp.stack(
            [
                W[:, 0] * W[0, 0],
                W[:, 0] * W[:, 1],
                (W * integral)[:, 1],
                integral[:, 0] ** 2,
            ]
        )

    result = estimate(
        moments, sde, np.zeros((2, 2)), 1, 10_001, steps, sampler="sobol", save_at=ts
    )
    expected = np.array([0 * ts + ts[0], 0 * ts, ts**2 / 2, ts**3 / 3])
    assert np.all(abs(result.value - expected) < 4.5 * result.stderr)


def test_sums_stay_accurate_in_float32():
    def offset(ys):
        return 1000 + ys[-1]

    options = {"paths": 4_000_000, "steps": 1, "block_size": 4096}
    single, double = (
        estimate(offset, dtype=d, **options) for d in ("float32", "float64")
    )
    np.testing.assert_allclose(single.value, double.value, rtol=1.2e-7)
    np.testing.assert_allclose(single.stderr, double.stderr, rtol=1e-3)


def test_memory_does_not_grow_with_paths():
    def temporary(paths):
        run = jax.jit(lambda model: estimate(model=model, paths=paths).value)
        return run.lower(MODEL).compile().memory_analysis().temp_size_in_bytes

    # Each block of 65,536 paths leaves a few numbers for each batch, and no more.
    assert temporary(2**26) - temporary(2**20) < 2**26 / 16


def share_calls(sigma, strikes=(0.0, 5.0), **options):
    """At σ = 2 they are worth 5 and 4.99, nearly all of it from unseen paths."""

    def calls(ys):
        return jnp.exp(-0.2) * jnp.maximum(ys[-1] - jnp.array(strikes), 0)

    options = {"paths": 2**14, "steps": 1} | options
    return estimate(calls, jp.GBM(0.02, sigma), 5.0, 10, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sigma", [0.0, 0.1, 0.4])
def test_usual_tails_raise_no_alarm(sigma):
    np.testing.assert_array_equal(share_calls(sigma).unreliable, 0)


@pytest.mark.parametrize("sigma", [1.2, 2.0])
def test_a_heavy_tail_is_marked(sigma):
    with pytest.warns(jp.SimulationWarning, match="2 of its 2 entries.* heavy tail"):
        assert share_calls(sigma).unreliable.all()


def test_an_option_that_no_path_reaches_is_marked():
    with pytest.warns(jp.SimulationWarning, match="1 of its 2 .* zero on every path"):
        np.testing.assert_array_equal(share_calls(0.1, (5.0, 50.0)).unreliable, [0, 1])


@pytest.mark.slow
def test_a_bare_gradient_warns_too():
    with pytest.warns(jp.SimulationWarning, match="heavy tail"):
        jax.grad(lambda sigma: share_calls(sigma).value[1])(2.0)


@pytest.mark.slow
def test_the_marks_pass_through_jit_and_derivatives():
    def run(sigma):
        return share_calls(sigma[0], (5.0, 50.0), sampler="antithetic", block_size=512)

    vega = jax.jit(jp.derivative(run))
    for sigma, marked in [(0.4, [0, 0]), (0.1, [0, 1]), (1.5, [1, 1])]:
        np.testing.assert_array_equal(vega(jnp.array([sigma])).unreliable.T, [marked])


@pytest.mark.slow
@pytest.mark.heavy
def test_a_tolerance_is_not_met_on_a_heavy_tail():
    options = {"paths": None, "tolerance": 0.5}
    with pytest.warns(jp.SimulationWarning, match="heavy tail"):
        assert not share_calls(2.0, **options).converged
    assert share_calls(0.4, **options).converged


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_rare_bounded_loss_and_a_zero_at_the_start_raise_no_alarm():
    def payoff(ys):
        return {"loss": ys[-1] + 100 * (ys[-1] > 2.5).astype(float), "path": ys}

    brownian = jp.SDE(lambda *_: 0, lambda *_: 1, calculus="ito")
    found = estimate(payoff, brownian, 0, 1, 2**14, 1, save_at=[0, 1], method="euler")
    assert not any(x.any() for x in jax.tree.leaves(found.unreliable))


def test_a_failed_path_spoils_even_a_finite_payoff():
    sde = jp.SDE(lambda t, y, _: 0, lambda t, y, _: jnp.sqrt(y), calculus="ito")
    with pytest.raises(ValueError, match=r"\d+ of 1000 paths"):
        estimate(lambda ys: ys[-1] > 1, sde)
    assert np.isnan(
        jax.jit(lambda y0: estimate(lambda ys: ys[-1] > 1, sde, y0).value)(0.06)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"payoff": lambda ys: jnp.log(ys[-1] - 0.04)}, "non-finite payoff"),
        ({"payoff": 3}, "payoff must be a function"),
        ({"payoff": lambda ys: 1j * ys.astype(complex)}, "payoff must be real"),
        ({"sampler": "halton"}, "sampler must be one of"),
        ({"sampler": "antithetic", "paths": 999}, "paths must be even"),
        ({"paths": 1}, "paths must be at least 2"),
        (
            {
                "sampler": "sobol",
                "model": jp.SDE(
                    MODEL.drift,
                    lambda *_: jnp.ones(11_000),
                    calculus="ito",
                    noise_shape=(11_000,),
                    noise="general",
                ),
            },
            "21201 dimensions",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate(**options)
