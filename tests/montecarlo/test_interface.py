"""Starts for each path, correlated noises, solver objects, pytrees and printing."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from tests.stats import assert_covariance

KEY = jax.random.key(0)
MODEL = jp.IGBM(0.1, 0.04, 0.6)
SMALL = {"key": KEY, "paths": 200, "steps": 4}
MATRIX = np.array([[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]])


def brownian(correlation, **options):
    fields = lambda t, y, _: 0 * y, lambda t, y, _: jnp.eye(3)
    return jp.SDE(*fields, calculus="ito", correlation=correlation, **options)


def test_each_path_has_its_own_start_and_its_own_noise():
    """IGBM's paths are linear in their starts."""
    starts = np.linspace(0, 1, 200)

    def ends(y0):
        return jp.simulate(MODEL, y0, 1, block_size=64, **SMALL).ys[:, 0]

    zero, one = ends(0.0), ends(1.0)
    found, slopes = jax.jvp(lambda x: ends(jp.PerPath(x)), (starts,), (np.ones(200),))
    np.testing.assert_allclose(found, zero + starts * (one - zero))
    np.testing.assert_allclose(slopes, one - zero)


def test_starts_may_be_pytrees():
    sde = jp.SDE(
        lambda t, y, _: {"x": y["v"].sum(), "v": 0 * y["v"]},
        lambda t, y, _: {"x": 0, "v": 0 * y["v"]},
        calculus="ito",
        noise_shape=(),
    )
    starts = jp.PerPath({"x": np.arange(200.0), "v": np.ones((200, 2))})
    mean = jp.expectation(
        lambda ys: ys["x"][0], sde, starts, 1, method="euler", **SMALL
    )
    assert mean.value == pytest.approx(101.5)


@pytest.mark.parametrize(
    ("starts", "message"),
    [
        (np.ones(3), "3 starts, but paths is 200"),
        (np.append(np.ones(199), np.nan), "finite"),
        (1.0, "first axis"),
    ],
)
def test_bad_starts(starts, message):
    with pytest.raises(ValueError, match=message):
        jp.simulate(MODEL, jp.PerPath(starts), 1, **SMALL)


@pytest.mark.parametrize("correlation", [MATRIX, -0.5, 1.0])
def test_noises_have_the_correlation_even_if_it_is_singular(correlation):
    sde = brownian(correlation, noise_shape=(3,))
    options = SMALL | {"paths": 20_000, "method": "euler"}
    ys = jp.simulate(sde, np.zeros(3), 1, **options).ys[:, 0]
    assert_covariance(ys, np.where(np.eye(3), 1, correlation))


def test_the_ito_correction_and_the_gradient_see_the_correlation():
    """For dy = y (dB + dW), E y = 1 and E log y = −(1 + ρ)."""

    def means(rho):
        fields = lambda t, y, _: 0 * y, lambda t, y, _: y * jnp.ones(2)
        sde = jp.SDE(*fields, calculus="ito", noise_shape=(2,), correlation=rho)
        options = SMALL | {"steps": 16, "sampler": "antithetic"}
        return jp.expectation(lambda ys: jnp.log(ys[0]), sde, 1, 1, **options).value

    np.testing.assert_allclose(jax.value_and_grad(means)(-0.4), [-0.6, -1], rtol=1e-3)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (np.linalg.cholesky(MATRIX), "symmetric"),
        (MATRIX / 2, "ones on its diagonal"),
        (np.where(np.eye(3), 1, -0.9), "positive semidefinite"),
        (0.5, "a number with noise_shape"),
        (2 * MATRIX, "at most 1"),
    ],
)
def test_bad_correlations(correlation, message):
    with pytest.raises(ValueError, match=message):
        brownian(correlation)


def test_a_solver_object_runs_as_it_is_given():
    def gap(method):
        found = jp.simulate(MODEL, 0.06, 5, method=method, **SMALL).ys
        return abs(found - jp.simulate(MODEL, 0.06, 5, **SMALL).ys).max()

    assert 0 < gap(jp.LogODE(substeps=4)) < gap(jp.LogODE()) / 100 < 1e-4


@pytest.mark.parametrize("sampler", ["antithetic", "sobol"])
def test_a_pytree_payoff_averages_the_paths_of_simulate(sampler):
    options = SMALL | {"sampler": sampler, "save_at": [0.5, 1]}
    ys = jp.simulate(MODEL, 0.06, 1, **options).ys
    found = jp.expectation(
        lambda ys: {"all": ys, "up": (ys[1] > ys[0], ys**2)}, MODEL, 0.06, 1, **options
    )
    np.testing.assert_allclose(found.value["all"], ys.mean(axis=0))
    assert found.value["up"][0] == pytest.approx(np.mean(np.diff(ys) > 0))
    assert jax.tree.map(np.shape, found.stderr) == jax.tree.map(np.shape, found.value)


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_a_solver_that_asks_for_K_gets_three_independent_areas(sampler):
    class Areas(jp.AbstractSolver):
        uses_K = True

        def advance(self, fields, t, h, y, areas):
            return jnp.stack(areas[1:4]), None

    sde = jp.SDE(
        lambda t, y, _: y, lambda t, y, _: y, calculus="stratonovich", noise_shape=()
    )
    options = {"key": KEY, "paths": 4096, "steps": 2, "sampler": sampler}
    ys = jp.simulate(sde, np.ones(3), 1, method=Areas(), **options).ys[:, 0]
    assert_covariance(ys, np.diag([1, 1 / 12, 1 / 720]) / 2)


def test_printing_shows_the_numbers():
    assert repr(MODEL) == "IGBM(a=0.1, b=0.04, sigma=0.6)"
    still = jp.IGBM(0, 0, 0)
    assert "value=0.25, stderr=0" in str(
        jp.expectation(jnp.sum, still, 0.25, 1, **SMALL)
    )
    assert "ys=[[0.25], " in str(jp.simulate(still, 0.25, 1, **SMALL))


class OwnEuler(jp.AbstractSolver):
    calculus = "ito"

    def advance(self, fields, t, h, y, areas):
        return y + h * fields.drift(t, y) + fields.noise(t, y, areas.W), None


def test_a_method_gets_the_fields_in_the_calculus_that_it_declares():
    model = jp.GBM(0.05, 0.5)
    path = jp.BrownianPath(0, 1, 1, (), KEY)
    expected = 1.05 + 0.5 * path.evaluate(0, 1)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(model.drift), diffrax.ControlTerm(model.diffusion, path)
    )
    solved = diffrax.diffeqsolve(jp.to_stratonovich(terms), OwnEuler(), 0, 1, 1, 1.0)
    ys = jp.integrate(model, 1, [0, 1], [path.evaluate(0, 1)], [0], method=OwnEuler())
    np.testing.assert_allclose([solved.ys[0], ys[1]], expected)


def test_a_newcomers_mistakes_are_named():
    class Bare(jp.AbstractSolver):
        def advance(self, fields, t, h, y, areas):
            return y

    with pytest.raises(TypeError, match=r"Bare.advance must return \(the next state"):
        jp.simulate(MODEL, 0.06, 1, method=Bare(), **SMALL)
    with pytest.raises(ValueError, match="PerPath"):
        jp.simulate(MODEL, np.ones(200), 1, **SMALL)
    with pytest.raises(TypeError, match=r"write jnp\.maximum"):
        jp.expectation(lambda ys: max(ys[-1], 0), MODEL, 0.06, 1, **SMALL)
    with pytest.warns(jp.SimulationWarning, match="y0 is a rate of 400%"):
        jp.bond_prices(MODEL, 4, 1, sampler="random", **SMALL)
