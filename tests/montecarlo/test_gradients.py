import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp

OPTIONS = {"key": jax.random.key(0), "paths": 256, "steps": 12}
X = jnp.array([0.1, 0.04, 0.6, 0.06, 5.0])  # a, b, sigma, y0 and the horizon


def simulated(x, **options):
    return jp.simulate(jp.IGBM(*x[:3]), x[3], x[4], **OPTIONS | options).ys.mean()


def expected(x):
    return jp.expectation(jnp.sin, jp.IGBM(*x[:3]), x[3], x[4], **OPTIONS).value[0]


def bond(x):
    maturities = jnp.stack([jnp.array(1.3), x[4]])
    return jp.bond_prices(jp.IGBM(*x[:3]), x[3], maturities, **OPTIONS).value.sum()


def central_differences(f, x, step=1e-6):
    return np.array([(f(x + e) - f(x - e)) / (2 * step) for e in step * np.eye(len(x))])


@pytest.mark.parametrize("function", [simulated, expected, bond])
@pytest.mark.slow
def test_reverse_mode_and_forward_over_reverse(function):
    @jax.jit
    def derivatives(x):
        def first(x):
            value, gradient = jax.value_and_grad(function)(x)
            return (jnp.append(value, gradient),) * 2

        return jax.jacfwd(first, has_aux=True)(x)

    forward, reverse = derivatives(X)
    differences = central_differences(lambda x: derivatives(x)[1], X).T
    np.testing.assert_allclose(reverse[1:], differences[0], rtol=1e-6)
    np.testing.assert_allclose(forward, differences, rtol=1e-4, atol=1e-7)


def test_many_saved_times_are_differentiated_in_reverse():
    def total(ts):
        return jp.simulate(jp.IGBM(*X[:3]), 0.06, 5, save_at=ts, **OPTIONS).ys.mean()

    ts = jnp.linspace(0.3, 4.9, 10)
    np.testing.assert_allclose(
        jax.grad(total)(ts), central_differences(total, ts), rtol=1e-5
    )


def test_gradients_at_zero_parameters_with_the_start_saved():
    x = jnp.array([0, 0.04, 0, 0.06, 5])
    gradient = jax.grad(simulated)(x, save_at=[0, 5])
    np.testing.assert_allclose(gradient[np.array([0, 1, 3])], [-0.05, 0, 1], atol=1e-12)
    assert np.isfinite(gradient).all()


def test_gradient_memory_at_ten_thousand_steps():
    gradient = jax.jit(jax.grad(lambda x: simulated(x, paths=100_000, steps=10_000)))
    assert gradient.lower(X).compile().memory_analysis().temp_size_in_bytes < 30e6
