import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly.brownian.areas import space_space_time_matrix
from jaxpoly.solvers.brackets import bracket_trace, double_bracket, mean_L_brackets

B = np.random.default_rng(0).normal(size=(3, 3))
T, Y, W = jnp.array(0.4), jnp.array([0.5, 1.5, 0.9]), jnp.array([0.3, -1.1, 0.7])
ROW_SCALED = {
    "diag": lambda t, y: jnp.diag(0.2 * y) @ B,
    "column": lambda t, y: t * jnp.sqrt(y)[:, None] * B / 2 * y.reshape(3, 1),
    "transposed": lambda t, y: (B.T * jnp.where(y > 1, y, 2 * y**2)[None]).T,
    "einsum": lambda t, y: jnp.einsum("i,ij->ij", jax.nn.softplus(y), B),
    "operator": lambda t, y: lineax.DiagonalLinearOperator(1 + jnp.cos(y + t)),
    "additive": lambda t, y: t * B,
}
OTHERS = {
    "columns": lambda t, y: B @ jnp.diag(y),
    "rows and columns": lambda t, y: y[:, None] * B * y[None],
    "coupled": lambda t, y: jnp.diag(y * y.sum()),
    "reversed": lambda t, y: jnp.diag(y[::-1]),
    "a sum": lambda t, y: jnp.diag(y) + B,
    "nonlinear": lambda t, y: jnp.sin(y[:, None] * B),
    "masked": lambda t, y: jnp.where(B > 0, y[:, None], 1.0),
}


@pytest.mark.parametrize("name", ROW_SCALED | OTHERS)
def test_the_ito_correction_is_that_of_the_dense_matrix(name):
    diffusion = (ROW_SCALED | OTHERS)[name]

    def matrix(y):
        value = diffusion(T, y)
        return value.as_matrix() if name == "operator" else value

    @jax.jit
    def compare(y):
        sde = jp.SDE(
            lambda *_: 0,
            lambda t, y, _: diffusion(t, y),
            calculus="ito",
            noise_shape=(3,),
        )
        fields = sde.fields("ito").factored(T, y)
        assert (fields.other_drift is not None) == (name in ROW_SCALED)
        found = fields.to("stratonovich").drift(T, y), fields.noise(T, y, W)
        correction = jnp.einsum("ijk,kj->i", jax.jacfwd(matrix)(y), matrix(y)) / 2
        return found, (-correction, matrix(y) @ W)

    np.testing.assert_allclose(*compare(Y), rtol=1e-13)


DRIFTS = {
    "uncoupled": lambda t, y: jnp.sin(t * y) - B[0] * y**2,
    "rolled": lambda t, y: jnp.sin(jnp.roll(y, 1)) * y,
    "mixed": lambda t, y: B @ y**2,
}


@pytest.mark.parametrize("name", DRIFTS)
def test_the_brackets_trace_is_that_of_the_dense_matrix(name):
    """The matrix turns with time, has a row of zeros, and is not small."""
    first, second = np.random.default_rng(1).normal(size=(2, 3, 13)) * [[1], [0], [1]]
    sde = jp.SDE(
        lambda t, y, _: DRIFTS[name](t, y),
        lambda t, y, _: jnp.cos(y + t)[:, None] * (first + t * second),
        calculus="ito",
        noise_shape=(13,),
    )
    dense = sde.fields("ito")
    factored = dense.factored(T, Y)
    assert (factored.marginal is not None) == (name == "uncoupled")

    def trace(fields):
        return bracket_trace(fields.to("stratonovich"), T, T, Y, jnp.ones(13))

    both = jax.jit(lambda: (trace(factored), trace(dense)))()
    np.testing.assert_allclose(*both, rtol=1e-11)


@pytest.mark.parametrize("K", [None, W**2 / 9])
def test_the_brackets_sum_is_that_over_every_pair_of_noises(K):
    diffusion = lambda t, y, _: ROW_SCALED["einsum"](t, y)  # noqa: E731
    sde = jp.SDE(
        lambda t, y, _: y[::-1] ** 2, diffusion, calculus="ito", noise_shape=(3,)
    )
    fields, areas = sde.fields("ito"), jp.Areas(T, W, jnp.sin(9 * W), K)

    def pair(v, w):
        i, j = ([None if x is None else x @ e for x in areas[1:4]] for e in (v, w))
        weight = space_space_time_matrix(T, i, j, v @ w)
        return weight * double_bracket(fields, v, w, T)(T, Y)

    @jax.jit
    def both():
        each = jax.vmap(jax.vmap(pair, (0, None)), (None, 0))(np.eye(3), np.eye(3))
        return mean_L_brackets(fields, T, Y, areas), each.sum(axis=(0, 1))

    np.testing.assert_allclose(*both(), rtol=1e-11)
