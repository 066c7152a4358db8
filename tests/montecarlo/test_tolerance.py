import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpoly as jp
from jaxpoly.montecarlo.multilevel.levels import Hierarchy
from tests.stats import order

pytestmark = pytest.mark.heavy

KEY = jax.random.key(0)
GBM = jp.GBM(1.0, 0.5)
IGBM = jp.IGBM(0.1, 0.04, 0.6)


def means(floor=0.0, model=GBM, key=KEY, **options):
    """With Euler's method, whose bias is large. Most tests share this one program."""

    def payoff(ys):
        return {"ys": ys, "logs": jnp.log(jnp.abs(ys[-1] + floor))}

    options = {"method": "euler", "save_at": [0, 0.3, 1]} | options
    return jp.expectation(payoff, model, 1, 1, key=key, **options)


def test_bias_and_sampling_error_together_are_within_it(caplog):
    result = means(tolerance=0.01)
    np.testing.assert_allclose(result.value["ys"], np.exp([0, 0.3, 1]), atol=0.01)
    assert result.value["logs"] == pytest.approx(0.875, abs=0.01)
    assert result.converged
    assert len(result.levels) > 2
    assert result.work < result.steps * result.paths / 3
    assert result.batches["ys"].shape == (32, 3)
    spread = np.asarray(result.batches["ys"])[:, -1].std(ddof=1) / 32**0.5
    assert result.stderr["ys"][-1] == pytest.approx(spread, rel=0.4)
    euler_bias = np.e - (1 + 1 / result.steps) ** result.steps
    assert result.bias["ys"][-1] == pytest.approx(euler_bias, rel=0.3)

    with jax.log_compiles():
        other = means(0.5, jp.GBM(0.5, 0.4), jax.random.key(1), tolerance=0.02)
    assert "Compiling" not in caplog.text
    assert other.value["ys"][-1] == pytest.approx(np.exp(0.5), abs=0.02)


def test_steps_are_the_fewest_to_try():
    assert means(tolerance=0.5, steps=100).levels[0][0] >= 100


def test_steps_too_long_for_the_drift_are_left_behind():
    result = means(1.0, jp.GBM(-3000, 0), tolerance=1e-3, steps=1)
    assert result.levels[0][0] > 1500
    assert abs(result.value["ys"][-1]) < 1e-3


def test_the_limit_on_work():
    with pytest.warns(jp.SimulationWarning, match="not met.* max_work=1e.07"):
        result = means(tolerance=1e-5, max_work=1e7)
    assert not result.converged
    assert result.work <= 1e7
    error = abs(result.value["ys"][-1] - np.e)
    assert error < 1.5 * result.bias["ys"][-1] + 3 * result.stderr["ys"][-1]
    with pytest.raises(ValueError, match=r"no estimate yet.* max_work=100 "):
        means(tolerance=1, max_work=100)


