import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpoly as jp
from tests.stats import assert_covariance, assert_mean, rms

KEY = jax.random.key(0)
WITH_K = diffrax.SpaceTimeTimeLevyArea
SCALES = np.sqrt([1, 12, 720])
jitted_query = jax.jit(jp.BrownianPath.evaluate)


def areas(path, t0, t1):
    x = path.evaluate(t0, t1, use_levy=True)
    return jp.Areas(x.dt, x.W, x.H, getattr(x, "K", None))


def normalised(path, t0, t1):
    h, *whk, _ = areas(path, t0, t1)
    return np.stack(whk, axis=-1) * SCALES / np.sqrt(float(h))


def over_cells(path, ts):
    _, *whk, _ = jax.jit(jax.vmap(lambda s, t: areas(path, s, t)))(ts[:-1], ts[1:])
    return np.stack(whk, axis=-1) * SCALES


def test_law_is_exact_on_the_grid():
    path = jp.BrownianPath(1, 3, 20, (30_000,), KEY, WITH_K)
    spans = [normalised(path, *span) for span in [(1, 1.1), (1.1, 1.3), (1.3, 3)]]
    assert_covariance(np.hstack(spans), np.eye(9))


@pytest.fixture(scope="module", params=[diffrax.SpaceTimeLevyArea, WITH_K])
def long_path(request):
    return jp.BrownianPath(0, 1, 1000, (2,), KEY, request.param)


times = st.floats(0, 1) | st.integers(0, 1000).map(lambda k: k / 1000)


@given(ts=st.lists(times, min_size=3, max_size=3).map(sorted))
def test_adjacent_queries_join(long_path, ts):
    s, t, u = ts
    if u - s > 1e-6:
        joined = areas(long_path, s, t).join(areas(long_path, t, u))
        for got, expected in zip(joined, areas(long_path, s, u), strict=True):
            if expected is not None:
                np.testing.assert_allclose(got, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("levy_area", "lost"), [(diffrax.SpaceTimeLevyArea, 1 / 15), (WITH_K, 3 / 70)]
)
def test_inside_a_cell_it_is_the_polynomial(levy_area, lost):
    path = jp.BrownianPath(0, 2, 2, (), KEY, levy_area)
    _, W, H, K, _ = areas(path, 1, 2)
    coefficients = [W, -(6**0.5) * H] + ([] if K is None else [120**0.5 * K])
    poly = jp.BrownianPolynomial(jnp.array(coefficients), 1, 2)
    np.testing.assert_allclose(path.evaluate(1.2, 1.9), poly.evaluate(1.2, 1.9))
    t = np.linspace(1, 2, 2001)
    assert np.trapezoid(poly.residual_covariance(t, t), t) == pytest.approx(
        lost, rel=1e-4
    )


def test_reversed_query(long_path):
    forward, backward = areas(long_path, 0.2, 0.7), areas(long_path, 0.7, 0.2)
    np.testing.assert_array_equal(backward.W, -forward.W)
    np.testing.assert_array_equal(backward.H, forward.H)
    if forward.K is not None:
        np.testing.assert_array_equal(backward.K, -forward.K)


def test_query_has_no_loop(long_path):
    assert "while" not in jitted_query.lower(long_path, 0.1, 0.9).as_text()


def test_small_steps_far_from_zero():
    path = jp.BrownianPath(4096, 4097, 10_000, (), KEY, WITH_K)
    z = over_cells(path, 4096 + 1e-4 * jnp.arange(10_001.0)) / 1e-2
    assert_covariance(np.hstack([z[:-1:2], z[1::2]]), np.eye(6))


@pytest.mark.parametrize("cells", [1, 5, 40])
def test_float32_keeps_the_variance_of_small_areas(cells):
    shape = jax.ShapeDtypeStruct((cells,), jnp.float32)
    path = jp.BrownianPath(0, 1, 10_000, shape, KEY, WITH_K)
    z = over_cells(path, jnp.linspace(0, 1, 10_000 // cells + 1, dtype=jnp.float32))
    assert_mean(z.reshape(-1, 3) ** 2, cells / 10_000)


@pytest.mark.parametrize("t", [0.0, 0.5, 0.5003, 1.0])
def test_empty_query_gives_zeros_and_finite_gradients(long_path, t):
    def total(s, t):
        return sum(jnp.abs(x).sum() for x in jax.tree.leaves(areas(long_path, s, t)))

    value, gradient = jax.value_and_grad(total, (0, 1))(t, t)
    assert value == 0
    assert np.isfinite(gradient).all()


def test_end_rounded_to_float32():
    path = jp.BrownianPath(0, 14.614643, 50, (), KEY)
    for query in (jp.BrownianPath.evaluate, jitted_query):
        got = query(path, 0.0, np.float32(14.614643))
        np.testing.assert_allclose(got, path.evaluate(14.614643), atol=1e-4)


def test_pytree_shapes():
    leaf = jax.ShapeDtypeStruct((20_000,), jnp.float32)
    path = jp.BrownianPath(0, 1, 3, {"x": leaf, "v": leaf}, jax.random.PRNGKey(0))
    H = path.evaluate(0, 1, use_levy=True).H
    assert H["x"].dtype == np.float32
    assert_covariance(np.stack([H["x"], H["v"]], axis=1), np.eye(2) / 12)


@pytest.mark.parametrize(
    ("solver", "bound"),
    [(diffrax.Heun(), 1e-2), (diffrax.SlowRK(), 1e-3), (diffrax.ShARK(), 1e-12)],
    ids=["Heun", "SlowRK", "ShARK"],
)
def test_diffrax_solvers_forward_and_in_reverse_mode(solver, bound):
    additive = isinstance(solver, diffrax.ShARK)

    def errors(key):
        path = jp.BrownianPath(0, 1, 64, (), key)
        diffusion = diffrax.ControlTerm(lambda t, y, s: s if additive else s * y, path)
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, s: 0 * y), diffusion)

        def solved(s):
            return diffrax.diffeqsolve(
                terms, solver, 0, 1, 1 / 64, 1.0, s, max_steps=64
            ).ys[0]

        def exact(s):
            return (
                1 + s * path.evaluate(1) if additive else jnp.exp(s * path.evaluate(1))
            )

        return [jnp.array(jax.value_and_grad(f)(0.4)) for f in (solved, exact)]

    solved, exact = jax.jit(jax.vmap(errors))(jax.random.split(KEY, 50))
    assert rms(solved - exact) < bound


def test_queries_outside_are_errors(long_path):
    with pytest.raises(ValueError, match=r"must be in \[0, 1\], got 1.001"):
        long_path.evaluate(0.5, 1.001)
    with pytest.raises(Exception, match="queried outside"):
        jax.block_until_ready(jitted_query(long_path, -0.1, 0.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 1, 4, (), KEY), "t1 must be later"),
        ((0, 1, 0, (), KEY), "steps must be at least 1"),
        ((0, 1, 4, 3, KEY), "shape must be a tuple"),
        ((0, 1, 4, (), KEY, "space-time"), "levy_area must be one of"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jp.BrownianPath(*arguments)
