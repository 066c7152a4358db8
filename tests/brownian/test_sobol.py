import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.stats import qmc

from jaxpoly.brownian import halving, sobol
from jaxpoly.brownian.stream import seeds

INDEX = jnp.arange(256, dtype=jnp.uint32)


def test_points_are_scipys():
    gray = INDEX ^ (INDEX >> 1)
    expected = qmc.Sobol(70, scramble=False).random(256)
    np.testing.assert_array_equal(
        np.asarray(sobol.points(gray, 70, 256)).T / 2**32, expected
    )


@given(st.integers(0, 2**31), st.integers(0, 8))
def test_scrambling_keeps_one_point_in_every_dyadic_box(key, bits):
    words = sobol.scramble(
        sobol.points(INDEX, 2, 256), seeds(jax.random.key(key), (2, 1))
    )
    x, y = np.asarray(words, dtype=np.uint64)
    assert len(set(zip(x >> (32 - bits), y >> (24 + bits), strict=True))) == 256


@pytest.mark.parametrize(("dtype", "bound"), [("float32", 3e-6), ("float64", 1e-10)])
def test_quantile_against_scipy(dtype, bound):
    edges = [0, 1, 2**31 - 1, 2**31, 2**32 - 1]
    words = np.append(np.random.default_rng(0).integers(0, 2**32, 50_000), edges)
    got = sobol.to_normal(jnp.asarray(words, jnp.uint32), dtype)
    np.testing.assert_allclose(
        got, special.ndtri((words + 0.5) / 2**32), atol=bound, rtol=0
    )


@given(st.floats(0, 1))
def test_split_is_a_rotation_that_joins_back(share):
    share, unit = jnp.asarray(share), jnp.eye(4)
    left, right = halving.split(unit[:2], share, unit[2:])
    matrix = np.array([*left, *right])
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(4), atol=1e-12)
    first = halving.scaled(left, share)
    joined = first.join(halving.scaled(right, 1 - share))
    np.testing.assert_allclose([joined.W, joined.H * 12**0.5], unit[:2], atol=1e-12)


@given(st.lists(st.just(0.0) | st.floats(0.01, 1), min_size=8, max_size=8).filter(any))
def test_wavelets_give_independent_cells(lengths):
    times = jnp.asarray(np.cumsum([0, *lengths]))
    matrix = np.asarray(jax.jit(halving.wavelets)(times)).reshape(16, 16)
    expected = np.diag(np.repeat(np.array(lengths) > 0, 2))
    np.testing.assert_allclose(matrix.T @ matrix, expected, atol=1e-10)
