"""Bermudan options, against backward induction on a grid and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from benchmarks.early_exercise import bermudan_put, max_call, swaption

KEY = jax.random.key(0)
DATES = np.arange(1, 5) / 4
X = jnp.array([36.0, 0.06, 0.2, 40.0, 1.0])  # spot, rate, volatility, strike, expiry
slow = pytest.mark.slow


def put(x=X, dates=DATES, **options):
    def payoff(t, S):
        return jnp.exp(-x[1] * t) * (x[3] - S)

    options = {"key": KEY, "paths": 2**14, "steps": 1} | options
    model, y0 = options.pop("model", jp.GBM(x[1], x[2])), options.pop("y0", x[0])
    payoff = options.pop("payoff", payoff)
    return jp.early_exercise(payoff, model, y0, x[4] * dates.astype(x.dtype), **options)


def truth(x=X, dates=DATES):
    *market, expiry = np.asarray(x)
    return bermudan_put(*market, expiry * dates)


def assert_lower_bound(price, expected, loss=0.004):
    assert -loss - 3 * price.stderr < price.value - float(expected) < 3 * price.stderr


@pytest.mark.parametrize("spot", [20, 36, 48])
def test_a_put_and_its_hedged_error(spot):
    x = X.at[0].set(spot)
    price = put(x)
    assert_lower_bound(price, truth(x))
    assert price.stderr < 0.01  # with no hedge it is 0.025
    assert price.unreliable == 0


def test_a_date_at_the_start_is_a_singular_regression():
    """Every path has the same state there, and the payoff is linear in it."""
    dates = np.arange(4) / 3
    np.testing.assert_allclose(put(X.at[0].set(20), dates).value, 20, rtol=1e-12)
    assert_lower_bound(put(X.at[0].set(40), dates), truth(X.at[0].set(40), dates))


def test_with_no_noise_it_takes_the_best_date():
    price = put(X.at[2].set(0))
    np.testing.assert_allclose(price.value, 40 * np.exp(-0.015) - 36, rtol=1e-12)


@pytest.mark.parametrize(("spot", "message"), [(400, "Only 0 of"), (66, r"Only \d\d ")])
def test_few_paths_in_the_money_bring_a_warning(spot, message):
    with pytest.warns(jp.SimulationWarning, match=message):
        assert put(X.at[0].set(spot)).unreliable > 0


@slow
def test_first_derivatives_in_everything_under_jit():
    bumps = np.diag(0.01 * X)
    expected = [(truth(X + h) - truth(X - h)) / (2 * h.sum()) for h in bumps]
    slopes = jax.jit(jax.grad(lambda x: put(x, paths=2**18).value))(X)
    np.testing.assert_allclose(slopes, expected, rtol=0.02)


@slow
def test_derivatives_that_fixed_dates_get_wrong_bring_warnings():
    def digital(S):
        return put(y0=S, payoff=lambda t, S: S < 35).value

    with pytest.warns(jp.SimulationWarning, match="payoff or a tracker jumps"):
        jax.eval_shape(jax.grad(digital), 36.0)
    with pytest.warns(jp.SimulationWarning, match="wrong for a second derivative"):
        jax.eval_shape(jax.hessian(lambda S: put(y0=S).value), 36.0)


@slow
def test_a_mesh_gives_the_same_price():
    mesh = jax.make_mesh((jax.device_count(),), ("paths",))
    np.testing.assert_allclose(put(mesh=mesh).value, put().value, rtol=1e-9)


@slow
def test_a_tolerance_covers_the_bias_of_the_steps():
    price = put(paths=None, tolerance=0.01, method="euler", sampler="antithetic")
    assert price.converged
    assert abs(price.value - truth()) < 0.01


@slow
def test_starts_for_each_path_in_float32_with_features_that_repeat():
    starts = jp.PerPath(np.tile(np.float32([34, 40]), 2**13))
    price = put(X.astype("float32"), y0=starts, features=lambda t, S: (S, 2 * S, 1))
    assert price.value.dtype == np.float32
    assert_lower_bound(price, (truth(X.at[0].set(34)) + truth(X.at[0].set(40))) / 2)


@slow
@pytest.mark.heavy
def test_a_max_call():
    """Andersen and Broadie (2004), table 2, have it in [13.892, 13.934]."""
    assert_lower_bound(max_call(2, paths=2**17), 13.913, loss=0.03)


@slow
def test_a_swaption():
    """The value is from QuantLib 1.44's FdHullWhiteSwaptionEngine."""
    assert_lower_bound(swaption(paths=2**15), 0.038727, loss=2e-5)


@slow
def test_the_hedge_adds_no_bias_to_paths_that_jump_and_stop():
    """With exercise at the end alone, the price is a plain expectation."""
    options = {"paths": 2**14, "steps": 4, "track": jp.Exit(lower=30.0), "key": KEY}

    def knock_out(t, S, exit):
        return jnp.where(t == 1, exit.inside * jnp.maximum(S - 34, 0), 0)

    def prices(rate):
        model = jp.JumpDiffusion(jp.GBM(0.06, 0.2), rate, lambda t, S, z, _: 0.9 * S)
        last = lambda *x: knock_out(1, *jax.tree.map(lambda x: x[-1], x))  # noqa: E731
        plain = jp.expectation(last, model, 36, 1, save_at=DATES, **options)
        return plain, jp.early_exercise(
            knock_out, model, 36, DATES, degree=2, **options
        )

    # A landing beyond the barrier is a jump in the payoff, though the rate moves none.
    with pytest.warns(jp.SimulationWarning, match="payoff or a tracker jumps"):
        (plain, hedged), slopes = jax.jvp(prices, (1.0,), (1.0,))
    assert abs(hedged.value - plain.value) < 3 * plain.stderr
    np.testing.assert_allclose(slopes[1].value, slopes[0].value, rtol=0.04)


@slow
def test_memory_does_not_grow_with_the_paths_that_price():
    def temporary(paths):
        run = jax.jit(lambda x: put(x, paths=paths).value)
        return run.lower(X).compile().memory_analysis().temp_size_in_bytes

    assert temporary(2**25) - temporary(2**20) < 2**25 / 8


def test_a_feature_that_is_not_finite_is_an_error():
    with pytest.raises(ValueError, match=r"features, .* must be finite"):
        put(features=lambda t, S: jnp.log(S - 36))


WIDE = jp.SDE(lambda t, y, _: 0 * y, lambda t, y, _: y, calculus="ito", noise_shape=())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dates": np.array([0.5, 0.25, 1])}, "dates must be strictly increasing"),
        ({"dates": np.array([0.5, np.nan])}, "dates must be finite"),
        ({"dates": np.array([])}, "dates must be a one-dimensional"),
        ({"dates": np.array([0.0])}, "dates must start at t0"),
        ({"t0": 0.3}, "dates must start at t0"),
        ({"payoff": lambda ys: ys}, r"function of \(t, y\), but it takes \(ys\)"),
        ({"track": jp.Integral()}, r"function of \(t, y, tracked\)"),
        ({"payoff": lambda t, S: [S, S]}, "payoff must be one number"),
        ({"features": 3}, "features must be a function"),
        ({"degree": 0}, "degree must be at least 1"),
        ({"fit_paths": 1e4}, "fit_paths must be an integer"),
        ({"paths": None}, "Give both paths and steps"),
        ({"model": jp.GBM(0, jp.PerPath(np.ones(2**14)))}, "cannot hold PerPath"),
        ({"model": WIDE, "y0": np.ones(20), "payoff": lambda t, y: y[0]}, "20 numbers"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        put(**options)
