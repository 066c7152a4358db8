import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, special

import jaxpoly as jp
from jaxpoly.brownian.basis import integrated_legendre

K = np.arange(1, 13)


def test_first_polynomials_are_as_printed():
    x = np.linspace(-1, 1, 7)
    np.testing.assert_allclose(jp.jacobi(3, x), x * (x - 1) * (x + 1) / 2, atol=1e-15)
    assert jp.eigenfunction(0, 0.3) == 0.3
    assert jp.eigenfunction(1, 0.3) == pytest.approx(6**0.5 * 0.3 * (0.3 - 1))


def test_degree_1000_against_mpmath():
    t = np.array([0, 1e-6, 0.01, 0.3, 0.5, 0.77, 1 - 1e-5, 1])
    k = 999
    with mpmath.workdps(40):
        x = [2 * mpmath.mpf(u) - 1 for u in t]
        gaps = [mpmath.legendre(k + 1, u) - mpmath.legendre(k - 1, u) for u in x]
        slopes = [float(mpmath.legendre(k, u)) for u in x]
    scale = np.sqrt(k * (k + 1) * (2 * k + 1))
    expected = scale / (4 * k + 2) * np.array(gaps, dtype=float)
    np.testing.assert_allclose(jp.eigenfunction(k, t), expected, rtol=0, atol=1e-9)
    got = jax.vmap(jax.grad(lambda t: jp.eigenfunction(k, t)))(t)
    np.testing.assert_allclose(got, scale * np.array(slopes), rtol=1e-8, atol=1e-9)


def test_recurrence_and_legendre_difference_agree():
    k, t = np.arange(1, 1000)[:, None], jnp.linspace(0, 1, 41)
    difference = np.asarray(integrated_legendre(1000, t)[1:]) * np.sqrt(k * (k + 1))
    np.testing.assert_allclose(jp.eigenfunction(k, t), difference, rtol=0, atol=1e-9)


def test_program_size_does_not_grow_with_degree():
    def lines(n):
        return jax.jit(lambda x: jp.jacobi(n, x)).lower(0.3).as_text().count("\n")

    assert lines(1000) == lines(10)


def test_orthonormal_under_the_singular_weight():
    t, weights = special.roots_sh_legendre(20)
    e = np.asarray(jp.eigenfunction(K[:, None], t))
    np.testing.assert_allclose(e * weights / (t - t * t) @ e.T, np.eye(12), atol=1e-12)


@pytest.mark.parametrize("k", [1, 2, 5])
def test_eigenfunctions_of_the_bridge_covariance(k):
    e, t = jax.jit(lambda s: jp.eigenfunction(k, s)), 0.3
    value, _ = integrate.quad(
        lambda s: (min(s, t) - s * t) * e(s) / (s - s * s), 0, 1, points=[t]
    )
    assert value == pytest.approx(float(jp.eigenvalue(k) * e(t)), abs=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.jacobi(1, 0.0), "n must be at least 2"),
        (lambda: jp.jacobi(2.5, 0.0), "n must be an integer"),
        (lambda: jp.eigenfunction(-1, 0.0), "k must be at least 0"),
        (lambda: jp.eigenvalue(0), "k must be an integer from 1"),
    ],
)
def test_bad_indices(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
