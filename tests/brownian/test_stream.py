import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxpoly.brownian import stream
from tests.stats import assert_covariance, assert_mean

words = st.integers(0, 2**32 - 1)
EDGES = [0, 1, 2, 3, 2**31 - 1, 2**31, 3037000499, 3037000500, 2**32 - 2, 2**32 - 1]


@given(words, words, words, words)
def test_threefry_equals_jax_bit_for_bit(k0, k1, x0, x1):
    seed, counter = jnp.uint32([k0, k1]), jnp.uint32([x0, x1])
    expected = jax.extend.random.threefry_2x32(seed, counter)
    np.testing.assert_array_equal(stream.threefry(seed, *counter), expected)


@pytest.mark.parametrize(("dtype", "bound"), [("float32", 2e-6), ("float64", 1e-10)])
@pytest.mark.heavy
def test_box_muller_against_numpy(dtype, bound):
    random = np.random.default_rng(0).integers(0, 2**32, (2, 200_000))
    edges = np.reshape(np.meshgrid(EDGES, EDGES), (2, -1))
    radial, angular = np.concatenate([random, edges], axis=1).astype(np.uint32)
    r = np.sqrt(-2 * np.log((radial | 1) / 2**32))
    angle = np.pi * ((angular | 1).astype(np.int32) / 2**32 + (angular & 1))
    got = stream.box_muller(jnp.asarray(radial), jnp.asarray(angular), dtype)
    expected = r * np.cos(angle), r * np.sin(angle)
    np.testing.assert_allclose(got, expected, rtol=0, atol=bound)


@pytest.mark.parametrize("shape", [(), (1,)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_lone_pair_equals_one_in_a_batch(shape, dtype):
    """XLA simplifies scalar arithmetic by rules of its own."""
    seed = stream.seeds(jax.random.key(0))
    pair = jax.jit(lambda i: stream.normal_pair(seed, i, 0, dtype))
    lone = [np.ravel(pair(np.full(shape, i))) for i in range(50)]
    np.testing.assert_allclose(lone, np.transpose(pair(np.arange(50))), atol=2e-6)


def test_tails_end_where_documented():
    assert stream.radius(jnp.uint32(0), "float64") == pytest.approx(6.66, abs=1e-3)


def draw(paths, step, key=0, dtype="float64"):
    seed = stream.seeds(jax.random.key(key))
    return np.array(stream.normal_pair(seed, paths, step, dtype), dtype=float)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_moments_and_tails(dtype):
    for z in draw(jnp.arange(2_000_000), 3, dtype=dtype):
        for power, moment in enumerate([0, 1, 0, 3, 0, 15], start=1):
            assert_mean(z**power, moment)
        for level in (2, 3, 4):
            assert_mean(abs(z) > level, 2 * stats.norm.sf(level))
        assert stats.kstest(z, "norm").pvalue > 1e-3


def test_independence_across_paths_steps_keys_and_the_pair():
    i = 2 * jnp.arange(100_000)
    z = np.concatenate([draw(i, 0), draw(i + 1, 0), draw(i, 1), draw(i, 0, key=1)]).T
    assert_covariance(z, np.eye(8))
    assert_covariance(z**2 - 1, 2 * np.eye(8))
