import jax
import jax.numpy as jnp
import numpy as np

from jaxpoly._compiler.substitution import with_stand_ins


def field(t, y):
    inner = jax.jit(lambda y: jnp.cos(y * t))
    return {"a": jnp.sin(y) * inner(y) + jnp.log(y) * y**t, "b": jnp.sin(t) + 2.0**y}


def test_values_and_derivatives_are_unchanged():
    ys = jnp.array([[0.3, 1.0, 7.5], [1e-9, 40.0, 300.0], [0.0, -1.0, 1e8]])

    def both(function):
        ys_first = jax.vmap(function, (None, 0))(0.8, ys)
        return ys_first, jax.jacrev(function, (0, 1))(0.8, ys[0])

    got, expected = (jax.tree.leaves(both(f)) for f in (with_stand_ins(field), field))
    for pair in zip(got, expected, strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-13)
    assert "sine_and_cosine" in str(jax.make_jaxpr(with_stand_ins(field))(0.8, ys[0]))
