"""Diagonal noise, one shared noise, and replaying a path from its noise."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly.engine.tracking import BuiltinTracker
from tests.stats import assert_covariance, assert_gradient

KEY = jax.random.key(0)
SIZES = {"key": KEY, "paths": 64, "steps": 4}


def drift(t, y, _):
    return jnp.sin(y[::-1]) - y


def diagonal(sigma=0.5):
    diffusion = lambda t, y, sigma: sigma * jnp.cos(y)  # noqa: E731
    return jp.SDE(drift, diffusion, sigma, calculus="ito", noise="diagonal")


@pytest.mark.parametrize(
    "method", ["milstein", pytest.param(None, marks=pytest.mark.slow)]
)
def test_diagonal_noise_is_the_diagonal_matrix(method):
    matrix = lambda t, y, _: jnp.diag(jnp.cos(y) / 2)  # noqa: E731
    dense = jp.SDE(drift, matrix, calculus="ito", noise_shape=(3,))
    found, expected = (
        jp.simulate(model, np.arange(3.0), 1, method=method, **SIZES).ys
        for model in (diagonal(), dense)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13)


@pytest.mark.slow
def test_its_gradient():
    def loss(model):
        return jp.expectation(jnp.linalg.norm, model, np.arange(3.0), 1, **SIZES).value

    assert_gradient(loss, diagonal())


def test_each_number_of_a_pytree_has_its_own_noise():
    y0 = {"a": np.zeros((1, 2)), "b": 0.0}
    sde = jp.SDE(
        lambda t, y, _: {"a": 0, "b": 0},
        lambda t, y, _: {"a": 2.0, "b": 3.0},
        calculus="ito",
        noise="diagonal",
    )
    ys = jp.simulate(sde, y0, 1, method="euler", **SIZES | {"paths": 4096}).ys
    assert_covariance(np.hstack([ys["a"][:, 0, 0], ys["b"]]), np.diag([4, 4, 9]))


def test_a_diagonal_of_the_wrong_shape_is_named():
    sde = jp.SDE(drift, lambda t, y, _: jnp.diag(y), calculus="ito", noise="diagonal")
    with pytest.raises(ValueError, match="have the shape of the state"):
        jp.simulate(sde, np.ones(2), 1, **SIZES)


@pytest.mark.slow
def test_the_advice_for_a_diagonal_that_does_not_commute_works():
    sde = jp.SDE(drift, lambda t, y, _: y[::-1] / 4, calculus="ito", noise="diagonal")
    with pytest.raises(ValueError, match=r'Splitting\(noise="general"\)'):
        jp.simulate(sde, np.ones(2), 1, **SIZES)
    for method in (jp.Splitting(noise="general"), "euler"):
        assert not jp.simulate(sde, np.ones(2), 1, method=method, **SIZES).failed


def test_one_noise_for_a_vector_warns_unless_it_was_asked_for():
    class Unsaid(jp.AbstractModel):
        def drift(self, t, y, args):
            return -y

        def diffusion(self, t, y, args):
            return jnp.ones_like(y)

    class Said(Unsaid):
        noise_shape = ()

    def run(model):
        return jp.simulate(model, np.zeros(2), 1, method="euler", **SIZES).ys

    fields = Unsaid().drift, Unsaid().diffusion
    for model in (Unsaid(), jp.SDE(*fields, calculus="ito")):
        with pytest.warns(jp.SimulationWarning, match='noise="diagonal"') as caught:
            ys = run(model)
        assert caught[0].filename == __file__
        np.testing.assert_array_equal(ys[..., 0], ys[..., 1])
    with warnings.catch_warnings(action="error"):
        for model in (Said(), jp.SDE(*fields, calculus="ito", noise_shape=())):
            np.testing.assert_array_equal(run(model), ys)


class LastAreas(jp.AbstractTracker):
    def start(self, t0, y0):
        return jnp.zeros(3)

    def update(self, carried, step):
        return jnp.stack(step.areas[1:4])


def test_integrate_replays_a_splitting_path_only_with_K():
    sde = jp.SDE(lambda t, y, _: jnp.sin(y), lambda t, y, _: jnp.cos(y), calculus="ito")
    ts = np.linspace(0, 1, 5)
    paths = jp.simulate(
        sde, 1, 1, method="splitting", save_at=ts, track=LastAreas(), **SIZES
    )
    W, H, K = paths.tracked[0, 1:].T
    replayed = jp.integrate(sde, 1, ts, W, H, K, method="splitting")
    np.testing.assert_allclose(replayed, paths.ys[0], rtol=1e-12)
    assert (
        abs(jp.integrate(sde, 1, ts, W, H, method="splitting") - replayed).max() > 1e-5
    )
    with pytest.raises(ValueError, match="K must have shape"):
        jp.integrate(sde, 1, ts, W, H, K[1:], method="splitting")


@pytest.mark.slow
def test_a_tracker_that_asks_for_K_leaves_the_paths_as_they_are():
    class WantsK(LastAreas, BuiltinTracker):
        __module__ = "jaxpoly"  # so that it runs as one of ours
        parts = frozenset("K")

        def staged(self, times, y0):
            return self

        def watched(self, t, y):
            return None

    sde = jp.SDE(lambda t, y, _: jnp.sin(y), lambda t, y, _: jnp.cos(y), calculus="ito")
    sizes = SIZES | {"paths": 4096}
    found = jp.simulate(sde, 1, 1, track=WantsK(), **sizes)
    np.testing.assert_allclose(found.ys, jp.simulate(sde, 1, 1, **sizes).ys, rtol=1e-10)
    assert_covariance(found.tracked[:, 0], np.diag([1, 1 / 12, 1 / 720]) / 4)
