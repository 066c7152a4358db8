"""Caching and fast paths never change the answer."""

import gc
import pickle
import tracemalloc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpoly as jp

KEY = jax.random.key(0)
MODEL = jp.IGBM(0.1, 0.04, 0.6)
SMALL = {"key": KEY, "paths": 64, "steps": 4}


def end(model, y0=1.0, t1=1.0, **options):
    return jp.simulate(model, y0, t1, **SMALL | options).ys[0, -1]


def ode(drift, args=None):
    return jp.SDE(drift, lambda t, y, _: 0 * y, args, calculus="ito", noise_shape=())


@pytest.fixture
def compilations(caplog):
    """Counts the compilations since it was last called."""

    def count():
        found = caplog.text.count("Compiling")
        caplog.clear()
        return found

    with jax.log_compiles():
        yield count


def test_a_changed_strike_counts_and_does_not_recompile(compilations):
    ys = np.asarray(jp.simulate(MODEL, 0.06, 1, **SMALL).ys)

    def put(ys):
        return jnp.maximum(strike - ys[-1], 0)

    def put_at(strike, ys):
        return jnp.maximum(strike - ys[-1], 0)

    for i, strike in enumerate([0.05, 0.07, 1, 0.0]):
        fresh = lambda ys: put(ys)  # noqa: E731
        for payoff in (put, fresh, jax.tree_util.Partial(put_at, strike)):
            found = jp.expectation(payoff, MODEL, 0.06, 1, **SMALL).value
            assert float(found) == pytest.approx(np.maximum(strike - ys, 0).mean())
        assert (compilations() > 0) == (i == 0)


def test_a_changed_attribute_or_table_counts_and_does_not_recompile(compilations):
    class Growth:
        rate, table = 0.1, np.zeros(2)

        def __call__(self, t, y, args):
            return self.rate + jnp.interp(t, np.array([0.0, 1]), self.table)

    growth = Growth()
    sde = ode(growth)
    assert end(sde) == pytest.approx(1.1)
    compilations()
    growth.rate, growth.table[1] = 0.3, 2
    assert end(sde) == pytest.approx(2.3)
    assert not compilations()


def test_a_change_inside_a_branch_or_a_derivative_rule_counts():
    @jax.custom_jvp
    def scaled(x):
        return x

    scaled.defjvp(lambda x, dx: (x[0], slope * dx[0]))

    def value(y0):
        def payoff(ys):
            return scaled(ys[-1]) + jax.lax.cond(True, lambda: level, lambda: 0.0)

        return jp.expectation(payoff, jp.IGBM(0, 0, 0), y0, 1, **SMALL).value

    for slope, level in [(2.0, 1.0), (3.0, 1.0), (3.0, 5.0)]:
        np.testing.assert_allclose(jax.value_and_grad(value)(1.0), [1 + level, slope])


@pytest.mark.slow
def test_hundreds_of_fresh_lambdas_run_in_flat_memory():
    def price(strikes):
        for k in strikes.tolist():
            jp.expectation(lambda ys, k=k: jnp.maximum(k - ys, 0), MODEL, 1, 1, **SMALL)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    price(np.ones(2))
    tracemalloc.start()
    try:
        before, after = price(np.linspace(1, 2, 100)), price(np.linspace(2, 3, 400))
    finally:
        tracemalloc.stop()
    assert after - before < 4e5


@pytest.mark.parametrize("count", [2, 9])
def test_an_undefined_derivative_spoils_no_other(count):
    def mean(x):
        sde = jp.SDE(
            lambda t, y, x: -x[0] * y,
            lambda t, y, x: jnp.sqrt(2 * x[1]),
            x,
            calculus="ito",
        )
        return end(sde, 2.0, 2.0, steps=16)

    gradient = jax.grad(mean)(jnp.zeros(count).at[0].set(1))
    assert gradient[0] == pytest.approx(-4 * np.exp(-2))
    assert not np.isfinite(gradient[1])


def test_custom_vjp_in_a_field_and_a_payoff():
    @jax.custom_vjp
    def doubled_slope(x):
        return x

    doubled_slope.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))

    def value(rate):
        sde = jp.SDE(
            lambda t, y, r: doubled_slope(r),
            lambda *_: 0.0,
            rate,
            calculus="stratonovich",
        )
        payoff = lambda ys: doubled_slope(ys[-1])  # noqa: E731
        return jp.expectation(payoff, sde, 0.0, 1, method="euler", **SMALL).value

    assert jax.grad(value)(0.5) == pytest.approx(4)


def test_gradient_in_complex_args():
    gradient = jax.grad(lambda z: end(ode(lambda t, y, z: (z**2).real, z)))(1 + 2j)
    assert gradient == pytest.approx(jax.grad(lambda z: (z**2).real)(1 + 2j))


def test_second_derivative_in_reverse_mode():
    first = jax.jit(jax.grad(lambda sigma: end(jp.IGBM(0.1, 0.04, sigma))))
    difference = (first(0.6 + 1e-6) - first(0.6 - 1e-6)) / 2e-6
    assert jax.grad(first)(0.6) == pytest.approx(float(difference), rel=1e-6)


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_padding_puts_no_nan_into_a_gradient(sampler):
    options = SMALL | {"paths": 2, "sampler": sampler}
    low = float(jp.simulate(MODEL, 1.0, 1, **options).ys.min()) * 0.999
    assert (jp.simulate(MODEL, 1.0, 1, **options | {"paths": 64}).ys < low).any()

    def value(y0):
        return jp.expectation(
            lambda ys: jnp.sqrt(ys[-1] - low), MODEL, y0, 1, **options
        ).value

    assert np.isfinite(jax.value_and_grad(value)(1.0)).all()


