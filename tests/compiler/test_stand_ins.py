"""The CPU's stand-ins, against NumPy over the whole range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpoly._compiler import stand_ins

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return request.param


def everywhere(dtype):
    info = np.finfo(dtype)
    sizes = np.geomspace(float(info.tiny) * 4, float(info.max) / 5, 2001)
    sizes = np.r_[
        sizes, np.linspace(0, 3, 301), 1 + info.eps * np.arange(-4, 5), np.inf
    ]
    return np.r_[sizes, -sizes, np.nan].astype(dtype)


def test_log(dtype):
    x = everywhere(dtype)
    found = jax.jit(stand_ins.log)(x)
    np.testing.assert_allclose(found, np.log(x), rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("p", [0, 0.5, 0.8, 1, 2, 3, -1, -1.3, 40, np.inf, np.nan])
def test_power(dtype, p):
    x, info = everywhere(dtype), np.finfo(dtype)
    found, exact = (
        np.asarray(jax.jit(stand_ins.power)(x, dtype(p))),
        np.power(x, np.full(x.shape, dtype(p), float)).astype(dtype),
    )
    usual = np.isfinite(exact) & (exact != 0)
    np.testing.assert_allclose(found[~usual], exact[~usual], atol=info.tiny)
    # As for any function of a rounded logarithm, the error grows with its size.
    found, exact = found[usual], exact[usual]
    allowed = info.eps * (4 + 2 * abs(np.log(abs(exact)))) * abs(exact) + 2 * info.tiny
    assert np.all(abs(found - exact) <= allowed)


@pytest.mark.parametrize("reach", [1e-6, 4, 250, 1e6, 1e10, 1e30, np.inf])
def test_sine_and_cosine(dtype, reach):
    x = np.r_[np.linspace(-1, 1, 20_000) * reach, 0, np.nan].astype(dtype)
    sine, cosine = jax.jit(stand_ins.sine_and_cosine)(x)
    atol = 2 * np.finfo(dtype).eps
    np.testing.assert_allclose(sine, np.sin(x), rtol=0, atol=atol * min(1, reach))
    np.testing.assert_allclose(cosine, np.cos(x), rtol=0, atol=atol)


@pytest.mark.parametrize("p", [0.8, 2])
def test_second_derivatives_of_a_power_down_to_zero(dtype, p):
    x = dtype([0, 0.5, 3])
    found, exact = (
        jax.jit(jax.vmap(jax.grad(jax.grad(power)), (0, None)))(x, dtype(p))
        for power in (stand_ins.power, jnp.power)
    )
    np.testing.assert_allclose(found, exact, rtol=20 * np.finfo(dtype).eps)


def field(t, y):
    inner = jax.jit(lambda y: jnp.cos(y * t))
    return {"a": jnp.sin(y) * inner(y) + jnp.log(y) * y**t, "b": jnp.sin(t) + 2.0**y}


def test_values_and_derivatives_are_unchanged():
    ys = jnp.array([[0.3, 1.0, 7.5], [1e-9, 40.0, 300.0], [0.0, -1.0, 1e8]])

    def both(function):
        ys_first = jax.vmap(function, (None, 0))(0.8, ys)
        return ys_first, jax.jacrev(function, (0, 1))(0.8, ys[0])

    got, expected = (
        jax.tree.leaves(both(f)) for f in (stand_ins.with_stand_ins(field), field)
    )
    for pair in zip(got, expected, strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-13)
    assert "sine_and_cosine" in str(
        jax.make_jaxpr(stand_ins.with_stand_ins(field))(0.8, ys[0])
    )
