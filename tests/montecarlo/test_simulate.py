import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpoly as jp
from jaxpoly.brownian import stream
from jaxpoly.engine.grid import Grid
from jaxpoly.engine.times import Times
from tests.solvers.problems import PAPER_METHODS
from tests.stats import assert_mean

KEY = jax.random.key(0)
MODEL = jp.IGBM(0.1, 0.04, 0.6)


def ys(model=MODEL, y0=0.06, t1=5.0, key=KEY, paths=200, steps=10, **options):
    return jp.simulate(model, y0, t1, key=key, paths=paths, steps=steps, **options).ys


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_path_i_is_the_scheme_on_row_i_of_the_stream(method):
    z = stream.normal_pair(stream.seeds(KEY), 137, jnp.arange(10), "float64")
    W, H, ts = z[0] * 0.5**0.5, z[1] * (0.5 / 12) ** 0.5, np.linspace(0, 5, 11)
    expected = jp.integrate(MODEL, 0.06, ts, W, H, method=method)
    np.testing.assert_allclose(ys(method=method, save_at=ts)[137], expected, rtol=1e-12)


@pytest.mark.parametrize("steps", [1, 6, 265])
def test_steps_taken_in_twos_end_where_single_steps_do(steps):
    z = stream.normal_pair(stream.seeds(KEY), 137, jnp.arange(steps), "float64")

    def singly(model, t1):
        ts, h = jnp.linspace(0, t1, steps + 1), t1 / steps
        W, H = z[0] * h**0.5, z[1] * (h / 12) ** 0.5
        return jp.integrate(model, 0.06, ts, W, H)[-1]

    def in_twos(model, t1):
        return ys(model, t1=t1, steps=steps)[137, 0]

    found, expected = (
        jax.tree.leaves(jax.jit(jax.value_and_grad(f, (0, 1)))(MODEL, 5.0))
        for f in (in_twos, singly)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_paths_do_not_depend_on_their_number_or_the_blocks():
    np.testing.assert_allclose(ys(paths=1000, block_size=64)[:200], ys(), rtol=1e-14)
    np.testing.assert_allclose(ys(paths=1), ys()[:1], rtol=1e-14)
    np.testing.assert_array_equal(ys(key=jax.random.PRNGKey(0)), ys())


@pytest.mark.heavy
def test_float32_follows_float64():
    single = ys(paths=100_000, steps=100, dtype="float32")
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, ys(paths=100_000, steps=100), rtol=1e-5)


def test_dtype_follows_the_inputs():
    assert ys(y0=np.float32(0.06)).dtype == np.float32
    assert ys(model=jp.IGBM(*jnp.float32([0.1, 0.04, 0.6]))).dtype == np.float32
    np.testing.assert_array_equal(ys(y0=1), ys(y0=1.0))


@pytest.mark.heavy
def test_exact_moments_at_times_off_the_grid():
    model, ts = jp.IGBM(1.5, 0.04, 0.4), np.array([0, 0.01, 0.01, 0.333, 1.7])
    result = jp.simulate(model, 0.1, 2, key=KEY, paths=100_000, steps=150, save_at=ts)
    np.testing.assert_array_equal(result.ts, ts)
    mean = model.mean(0.1, ts)
    assert_mean(result.ys, mean, bias=1e-12)
    assert_mean((result.ys - mean[None]) ** 2, model.variance(0.1, ts), bias=1e-12)


@given(
    st.lists(st.floats(0, 1).map(lambda t: round(t, 6)), min_size=4, max_size=4).map(
        sorted
    )
)
def test_grid_lands_on_every_saved_time_in_short_steps(times):
    grid = Grid.of(Times(jnp.array(0.0), jnp.array(1.0), jnp.array(times), None), 7)
    t, h = (
        np.asarray(x)[: grid.reached[-1]]
        for x in jax.vmap(grid.step)(jnp.arange(10, dtype="int32"))
    )
    ends = np.append(0, t + h)
    np.testing.assert_allclose(ends[:-1], t, atol=1e-15)
    np.testing.assert_allclose(ends[np.asarray(grid.reached[1:])], times, atol=1e-15)
    assert np.all(h <= 1.01 / 7 + 1e-15)