def test_a_float32_run_holds_no_wide_float64():
    sde = jp.SDE(
        lambda t, y, _: -y,
        lambda t, y, _: jnp.outer(jnp.sin(y), y),
        calculus="ito",
        noise_shape=(2,),
        noise="general",
    )
    run = jax.jit(lambda y0: end(sde, y0, method="milstein"))
    assert "64xf64" not in run.lower(jnp.ones(2, "float32")).as_text()


def test_a_module_may_branch_on_a_python_float():
    class Drift(eqx.Module):
        damping: float

        def __call__(self, t, y, args):
            return -self.damping if self.damping > 0 else 1.0

    assert end(ode(Drift(0.25))) == pytest.approx(0.75)
    assert jax.jit(lambda: end(ode(Drift(0.0))))() == pytest.approx(2)


def test_lists_ranges_and_pandas_objects():
    def total(s):
        return end(ode(lambda t, y, _: jnp.array([y[1], 0])), [s, 0.04], method="euler")

    np.testing.assert_allclose(jax.jacrev(total)(1.0), [1, 0])
    listed = jp.SDE(
        lambda t, y, _: [y[1], 0], lambda *_: [0, 0], calculus="ito", noise_shape=()
    )
    ys = jp.simulate(listed, [jnp.array(1.0), 2.0], 1, method="euler", **SMALL).ys
    assert [y[0, 0] for y in ys] == [3, 2]

    table = pd.Series([1.0, 3.0])
    args = table, pd.Series({"scale": 2.0})
    sde = ode(lambda t, y, args: args[1]["scale"] * args[0].mean(), args)
    paths = jp.simulate(sde, 0.0, 4, save_at=range(5), method="euler", **SMALL)
    np.testing.assert_allclose(paths.ys[0], 4 * np.arange(5))


def test_the_stratonovich_form_holds_each_parameter_once_and_pickles():
    sde = pickle.loads(pickle.dumps(MODEL.stratonovich()))
    assert isinstance(sde, jp.SDE)
    assert jax.tree.leaves(sde) == jax.tree.leaves(MODEL)
    assert sde.drift(0, 1.0, None) == pytest.approx(0.004 - 0.28)
    assert end(sde) == pytest.approx(float(end(MODEL)), rel=1e-3)


def test_a_subclass_with_another_equation_loses_the_closed_forms():
    class Rising:
        def drift(self, t, y, args=None):
            return jnp.ones_like(y)

    class Mixed(Rising, jp.IGBM):
        pass

    class Renamed(jp.IGBM):
        pass

    assert end(Mixed(1, 0, 0)) == pytest.approx(2)
    with pytest.raises(NotImplementedError, match="define mean too"):
        Mixed(1, 0, 0).mean(1, 1)
    assert end(Renamed(0.1, 0.04, 0.6)) == pytest.approx(float(end(MODEL)), rel=1e-13)


def test_with_jit_off_a_drift_sees_each_step():
    seen = []

    def drift(t, y, _):
        seen.append(float(t))
        return t

    with jax.disable_jit(), jax.debug_nans(True):
        found = end(ode(drift), steps=2, method="euler")
    assert found == pytest.approx(1.25)
    assert {0, 0.5} <= set(np.round(seen, 9))


@pytest.mark.parametrize("sampler", ["antithetic", "sobol"])
def test_valid_calls_pass_jaxs_debugging_checks(sampler):
    sde = jp.SDE(
        lambda t, y, _: -y,
        lambda t, y, _: jnp.diag(jnp.sqrt(y) / 9),
        calculus="ito",
        noise_shape=(2,),
    )
    with jax.debug_nans(True), jax.debug_key_reuse(True):
        options = {"paths": 200, "steps": 3, "sampler": sampler, "block_size": 64}
        bonds = jp.bond_prices(MODEL, 0.06, [0, 1], key=jax.random.key(1), **options)
        paths = jax.jit(
            lambda y0, key: jp.simulate(
                sde, y0, 1, key=key, method="milstein", **options
            )
        )(jnp.ones(2), jax.random.key(2))
    assert bonds.value[0] == 1
    assert paths.failed == 0


def test_a_subclass_with_other_fields_loses_them_too():
    class Still(jp.IGBM):
        def fields(self, calculus):
            return jp.IGBM(0, 0, 0).fields(calculus)

    assert end(Still(1, 0, 1), method="euler") == 1


def test_a_change_to_the_dict_given_as_args_counts(compilations):
    args = {"rate": 1.0, "more": [0.5]}
    sde = ode(lambda t, y, args: args["rate"] + args["more"][0], args)
    assert end(sde, method="euler") == pytest.approx(2.5)
    compilations()
    args["rate"] = 2.0
    assert end(sde, method="euler") == pytest.approx(3.5)
    assert not compilations()
    args["more"][0] = 1.5
    assert jax.tree.leaves(sde) == [1.5, 2]
    assert jax.tree.map(lambda x: 2 * x, sde).args == {"rate": 4, "more": [3]}
    assert args == {"rate": 2.0, "more": [1.5]}
    assert type(args["rate"]) is float


def test_results_and_models_share_no_memory_with_the_callers_arrays():
    buffer = np.linspace(0.1, 0.9, 32)  # JAX shares an array that is well aligned
    times = buffer[-buffer.ctypes.data % 64 // 8 :][:2]
    before = times.copy()
    paths = jp.simulate(MODEL, 0.06, 1, save_at=times, **SMALL)
    sde = jp.SDE(MODEL.drift, MODEL.diffusion, calculus="ito", jump_ts=times)
    held = paths.ts, sde.jump_ts, jp.GBM(times, 0.1).mu
    times[:] = 0
    np.testing.assert_array_equal(held, [before] * 3)
