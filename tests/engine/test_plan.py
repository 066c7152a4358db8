"""Every plan gives the same paths: the CPU's two, and the accelerator's on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly.engine import plan, problem

SIZES = {"key": jax.random.key(0), "paths": 200}


def igbm(sigma, **options):
    return jp.simulate(jp.IGBM(0.1, 0.04, sigma), 0.06, 5, **SIZES, **options).ys


def two_states(sigma):
    sde = jp.SDE(
        lambda t, y, _: jnp.where(t < 0.3, 1, -1) * y[::-1],
        lambda t, y, _: sigma * jnp.diag(jnp.cos(y)),
        calculus="ito",
        noise_shape=(2,),
        jump_ts=[0.3],
    )
    options = {"steps": 7, "save_at": [0, 0.5, 1], "method": "milstein"}
    return jp.simulate(sde, np.ones(2), 1, **SIZES, **options).ys


def bonds(sigma):
    model = jp.CIR(0.5, 0.04, sigma)
    return jp.bond_prices(model, 0.06, [0.7, 5], steps=70, **SIZES).value


CALLS = {
    "idle steps": lambda sigma: igbm(sigma, steps=23),
    "saved times": lambda sigma: igbm(sigma, steps=19, save_at=[0, 0.1, 2, 2, 4.9]),
    "a long formula": lambda sigma: (
        jp.simulate(jp.CIR(0.5, 0.04, sigma / 4), 0.06, 5, steps=9, **SIZES).ys
    ),
    "two states": two_states,
    "bonds": bonds,
}


def on_both(monkeypatch, call):
    used, planner = [], plan.for_accelerator
    monkeypatch.setattr(plan, "for_accelerator", lambda x: used.append(x) or planner(x))
    expected = call()
    assert not used
    monkeypatch.setattr(problem, "platform", lambda _: "gpu")
    found = call()
    assert used
    return found, expected


@pytest.mark.parametrize("name", CALLS)
def test_values(name, monkeypatch):
    found, expected = on_both(monkeypatch, lambda: CALLS[name](0.6))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_gradients(name, monkeypatch):
    gradient = jax.grad(lambda sigma: CALLS[name](sigma).sum())
    found, expected = on_both(monkeypatch, lambda: gradient(0.6))
    np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("model", "fuses"), [(jp.IGBM(1, 1, 1), True), (jp.CIR(1, 1, 1), False)]
)
def test_only_a_short_formula_fuses_on_the_cpu(model, fuses):
    work = plan.Work(8, 1, 1, memory=1, saved=8, steps=100, stops=1, light=True)
    step = model.closed_form(model.default_method), 0.0, 0.1, 1.0, jp.Areas(0.1, 0, 0)
    assert plan.for_cpu(work).for_step(100, *step).fuses == fuses
    assert plan.for_accelerator(work).for_step(100, *step).fuses


UNEVEN = [0, 0.01, 0.02, 0.02, 0.03, 0.5, 0.5001, 1.4, *np.linspace(1.5, 1.9, 40)]


def decay(rate, starts, **options):
    sde = jp.SDE(lambda t, y, k: -k * y, lambda t, y, k: 0.3, rate, calculus="ito")
    options |= {"key": SIZES["key"], "paths": len(starts), "method": "euler"}
    return jp.simulate(sde, jp.PerPath(starts), 2, steps=100, **options)


def test_few_paths_in_runs_of_steps_are_the_first_of_many(monkeypatch):
    monkeypatch.setattr(plan, "_LONGEST_RUN", 32)  # so there are several, one idle
    options = {"save_at": UNEVEN, "sampler": "antithetic"}
    few, many = (decay(0.7, np.ones(n), **options) for n in (3, 5000))
    np.testing.assert_allclose(few.ys, many.ys[:3], rtol=1e-12)


def test_one_path_is_probed_all_along_it():
    def drift(t, y, k):
        return -jnp.where(t > 0.9, k, 1) * y

    sde = jp.SDE(drift, lambda *_: 1.0, jp.PerPath(np.array([6e3])), calculus="ito")
    options = {"key": SIZES["key"], "paths": 1, "steps": 2000, "method": "euler"}
    with pytest.warns(jp.SimulationWarning, match="steps"):
        assert jp.simulate(sde, 1.0, 1, **options).unreliable > 0


@pytest.mark.slow
@pytest.mark.parametrize("paths", [200, 5000])
def test_reverse_mode_reaches_each_saved_time_once(paths):
    """Euler's paths move with their starts by the product of 1 − k h over the steps."""
    ts = np.repeat(np.linspace(0, 2, 101), 2)[:-9]
    weights = np.cos(np.arange(len(ts)))
    found = jax.grad(lambda y0: (decay(0.7, y0, save_at=ts).ys @ weights).sum())
    expected = weights @ (1 - 0.7 * 0.02) ** (50 * ts)
    np.testing.assert_allclose(found(jnp.ones(paths)), expected, rtol=1e-11)


@pytest.mark.slow
def test_a_batch_of_single_paths_with_their_own_times_has_the_right_gradient():
    """Without noise, a path is its start times the product of 1 − k h."""
    ts = jnp.array([[0.305, 0.31, 0.97], [0.013, 0.5, 0.773]])
    counts = np.ceil(np.diff(ts, prepend=0) * 50 - 0.01)

    def found(rates, ts):
        sde = jp.SDE(lambda t, y, k: -k.sum() * y, lambda *_: 0, rates, calculus="ito")
        options = {"key": SIZES["key"], "paths": 1, "steps": 50, "method": "euler"}
        return jax.vmap(lambda x: jp.simulate(sde, 1, 1, save_at=x, **options).ys)(ts)

    def expected(rates, ts):
        h = jnp.diff(ts, prepend=0.0) / counts
        return jnp.cumprod((1 - rates.sum() * h) ** counts, axis=1)

    gradients = (
        jax.grad(lambda *x, f=f: jnp.sum(f(*x) ** 2), (0, 1))(jnp.full(99, 0.01), ts)
        for f in (found, expected)
    )
    for one, other in zip(*gradients, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9)