def test_new_values_do_not_recompile(caplog):
    def run(x, seed):
        model, key = jp.IGBM(x, x, x), jax.random.key(seed)
        return ys(model, x, 5 * x, key, steps=7, t0=x, save_at=[x + 0.1 * x, 5 * x])

    with jax.log_compiles():
        run(0.5, 0)
        assert "_evaluate" in caplog.text
        caplog.clear()
        run(0.7, 1)
    assert "Compiling" not in caplog.text


def test_vmap_over_everything_inside_jit():
    x, keys = jnp.array([0.2, 0.5]), jax.random.split(KEY)

    def run(model, y0, key):
        return ys(model, y0, 4 * y0, key, save_at=jnp.stack([y0**2, 4 * y0]))

    together = jax.jit(jax.vmap(run))(jp.IGBM(x, x, x), x, keys)
    for i in range(2):
        alone = run(jp.IGBM(x[i], x[i], x[i]), x[i], keys[i])
        np.testing.assert_allclose(together[i], alone, rtol=1e-12)


def test_under_tracing_bad_times_give_nan_and_a_count():
    @jax.jit
    def run(t1, save_at):
        return jp.simulate(MODEL, 0.06, t1, key=KEY, paths=3, steps=4, save_at=save_at)

    for t1, save_at in [(5.0, [3.0, 1.0]), (-1.0, [-0.5, -1.0]), (1.0, [0.5, 9.0])]:
        result = run(t1, jnp.array(save_at))
        assert np.isnan(result.ys).all()
        assert result.failed == 3


def test_working_memory_does_not_grow_with_steps():
    def temporary(steps):
        run = jax.jit(lambda model: ys(model, paths=10_000, steps=steps))
        return run.lower(MODEL).compile().memory_analysis().temp_size_in_bytes

    assert temporary(100_000) < 1.1 * temporary(1000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y0": np.nan}, "y0 must be finite"),
        ({"y0": np.ones(3)}, "y0 must be a scalar"),
        ({"t1": 0.0}, "t1 must be later than t0"),
        ({"t1": np.inf}, "t1 must be finite"),
        ({"paths": 0}, "paths must be at least 1"),
        ({"paths": 1e5}, "paths must be an integer"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"save_at": [2, 1]}, "save_at must be in increasing order"),
        ({"save_at": [1, 6]}, "save_at must be in"),
        ({"save_at": []}, "save_at must be a one-dimensional"),
        ({"method": "heun"}, "method must be one of"),
        ({"dtype": "int32"}, "dtype must be"),
        ({"key": 0}, "key must be"),
        ({"model": "igbm"}, "model must be"),
        ({"model": jax.tree.map(jnp.negative, MODEL)}, "a must be"),
        ({"model": jp.IGBM(np.ones(2), 1, 1)}, "a must be a scalar"),
        (
            {"paths": 10**9, "save_at": np.linspace(0, 5, 10**4)},
            "paths=1000000000 with",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ys(**options)


def test_float64_needs_x64():
    with jax.enable_x64(False):
        model = jp.IGBM(0.1, 0.04, 0.6)
        assert ys(model).dtype == np.float32
        with pytest.raises(ValueError, match="dtype is float64, but"):
            ys(model, dtype="float64")


@pytest.mark.parametrize(
    ("ts", "W", "message"),
    [
        ([0, 1, 2], [0.1], "W must have shape"),
        ([1, 0], [0.1], "ts must be"),
        ([0, 1], [np.nan], "W must be finite"),
    ],
)
def test_bad_input_to_integrate(ts, W, message):
    with pytest.raises(ValueError, match=message):
        jp.integrate(MODEL, 0.06, ts, W, [0.0])
