"""A scalarised step's Jacobian gives plain JAX's derivatives, wherever those exist."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpoly._compiler import scalarise

YS = np.array([[-1.0, 0.5], [0.0, 2.0], [0.7, 0.0], [1.5, 0.3]])
C = np.array([0.8, 1.3, -0.4])


def stages(c, y):
    def stage(z, _):
        return y + c[2] * jnp.stack([c[0] * z[0] * z[1], jnp.sin(z[0]) / c[1]]), None

    return lax.scan(stage, y, length=3)[0]


def twice_guarded(c, y):
    root = jnp.sqrt(c[0] * y[0])
    return jnp.where(y[0] > 0, root, y) + jnp.where(y[0] > 1, root, c[1] * y)


SMOOTH = {
    "stages": stages,
    "a table": lambda c, y: y * jnp.interp(y[0], np.array([-2, 0.2, 2]), c),
    "a custom rule": lambda c, y: jax.nn.softplus(c[0] * y) * y[::-1],
    "a branch": lambda c, y: lax.cond(y[0] > 0.2, lambda: c[0] * y**3, lambda: y * y),
    "a choice of three": lambda c, y: lax.select_n(
        (y > 0.2).astype(int) + (y > 1).astype(int), y, c[0] * y * y, c[1] * y
    ),
}
# Each has an infinite slope in a branch that is not taken. Plain JAX drops that in one
# mode alone.
GUARDED = {
    "after": (lambda c, y: jnp.where(y > 0, jnp.sqrt(c[0] * y), c[1] * y), jax.jacfwd),
    "before": (lambda c, y: jnp.sqrt(jnp.where(y > 0, c[0] * y, 0)), jax.jacrev),
    "twice after": (twice_guarded, jax.jacfwd),
}


def both(function):
    ours = scalarise(function, C, YS[0])
    return [jax.vmap(f, (None, 0)) for f in (ours, function)]


def assert_same(found, expected):
    for x, y in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-12, atol=1e-14, equal_nan=False)


@pytest.mark.parametrize("name", GUARDED)
def test_a_branch_that_is_not_taken_spreads_no_nan(name):
    function, mode = GUARDED[name]
    assert_same(*(jax.jit(mode(f, (0, 1)))(C, YS) for f in both(function)))


def test_an_infinite_slope_that_is_met_stays_infinite():
    ours, _ = both(lambda c, y: c[0] * jnp.sqrt(y))
    slopes = jax.jit(lambda y: jax.jvp(lambda y: ours(C, y), (y,), (1 + y,))[1])(
        0 * YS**2
    )
    assert np.isposinf(slopes).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH)
def test_first_and_second_derivatives_under_another_vmap(name):
    def derivatives(f, c):
        def total(c):
            return (f(c, c[1] * YS) ** 2).sum()

        return (
            jax.grad(total)(c),
            jax.hessian(total)(c),
            jax.jacrev(jax.jacfwd(total))(c),
        )

    run = jax.jit(jax.vmap(derivatives, (None, 0)), static_argnums=0)
    assert_same(*(run(f, np.stack([C, C / 2])) for f in both(SMOOTH[name])))
