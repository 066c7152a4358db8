import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly.engine.tracking import Step
from tests.stats import order, rms

KEY = jax.random.key(0)
GBM = jp.GBM(0.05, 0.5)


@pytest.mark.heavy
def test_asian_call():
    """Linetsky (2004), "Spectral expansions for Asian options", case 5."""
    call = jp.expectation(
        lambda ys, area: np.exp(-0.05) * jnp.maximum(area[-1] - 2, 0),
        *(GBM, 2, 1),
        key=KEY,
        paths=2**17,
        steps=8,
        sampler="sobol",
        track=jp.Integral(),
    )
    assert call.value == pytest.approx(0.246416, abs=1e-4)


def test_strong_order():
    """Against the trapezium rule on a far finer grid of the same path."""
    fine, rng = 2048, np.random.default_rng(0)
    dW = rng.normal(0, fine**-0.5, (400, fine))
    W, ts = np.pad(dW.cumsum(axis=1), ((0, 0), (1, 0))), np.linspace(0, 1, fine + 1)
    ys = np.exp((0.05 - 0.125) * ts + 0.5 * W)
    tracker = jp.Integral(lambda t, y: jnp.sin(t + 2 * y))
    exact = np.trapezoid(np.sin(ts + 2 * ys), ts)

    @jax.jit
    @jax.vmap
    def over_steps(t, h, y0, y1, W, H):
        step = Step(GBM.fields("stratonovich"), t, h, y0, y1, jp.Areas(h, W, H))
        return tracker.update(0 * t, step)

    def error(steps):
        n = fine // steps
        pieces = np.lib.stride_tricks.sliding_window_view(W, n + 1, axis=1)[:, ::n]
        ends = pieces[..., 0], pieces[..., -1]
        H = np.trapezoid(pieces, dx=1 / n) - (ends[0] + ends[1]) / 2
        cells = ts[:-1:n], 1 / steps, ys[:, :-1:n], ys[:, n::n], ends[1] - ends[0], H
        flat = [np.resize(x, 400 * 32) for x in np.broadcast_arrays(*cells)]
        parts = np.asarray(over_steps(*flat))[: 400 * steps]
        return rms(parts.reshape(400, steps).sum(axis=1) - exact)

    steps = [8, 16, 32]
    assert order(steps, [error(n) for n in steps]) == pytest.approx(1.5, abs=0.15)


def test_a_quadratic_of_correlated_noises_needs_one_step():
    """For y = B W, the mean of ∫ y yᵀ dt is B Bᵀ t² / 2."""
    B = np.array([[1.0, 0.0], [0.6, 0.8]])
    model = jp.SDE(
        lambda t, y, _: 0 * y, lambda t, y, _: B, calculus="ito", noise_shape=(2,)
    )
    track = jp.Integral(lambda t, y: {"yy": jnp.outer(y, y), "t": t})
    mean = jp.expectation(
        lambda ys, tracked: tracked,
        *(model, np.zeros(2), 3),
        key=KEY,
        t0=1,
        save_at=[1, 3],
        paths=2**14,
        steps=1,
        sampler="sobol",
        track=track,
    )
    np.testing.assert_allclose(mean.value["t"], [0, 4], atol=1e-9)
    np.testing.assert_allclose(mean.value["yy"], [0 * B, 2 * B @ B.T], atol=0.01)


def test_a_function_that_jumps_at_a_saved_time():
    track = jp.Integral(lambda t, y: jnp.where(t < 0.3, 1.0, 5.0))
    run = functools.partial(jp.simulate, GBM, 1, 1, key=KEY, paths=1, steps=2)
    np.testing.assert_allclose(run(save_at=[0.3, 1], track=track).tracked, [[0.3, 3.8]])


def test_gradient_in_what_the_function_closes_over():
    def integral(rate):
        track = jp.Integral(lambda t, y: jnp.exp(rate * t))
        paths = jp.simulate(GBM, 1, 1, key=KEY, paths=1, steps=16, track=track)
        return paths.tracked[0, 0]

    assert jax.grad(integral)(1.0) == pytest.approx(1, abs=1e-6)  # ∫ t eᵗ dt


@pytest.mark.slow
@pytest.mark.heavy
def test_igbm_bond_call():
    """Against a Crank–Nicolson solution."""
    from benchmarks.payoffs import bond_call

    assert bond_call(paths=2**18).value == pytest.approx(0.037746, abs=1e-5)
