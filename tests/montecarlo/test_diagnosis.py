"""Faults that give a wrong number with a small error bar are told, with a remedy."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from tests.stats import assert_mean

pytestmark = pytest.mark.filterwarnings("error::jaxpoly.SimulationWarning")

KEY = jax.random.key(0)
TABLE = np.array([-1, 0, 0.1, 1.0]), np.array([0.5, 1, 0.2, 1.5])


def sde(drift, diffusion, calculus="ito", **options):
    return jp.SDE(
        lambda t, y, _: drift(y),
        lambda t, y, _: diffusion(y),
        calculus=calculus,
        **{"noise_shape": ()} | options,
    )


def run(model, y0, steps=50, paths=4096, **options):
    return jp.simulate(model, y0, 1, key=KEY, paths=paths, steps=steps, **options)


def cir(root):
    return sde(lambda y: 0.04 - y, lambda y: 0.4 * root(y))


TWO_SPEEDS = sde(lambda y: 0, lambda y: jnp.where(y < 0, 1, 2))


@pytest.mark.parametrize(
    ("method", "steps", "dtype"),
    [("log_ode", 8, "float64"), ("milstein", 2000, "float32")],
)
def test_a_diffusion_that_jumps(method, steps, dtype):
    with pytest.warns(jp.SimulationWarning, match='jumps in the state.*method="euler"'):
        assert run(TWO_SPEEDS, 0, steps, method=method, dtype=dtype).unreliable > 0
    assert_mean(run(TWO_SPEEDS, 0, steps, method="euler", dtype=dtype).ys, 0)


def test_a_stratonovich_diffusion_that_jumps():
    """The solution is W below zero and 2W above, so its mean is 1/√(2π)."""
    model = sde(lambda y: 0, lambda y: jnp.where(y < 0, 1, 2), "stratonovich")
    with pytest.warns(jp.SimulationWarning, match='method="linear"'):
        run(model, 0, method="euler")
    assert_mean(run(model, 0, 200, method="linear").ys, 0.39894, bias=0.03)


def test_convergence_blames_its_reference():
    options = {"key": KEY, "paths": 256, "steps": [4, 64], "methods": ["euler"]}
    with pytest.warns(jp.SimulationWarning, match="reference solution is unsound"):
        jp.convergence(TWO_SPEEDS, 0, 1, **options)
    study = jp.convergence(TWO_SPEEDS, 0, 1, reference="euler", **options)
    assert np.all(study.weak["euler"] < 4 * study.weak_stderr["euler"])


@pytest.mark.parametrize(
    ("root", "dtype"),
    [
        (lambda y: jnp.sqrt(abs(y)), "float64"),
        (lambda y: jnp.sqrt(jnp.maximum(y, 1e-12)), "float32"),
    ],
)
def test_a_guarded_root(root, dtype):
    with pytest.warns(jp.SimulationWarning) as caught:
        run(cir(root), 0.04, dtype=dtype)
    assert any("slope is infinite" in str(each.message) for each in caught)


def test_a_root_in_one_component_is_not_taken_for_a_jump():
    model = sde(
        lambda y: jnp.array([0.1 * y[0], 2 * (0.1 - y[1])]),
        lambda y: jnp.sqrt(abs(y[1])) * jnp.diag(jnp.array([y[0], 0.5])),
        noise_shape=(2,),
        noise="general",
    )
    with pytest.warns(jp.SimulationWarning) as caught:
        run(model, [20, 0.4], 12, 2**17, method="milstein", block_size=4096)
    told = " ".join(str(each.message) for each in caught)
    assert "slope is infinite" in told
    assert "jumps" not in told


def test_the_remedy_for_a_root_works():
    model = cir(lambda y: jnp.sqrt(jnp.maximum(y, 0)))
    with pytest.raises(ValueError, match='method="euler" with sqrt'):
        jp.expectation(jnp.sum, model, 0.04, 1, key=KEY, paths=256, steps=50)
    ys = run(model, 0.04, 400, 20_000, method="euler").ys
    assert_mean((ys - 0.04) ** 2, 0.0032 * -np.expm1(-2), bias=2e-5)


def test_an_unstable_step():
    model = sde(lambda y: -36 * y, lambda y: 1)
    with pytest.warns(jp.SimulationWarning, match="too long for the drift") as caught:
        run(model, 0, 10, method="log_ode")
    steps = int(re.search(r"steps=(\d+)", str(caught[0].message))[1])
    assert_mean(run(model, 0, steps, 20_000, method="log_ode").ys ** 2, 1 / 72)


def test_paths_that_explode_do_not_inflate_the_advice():
    model = sde(lambda y: -40 * y**3, lambda y: 1)
    with pytest.warns(jp.SimulationWarning) as caught:
        run(model, 1, 10, method="euler")
    steps = int(re.search(r"steps=(\d+)", str(caught[-1].message))[1])
    assert steps < 10_000
    assert run(model, 1, steps, method="euler").unreliable == 0


def test_one_stiff_component_in_other_units_is_counted_under_jit():
    def count(rate):
        model = sde(
            lambda y: {"x": 1e4 * y["v"], "v": -(rate**2) * 1e-4 * y["x"]},
            lambda y: {"x": 1, "v": 0},
        )
        options = {"key": KEY, "paths": 64, "steps": 10, "method": "euler"}
        y0 = {"x": 1, "v": 0}
        return jp.expectation(
            lambda ys: ys["x"][-1], model, y0, 1, **options
        ).unreliable

    calm, stiff = map(jax.jit(count), (1.0, 30.0))
    assert calm == 0 < stiff


def test_bonds_and_integrate_warn_too():
    with pytest.warns(jp.SimulationWarning, match="jumps in the state"):
        jp.bond_prices(TWO_SPEEDS, 0, 1, key=KEY, paths=64, steps=4, method="milstein")
    with pytest.warns(jp.SimulationWarning, match="too long"):
        jp.integrate(
            sde(lambda y: -3 * y, lambda y: 1), 1, [0, 1], [0.0], [0.0], method="euler"
        )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("model", "y0"),
    [
        (
            sde(
                lambda y: -jnp.sign(y),
                lambda y: jnp.interp(y, *jnp.array(TABLE, y.dtype)),
            ),
            0,
        ),
        (sde(lambda y: y - y**3, lambda y: 0.3 * abs(y) + jnp.clip(y, 0, 0.2)), 0.1),
        (cir(lambda y: jnp.sqrt(jnp.maximum(y, 0)) / 4), 0.04),
        (sde(lambda y: 0.05 * y, lambda y: 0.3 * jnp.maximum(y, 0)), 1e6),
    ],
)
def test_no_alarm_on_kinks_or_on_guards_that_stay_out_of_reach(model, y0, dtype):
    assert run(model, y0, 16, 8192, method="milstein", dtype=dtype).unreliable == 0


def test_probing_trips_no_guard_that_the_paths_respect():
    model = sde(lambda y: 0 * y, lambda y: 2 * eqx.error_if(y, y <= 0, "not positive"))
    paths = jp.simulate(model, 1.0, 16, method="linear", key=KEY, paths=8, steps=6400)
    assert jnp.all(paths.ys > 0)
