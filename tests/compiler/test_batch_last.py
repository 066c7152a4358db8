import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpoly._compiler.vectorised import batch_last_vmap

MATRIX = np.random.default_rng(0).normal(size=(5, 5))
YS = np.random.default_rng(1).uniform(0.1, 2, (5, 7))


def loop(length, **options):
    def function(t, y):
        def turn(carry, x):
            return (carry[1], jnp.sin(carry[0] * x[0] + x[1])), None

        xs = t * jnp.arange(float(length)), jnp.resize(y, length)
        return lax.scan(turn, (y, jnp.zeros(5)), xs, **options)[0]

    return function


FUNCTIONS = {
    "elementwise": lambda t, y: (jnp.log(y) * y**t - MATRIX[0], jnp.clip(t, y, 1), t),
    "choices": lambda t, y: jnp.where(y > 1, t, 0.0) + lax.clamp(y / 3, 1 - y, y),
    "matrices": lambda t, y: (jnp.outer(y, y) * y[:, None]) @ MATRIX + y.sum(),
    "indices": lambda t, y: jnp.roll(y, 1).at[y.argmax()].add(jnp.sort(y)[1]),
    "wide pieces": lambda t, y: (
        jnp.roll(jnp.outer(y, jnp.arange(8.0)), 3, axis=1),
        jnp.concatenate([jnp.full(2, t), jnp.outer(y, y).ravel(), y]),
    ),
    "rules": lambda t, y: lax.cond(y[0] > 1, jax.nn.relu, jnp.cos, y - t),
    "equal numbers": lambda t, y: (1 / (y * 0.0), 1 / (y * -0.0), y * 2, y * 3),
    "short loop": loop(3),
    "reversed loop": loop(3, reverse=True),
    "long loop": loop(20, reverse=True),
    "stacking loop": lambda t, y: lax.scan(lambda c, x: (c * x, c + y), t, y),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_those_of_vmap(name):
    def outcome(mapped):
        values, pull_back = jax.vjp(mapped, jnp.float64(1e-3), YS)
        return values, pull_back(jax.tree.map(jnp.ones_like, values))

    got, expected = (
        jax.tree.leaves(jax.jit(outcome, static_argnums=0)(mapped))
        for mapped in (
            batch_last_vmap(FUNCTIONS[name]),
            jax.vmap(FUNCTIONS[name], (None, -1), -1),
        )
    )
    for pair in zip(got, expected, strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-10, atol=1e-13, strict=True)


def test_a_product_that_every_turn_repeats_is_taken_once():
    def function(t, y):
        return lax.scan(lambda z, _: (z * (t * MATRIX @ y), None), y, length=6)[0]

    assert (
        str(jax.make_jaxpr(batch_last_vmap(function))(1.0, YS)).count("dot_general")
        == 1
    )
