"""A scalarised function gives what JAX gives for the function as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxpoly._compiler import scalarise

MATRIX = np.array([[1.0, 0, 0], [0.5, -2, 0], [0, 0.25, 3]])
KNOTS = np.linspace(0, 2, 7)


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, dx: (straight_through(*x), 3 * dx[0]))

FUNCTIONS = {
    "array": lambda c, y: jnp.array([[y[0] * c, 0], [1, y[2] / y[1]]]),
    "products": lambda c, y: jnp.diag(c * y) @ MATRIX @ y + jnp.outer(y, y).T[1],
    "einsum": lambda c, y: jnp.einsum("ij,ik->ikj", MATRIX * y[None], jnp.outer(y, y)),
    "updates": lambda c, y: y.at[1].set(c).at[np.array([0, 0, 2])].add(y**2),
    "indices": lambda c, y: y[np.array([2, 0])] * y[::-2] + jnp.roll(y, 1)[:2],
    "out of bounds": lambda c, y: y.at[np.array([1, 7])].get(mode="fill", fill_value=2),
    "own index": lambda c, y: y[jnp.argmax(y)] + jnp.sort(y)[1],
    "padding": lambda c, y: jnp.cumsum(jnp.pad(y, 1)) + jnp.diff(jnp.tile(y, 2)),
    "branches": lambda c, y: jnp.where(y > 1, jnp.maximum(y, c), jnp.clip(y, 0.5, 0.9)),
    "cond": lambda c, y: lax.cond(y[0] > 1, jnp.sin, lambda y: c * y, y),
    "tables": lambda c, y: jnp.interp(y, KNOTS, KNOTS**2) * jnp.interp(c, KNOTS, KNOTS),
    "reductions": lambda c, y: y.max() - y.min() + y.prod() + jnp.linalg.norm(y),
    "powers": lambda c, y: y**c + y**-3 + c**y + y**0.8 * jnp.log(y) + y**y + y**0,
    "waves": lambda c, y: jnp.sin(c * y) * jnp.cos(y) + jnp.tanh(y) / jnp.sqrt(y),
    "custom": lambda c, y: straight_through(y * c) + jax.nn.softplus(y),
    "stopped": lambda c, y: y * lax.stop_gradient(c * y),
    "solve": lambda c, y: jnp.linalg.solve(MATRIX + jnp.diag(3 + y), y),
    "scan": lambda c, y: lax.scan(lambda x, z: (c * x + z,) * 2, y[0], y, reverse=True)[
        1
    ],
    "integers": lambda c, y: ((3 * y).astype(int) // 2 % 2).astype(float) * y,
}


def with_derivatives(function):
    def total(c, ys):
        return jnp.sum(jax.vmap(function, (None, 0))(c, ys) ** 2)

    return jax.jit(jax.value_and_grad(total, (0, 1)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients(name):
    ys = np.random.default_rng(0).uniform(0.2, 1.8, (8, 3))
    scalarised = scalarise(FUNCTIONS[name], 1.3, ys[0])
    found, expected = (
        with_derivatives(f)(1.3, ys) for f in (scalarised, FUNCTIONS[name])
    )
    for x, y in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-12, atol=1e-12)


OPERATIONS = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.multiply, jnp.maximum),
    lambda a, b: -a,
    lambda a, b: a / (2 + b**2),
    lambda a, b: jnp.where(a > 0.3, b, 0.0),
]


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 99), st.integers(0, 99)),
        min_size=10,
        max_size=40,
    )
)
def test_random_programs(program):
    def function(c, y):
        values = [c[0], c[1], jnp.zeros(()), jnp.ones(()), *y]
        for operation, i, j in program:
            values.append(operation(values[i % len(values)], values[j % len(values)]))
        return jnp.stack(values[-6:])

    c, ys = np.array([0.7, -0.4]), np.random.default_rng(1).uniform(-1, 1, (4, 3))
    found, expected = (
        jax.jit(jax.vmap(f, (None, 0)))(c, ys)
        for f in (scalarise(function, c, ys[0]), function)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13)


def test_a_written_zero_passes_on_a_nan():
    scalarised = scalarise(lambda c, y: 0.0 * jnp.sqrt(y), 1.0, 1.0)
    assert np.isnan(scalarised(1.0, jnp.array(-1.0)))


def test_large_functions_and_effects_are_left_alone():
    weights, y = np.ones((64, 3)), np.ones(3)
    assert scalarise(lambda c, y: c * y, 1.0, np.ones(100)) is None
    assert scalarise(lambda c, y: jnp.outer(*[weights @ y] * 2).sum(), 1.0, y) is None
    assert scalarise(lambda c, y: (jax.debug.print("{}", y), y)[1], 1.0, y) is None
