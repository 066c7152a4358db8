"""Parameters for each path, against a solve for each parameter and exact solutions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp

KEY, PATHS = jax.random.key(0), 130
SIZES = {"key": KEY, "paths": PATHS, "steps": 4, "block_size": 64}
RATES = np.linspace(0.1, 2, PATHS)
CHOSEN = [0, 70, 129]


def growth(rate, sigma=0.2):
    return jp.SDE(
        lambda t, y, args: args["rate"] * y,
        lambda t, y, args: args["sigma"] * y,
        {"rate": rate, "sigma": sigma},
        calculus="ito",
    )


def test_values_and_derivatives_in_args_against_the_exact_solution():
    def ends(rates, sigma):
        model = growth(jp.PerPath(rates), sigma)
        return jp.simulate(model, 1.0, 0.5, **SIZES).ys[:, 0]

    noise = jp.simulate(jp.GBM(0, 0.2), 1.0, 0.5, **SIZES).ys[:, 0]
    exact, W = noise * np.exp(RATES / 2), np.log(noise) / 0.2 + 0.05
    found, pull_back = jax.vjp(ends, RATES, 0.2)
    by_rate, by_sigma = pull_back(np.ones(PATHS))
    np.testing.assert_allclose(found, exact, rtol=1e-5)
    np.testing.assert_allclose(by_rate, exact / 2, rtol=1e-4)
    np.testing.assert_allclose(by_sigma, np.sum(exact * (W - 0.1)), rtol=1e-3)


class Pull(jp.AbstractModel):
    speed: object

    def drift(self, t, y, args):
        return jnp.where(t < self.speed / 2, 1, -1) - self.speed * y

    def diffusion(self, t, y, args):
        return 0.3 + 0 * y


class Total(jp.AbstractTracker):
    def start(self, t0, y0):
        return 0.0

    def update(self, carried, step):
        return carried + step.fields.drift(step.t, step.y0).sum()


def correlated(rate):
    fields = lambda t, y, r: -r * y, lambda t, y, r: r * y / 9
    return jp.SDE(
        *fields, rate, calculus="ito", noise="diagonal", correlation=np.eye(2)
    )


slow = pytest.mark.slow
MODELS = [
    pytest.param(lambda x: jp.CIR(x, 0.5, 0.1), 0.4, id="CIR"),
    pytest.param(lambda x: jp.IGBM(0.1, 0.04, x), 0.4, id="IGBM", marks=slow),
    pytest.param(lambda x: jp.GBM(x, 0.1), 0.4, id="GBM", marks=slow),
    pytest.param(lambda x: jp.Vasicek(x, 0.5, 0.1), 0.4, id="Vasicek", marks=slow),
    pytest.param(lambda x: jp.CKLS(1, 0.5, 0.1, x), 0.4, id="CKLS", marks=slow),
    pytest.param(
        lambda x: jp.Heston(x, 0.5, 0.1, 0.3), [1, 0.4], id="Heston", marks=slow
    ),
    pytest.param(
        lambda x: jp.IGBM(x, 1, 0.1).stratonovich(), 0.4, id="held", marks=slow
    ),
    pytest.param(Pull, 0.4, id="subclass", marks=slow),
    pytest.param(correlated, [1, 2], id="correlated", marks=slow),
]


@pytest.mark.filterwarnings("ignore:The fields or trackers jump")
@pytest.mark.parametrize(("make", "y0"), MODELS)
def test_each_path_is_that_of_a_solve_with_its_parameter(make, y0):
    options = SIZES | {"save_at": [0.3, 1], "track": (jp.Integral(), Total())}
    found = jp.simulate(make(jp.PerPath(RATES)), y0, 1, **options)
    for i in CHOSEN:
        alone = jp.simulate(make(RATES[i]), y0, 1, **options)
        for x, y in zip(
            (found.ys, *found.tracked), (alone.ys, *alone.tracked), strict=True
        ):
            np.testing.assert_allclose(x[i], y[i], rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_bonds_and_their_gradient_under_jit_on_a_mesh():
    mesh = jax.make_mesh((jax.device_count(),), ("paths",))

    @jax.jit
    @jax.value_and_grad
    def bond(levels):
        model = jp.Vasicek(0, 0, jp.PerPath(0 * levels))
        return jp.bond_prices(model, jp.PerPath(levels), 2, mesh=mesh, **SIZES).value

    value, slopes = bond(RATES)
    np.testing.assert_allclose(value, np.exp(-2 * RATES).mean())
    np.testing.assert_allclose(slopes, -2 * np.exp(-2 * RATES) / PATHS)


@pytest.mark.slow
def test_a_network_for_each_path():
    networks = eqx.filter_vmap(lambda key: eqx.nn.MLP(2, 2, 20, 1, key=key))(
        jax.random.split(KEY, PATHS)
    )
    sde = jp.SDE(
        lambda t, y, network: network(y),
        lambda t, y, _: 0 * y,
        jp.PerPath(networks),
        calculus="ito",
        noise_shape=(),
    )
    found = jp.simulate(sde, np.ones(2), 1, method="euler", **SIZES | {"steps": 1}).ys
    slopes = eqx.filter_vmap(lambda network: network(np.ones(2)))(networks)
    np.testing.assert_allclose(found[:, 0], 1 + slopes)


@pytest.mark.slow
def test_convergence_takes_them():
    model = jp.IGBM(0.1, jp.PerPath(RATES), jp.PerPath(RATES / 4))
    options = {"key": KEY, "paths": PATHS, "steps": [4, 16], "methods": ["log_ode"]}
    order = jp.convergence(model, 1, 1, **options).strong_order["log_ode"]
    assert order == pytest.approx(1.5, abs=0.3)


def test_the_checks_reach_past_the_first_path():
    with pytest.raises(ValueError, match="a must be finite and at least 0"):
        jp.CIR(jp.PerPath([1, -1]), 1, 1)
    with pytest.raises(ValueError, match="3 values of a parameter, but paths is 130"):
        jp.simulate(growth(jp.PerPath([1, 2, 3])), 1, 1, **SIZES)
    with pytest.raises(ValueError, match="sigma must be a scalar"):
        jp.simulate(jp.GBM(0, jp.PerPath(np.ones((PATHS, 2)))), 1, 1, **SIZES)
    with pytest.raises(ValueError, match="PerPath fixes"):
        jp.expectation(jnp.sum, growth(jp.PerPath(RATES)), 1, 1, key=KEY, tolerance=1)
    with pytest.raises(TypeError, match="one path"):
        jp.integrate(growth(jp.PerPath([1])), 1, [0, 1], [0], [0])
    sde = jp.SDE(
        lambda t, y, _: 0 * y,
        lambda t, y, coupling: 1 + coupling * y[::-1],
        jp.PerPath(RATES - RATES[0]),
        calculus="ito",
        noise="diagonal",
    )
    with pytest.raises(ValueError, match="does not commute"):
        jp.simulate(sde, np.ones(2), 1, method="milstein", **SIZES)


@pytest.mark.slow
def test_the_diagnostics_see_each_paths_own_parameters():
    with pytest.warns(jp.SimulationWarning, match="too long for the drift"):
        jp.simulate(growth(jp.PerPath(-20 * RATES)), 1, 1, method="euler", **SIZES)
    with pytest.warns(jp.SimulationWarning, match="Leave method out"):
        jp.simulate(jp.CIR(1, 1, jp.PerPath(RATES)), 1, 1, method="euler", **SIZES)