def test_a_payoff_that_always_fails():
    with pytest.raises(ValueError, match="non-finite payoff"):
        means(np.inf, tolerance=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance must be finite and above 0"),
        ({"tolerance": np.nan}, "tolerance must be finite and above 0"),
        ({"tolerance": "1e-3"}, "tolerance must be a real number"),
        ({"tolerance": [1, 2]}, "tolerance must be one number"),
        ({"tolerance": 1e-17}, "below what float64 can resolve"),
        ({"tolerance": 1, "paths": 64}, "leave paths out"),
        ({"tolerance": 1, "steps": 0}, "steps must be at least 1"),
        ({"tolerance": 1, "max_work": -1}, "max_work must be above 0"),
        ({"steps": 4}, "Give both paths and steps, or else a tolerance"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        means(**options)


def test_starts_for_each_path_are_refused():
    with pytest.raises(ValueError, match="which PerPath fixes"):
        jp.bond_prices(IGBM, jp.PerPath([0.1, 0.2]), 1, key=KEY, tolerance=1e-3)


@pytest.mark.parametrize(
    "transformed",
    [
        jax.jit(lambda _: means(tolerance=1)),
        jax.jit(lambda x: means(tolerance=x)),
        jax.grad(lambda x: means(x, tolerance=1).value["logs"]),
        jax.vmap(lambda x: means(0.0, jp.GBM(x, 1), tolerance=1)),
        jax.grad(lambda x: jp.bond_prices(IGBM, 0.06, x, key=KEY, tolerance=1).value),
    ],
    ids=["jit", "traced", "grad", "vmap", "maturity"],
)
def test_transformations_are_refused_with_advice(transformed, request):
    x = jnp.ones(1) if "vmap" in request.node.name else 1.0
    with pytest.raises(TypeError, match=r"steps=result\.steps and paths=result\.paths"):
        transformed(x)


@pytest.mark.slow
def test_shifted_bonds_and_the_advice_to_reuse_steps_and_paths():
    exact = np.array([0.77254918, 0.94287772]) * np.exp([0.5, 0.1])
    options = {"model": IGBM, "y0": 0.06, "maturities": [5, 1], "shift": 0.1}
    found = jp.bond_prices(**options, key=KEY, tolerance=3e-5)
    sizes = {"steps": found.steps, "paths": found.paths}
    again = jax.jit(lambda key: jp.bond_prices(**options, key=key, **sizes))(KEY)
    np.testing.assert_allclose([found.value, again.value], [exact] * 2, 0, 3e-5)


class Lowest(jp.AbstractTracker):
    """The lowest state on the grid, and the path's total variation."""

    def start(self, t0, y0):
        return y0, 0.0

    def update(self, carried, step):
        return jnp.minimum(carried[0], step.y1), carried[1] + abs(step.y1 - step.y0)


def of_brownian_motion(weights, **options):
    return jp.expectation(
        lambda ys, tracked: np.array(weights) @ jnp.concatenate(tracked),
        *(jp.Vasicek(0, 0, 1), 0, 1),
        key=KEY,
        track=Lowest(),
        **options,
    )


@pytest.mark.slow
def test_errors_that_shrink_slowly_and_not_at_all():
    lowest = of_brownian_motion([1.0, 0.0], tolerance=0.02)
    assert lowest.value == pytest.approx(-np.sqrt(2 / np.pi), abs=0.02)
    assert lowest.bias == pytest.approx(0.5826 / lowest.steps**0.5, rel=0.3)
    with pytest.warns(jp.SimulationWarning, match="errors do not shrink"):
        assert not of_brownian_motion([0.0, 1.0], tolerance=0.02).converged


@pytest.mark.slow
def test_a_rare_payoff_on_a_mesh_in_float32():
    """The first paths are unlikely to see it at all."""
    result = jp.expectation(
        lambda ys: ys[-1] > math.exp(4),
        *(jp.GBM(0.5, 1), 1, 1),
        key=KEY,
        tolerance=1e-5,
        sampler="antithetic",
        dtype="float32",
        mesh=jax.make_mesh((3,), ("x",)),
    )
    assert result.value.dtype == np.float32
    assert result.value == pytest.approx(stats.norm.sf(4), abs=1e-5)


@pytest.mark.slow
def test_a_method_that_converges_to_the_wrong_answer_is_reported():
    model = jp.SDE(
        lambda t, y, _: 0.0, lambda t, y, _: jnp.where(y > 0, 2.0, 1.0), calculus="ito"
    )
    with pytest.warns(jp.SimulationWarning, match="diffusion jumps"):
        result = jp.expectation(jnp.sum, model, 0.1, 1, key=KEY, tolerance=0.2)
    assert not result.converged


@pytest.mark.parametrize(
    ("y0", "tolerance"), [(1, 1e300), (1e-200, 1e-202), (1e200, 1e198)]
)
def test_extreme_scales(y0, tolerance):
    found = jp.expectation(jnp.sum, GBM, y0, 1, key=KEY, tolerance=tolerance)
    assert found.converged
    assert 0 < found.stderr < min(tolerance, y0)
    assert abs(found.value - y0 * np.e) < 4 * found.stderr


@pytest.mark.slow
def test_twins_cancel_the_area_that_a_step_misses(monkeypatch):
    """Clark and Cameron's y = ∫ W¹ dW², for which E cos y = 1 / √cosh 1."""
    model = jp.SDE(
        lambda t, y, _: 0 * y,
        lambda t, y, _: jnp.diag(jnp.array([1, y[0]])),
        calculus="ito",
        noise_shape=(2,),
        noise="general",
    )
    record, seen = Hierarchy.record, []
    monkeypatch.setattr(Hierarchy, "record", lambda *x: (seen.append(x[0]), record(*x)))
    options = {"key": KEY, "tolerance": 1e-3, "method": "milstein"}
    found = jp.expectation(lambda ys: jnp.cos(ys[-1, 1]), model, [0, 0], 1, **options)
    assert found.value == pytest.approx(np.cosh(1) ** -0.5, abs=1e-3)
    steps = 2 ** np.arange(2, len(seen[-1].values))
    for moments, rate in (seen[-1].single, 1), (seen[-1].differences, 2):
        variances = [x.variance[0] * x.paths for x in list(moments.values())[1:]]
        assert order(steps, variances) == pytest.approx(rate, abs=0.2)
