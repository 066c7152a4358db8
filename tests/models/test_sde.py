import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from tests.solvers.problems import COMMUTING, NOT_COMMUTING, PAPER_METHODS
from tests.stats import assert_gradient, assert_mean

KEY = jax.random.key(0)


def ends(model, y0, t1=1, paths=20_000, steps=8, **options):
    return jp.simulate(model, y0, t1, key=KEY, paths=paths, steps=steps, **options).ys


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_every_method_follows_the_closed_form(method):
    model = jp.IGBM(0.1, 0.04, 0.6)
    sde = jp.SDE(model.drift, model.diffusion, calculus="ito")
    got, expected = (
        ends(m, 0.06, paths=64, steps=32, method=method) for m in (sde, model)
    )
    np.testing.assert_allclose(got, expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["log_ode", "euler"])
@pytest.mark.parametrize(("calculus", "mean"), [("ito", 1), ("stratonovich", 1.648721)])
def test_calculus(calculus, mean, method):
    sde = jp.SDE(lambda t, y, _: 0, lambda t, y, _: y, calculus=calculus)
    assert_mean(ends(sde, 1, steps=64, method=method), mean)


def test_time_dependent_noise_from_a_later_start():
    sde = jp.SDE(lambda t, y, _: -y, lambda t, y, _: 0.1 * t, calculus="ito")
    ys = ends(sde, 1, 3, t0=1, paths=100_000, steps=16)
    assert_mean(ys, 0.1353353)
    assert_mean((ys - 0.1353353) ** 2, 0.03245421)


def test_integrate_equals_diffeqsolve():
    path, ts = jp.BrownianPath(0, 1, 4, (2,), KEY), jnp.linspace(0, 1, 5)
    noise = jax.vmap(lambda s, t: path.evaluate(s, t, use_levy=True))(ts[:-1], ts[1:])
    sde = jp.SDE(*COMMUTING[:2], calculus="stratonovich", noise_shape=(2,))
    expected = diffrax.diffeqsolve(
        COMMUTING.terms(path), jp.LogODE(), 0, 1, 0.25, COMMUTING.y0
    )
    got = jp.integrate(sde, COMMUTING.y0, ts, noise.W, noise.H)
    np.testing.assert_allclose(got[-1], expected.ys[0])


def test_pytree_state_in_float32():
    sde = jp.SDE(
        lambda t, y, _: {"x": y["v"], "v": np.zeros(3)},
        lambda t, y, _: {"x": np.zeros((3, 3)), "v": np.eye(3)},
        calculus="ito",
        noise_shape=(3,),
    )
    zero = jnp.zeros(3, jnp.float32)
    ys = ends(sde, {"x": zero, "v": zero}, steps=2, save_at=[0.5, 1])
    assert (ys["x"].shape, ys["x"].dtype) == ((20_000, 2, 3), np.float32)
    assert_mean(ys["x"][:, 1] * ys["v"][:, 1], 1 / 2)
    assert_mean(ys["x"][:, 1] ** 2, 1 / 3)


def test_noise_that_does_not_commute():
    def sde(scale, **options):
        def diffusion(t, y, scale):
            return scale * NOT_COMMUTING.diffusion(t, y, None)

        return jp.SDE(
            NOT_COMMUTING.drift,
            diffusion,
            scale,
            calculus="ito",
            noise_shape=(2,),
            **options,
        )

    refused = sde(1.0)
    for call in (lambda: ends(refused, [0, 0]), jax.jit(lambda: ends(refused, [0, 0]))):
        with pytest.raises(ValueError, match='noise="general"'):
            call()
    assert np.isnan(jax.jit(lambda scale: ends(sde(scale), [0, 0], paths=2))(1.0)).all()
    ys = ends(sde(1.0, noise="general"), [0, 0], steps=16)
    assert_mean(ys[:, 0, 1] ** 2, 1 / 2 - 1 / (12 * 16))


def test_paths_that_leave_the_domain_are_counted():
    sde = jp.SDE(
        lambda t, y, _: 0.1 * (0.1 - y),
        lambda t, y, _: 0.5 * jnp.sqrt(y),
        calculus="ito",
    )
    with pytest.warns(RuntimeWarning, match=r"\d+ of 1000 paths") as caught:
        result = jp.simulate(
            sde, 0.05, 1, key=KEY, paths=1000, steps=16, method="euler"
        )
    ys = np.asarray(result.ys)
    assert (ys < 0).any()
    assert result.failed == np.sum(~(ys >= 0))
    assert str(caught[0].message).startswith(f"{result.failed} of")
    with pytest.warns(RuntimeWarning, match="left the domain"):
        jp.integrate(sde, 0.05, [0, 1], [-2.0], [0.0])


@pytest.mark.slow
def test_gradient_of_a_network_over_blocks_and_checkpoints():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=KEY)

    def loss(network):
        sde = jp.SDE(
            lambda t, y, _: network(y), lambda t, y, _: 0.3, calculus="stratonovich"
        )
        ys = ends(sde, 0.5, paths=100, steps=130, save_at=[0.4, 1], block_size=64)
        return jnp.mean(ys**2)

    assert_gradient(loss, network)


def test_plain_jax_grad_reaches_args_and_closures():
    def growth(rate, extra):
        sde = jp.SDE(
            lambda t, y, r: (r + extra) * y, lambda t, y, r: 0, rate, calculus="ito"
        )
        return jax.value_and_grad(lambda sde: ends(sde, 1, paths=1)[0, 0])(sde)

    (value, by_model), by_closure = (
        growth(0.1, 0.2),
        jax.grad(lambda x: growth(0.1, x)[0])(0.2),
    )
    np.testing.assert_allclose([value, by_model.args, by_closure], np.exp(0.3))


def one(t, y, args):
    return jnp.ones_like(y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.SDE(one, one), "calculus"),
        (lambda: jp.SDE(one, one, calculus="Ito"), "calculus must be one of"),
        (lambda: jp.SDE(one, 0.3, calculus="ito"), "diffusion must be a function"),
        (lambda: jp.SDE(one, one, calculus="ito", noise_shape=2), "noise_shape must"),
        (
            lambda: ends(jp.SDE(one, one, calculus="ito", noise_shape=(2,)), [1, 2]),
            r"\(\*state, \*noise\)",
        ),
        (
            lambda: ends(jp.SDE(lambda *_: jnp.ones(3), one, calculus="ito"), [1, 2]),
            "drift must return the shape",
        ),
        (lambda: ends(jp.SDE(one, one, calculus="ito"), 1j), "y0 must be a real"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
