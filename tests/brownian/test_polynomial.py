import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

import jaxpoly as jp
from tests.stats import assert_covariance, assert_mean

Poly = jp.BrownianPolynomial
KEY, OTHER = jax.random.split(jax.random.key(0))
NODES, WEIGHTS = special.roots_sh_legendre(24)


def variances(h, degree):
    return h * np.array([1] + [1 / (k * (k + 1)) for k in range(1, degree)])


def test_coefficients_of_fine_paths_are_independent_with_the_stated_variance(
    fine_paths,
):
    poly = Poly.from_path(*fine_paths, 5)
    assert_covariance(poly.coefficients.T, np.diag(variances(2, 5)))


def test_samples_have_the_same_law():
    poly = Poly.sample(KEY, 5, t0=1, t1=3, shape=(40_000,))
    assert_covariance(poly.coefficients.T, np.diag(variances(2, 5)))


def test_residual_is_independent_with_the_stated_covariance(fine_paths):
    ts, ws = fine_paths
    poly, picks = Poly.from_path(ts, ws, 3), [64, 256, 400]
    residual = ws[picks] - poly(ts[picks])
    expected = np.zeros((6, 6))
    expected[:3, :3] = poly.residual_covariance(ts[picks, None], ts[None, picks])
    expected[3:, 3:] = np.eye(3)
    assert_covariance(np.concatenate([residual, poly.normals]).T, expected)


def test_the_arch():
    s, t = 0.2, 0.7
    arch = s - s * t - 3 * s * t * (1 - s) * (1 - t)
    assert Poly.sample(KEY, 2).residual_covariance(s, t) == pytest.approx(arch)


@pytest.mark.parametrize("n", [1, 2, 3, 8])
def test_mean_square_errors_and_optimality(n):
    variance = np.asarray(Poly.sample(KEY, n).residual_covariance(NODES, NODES))
    assert WEIGHTS @ variance == pytest.approx(n / (2 * (4 * n * n - 1)))
    assert WEIGHTS @ (variance / (NODES - NODES**2)) == pytest.approx(1 / n)

    def sine_term(t, k):
        return 2 * (math.sin(k * math.pi * t) / (k * math.pi)) ** 2 / (t - t * t)

    fourier = 1 - sum(integrate.quad(sine_term, 0, 1, (k,))[0] for k in range(1, n))
    assert fourier > 1 / n or n == 1


def test_polynomial_plus_sampled_residual_is_brownian():
    poly = Poly.sample(KEY, 3, t0=1, t1=3, shape=(40_000,))
    ts = np.array([1, 1.2, 2, 2.9, 3])
    path = poly(ts) + poly.sample_residual(OTHER, ts)
    assert_covariance(path.T, np.minimum.outer(ts, ts) - 1)


@settings(max_examples=15)
@given(
    st.lists(st.tuples(st.floats(0.01, 1), st.floats(-3, 3)), min_size=5, max_size=5)
)
def test_projection_keeps_every_lower_moment(points):
    gaps, ws = np.array(points).T
    ts = np.cumsum(gaps)
    poly = Poly.from_path(ts, ws, 6)
    h, slopes = ts[-1] - ts[0], np.diff(ws) / np.diff(ts)
    nodes = ts[0] + h * NODES
    for k in range(6):
        exact = slopes @ np.diff(ts ** (k + 1)) / (k + 1)
        got = h * WEIGHTS @ (nodes**k * np.asarray(poly.derivative(nodes)))
        assert got == pytest.approx(exact, rel=1e-9, abs=1e-9)


def test_areas_and_time_integrals_by_quadrature():
    poly = Poly.sample(KEY, 6, t0=1, t1=4)
    w = np.asarray(poly(1 + 3 * NODES))
    bridge = w - NODES * float(poly.W)
    np.testing.assert_allclose(poly.H, WEIGHTS @ bridge)
    np.testing.assert_allclose(poly.K, WEIGHTS @ (bridge * (0.5 - NODES)))
    kernels = [(3 - 3 * NODES) ** k / math.factorial(k) for k in range(5)]
    expected = [poly.W, *(3 * WEIGHTS @ (kernel * w) for kernel in kernels)]
    np.testing.assert_allclose(poly.time_integrals(), expected)
    np.testing.assert_allclose(poly.derivative(2.0), jax.grad(poly)(2.0))


def test_value_is_the_eigenfunction_series():
    poly = Poly.sample(KEY, 7, t1=2)
    series = poly.coefficients @ jp.eigenfunction(np.arange(7), 0.35)
    np.testing.assert_allclose(poly(0.7), series)


def test_refine_keeps_the_path_and_draws_the_rest():
    poly = Poly.sample(KEY, 2, shape=(40_000,))
    finer = poly.refine(KEY, 4)  # even with the same key
    np.testing.assert_array_equal(finer.coefficients[:2], poly.coefficients)
    assert_covariance(finer.normals.T, np.eye(4))


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_split_gives_independent_halves_and_merge_undoes_it(degree):
    poly = Poly.sample(KEY, degree, t0=1, t1=2, shape=(40_000,))
    left, right = poly.split(OTHER)
    assert_covariance(np.vstack([left.normals, right.normals]).T, np.eye(2 * degree))
    merged = left.merge(right)
    np.testing.assert_allclose(merged.coefficients, poly.coefficients, atol=1e-12)


def test_merge_of_uneven_parts_is_the_projection_of_the_whole(fine_paths):
    ts, ws = fine_paths[0], fine_paths[1][:, :3]
    left, right = (
        Poly.from_path(ts[:101], ws[:101], 4),
        Poly.from_path(ts[100:], ws[100:], 6),
    )
    whole = Poly.from_path(ts, ws, 4)
    np.testing.assert_allclose(left.merge(right).coefficients, whole.coefficients)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_levy_area_has_the_stated_error(fine_paths, n):
    ts, ws = fine_paths[0], fine_paths[1].reshape(513, -1, 2)
    x, y = ws[..., 0], ws[..., 1]
    area = (x[:-1] * y[1:] - y[:-1] * x[1:]).sum(axis=0) / 2
    estimate = np.asarray(jp.levy_area(Poly.from_path(ts, ws, n)))
    np.testing.assert_array_equal(estimate, -estimate.mT)
    unsampled = 4 / (4 * 512)  # the area between the sampled points
    assert_mean((area - estimate[:, 0, 1]) ** 2, 4 / (8 * n - 4) - unsampled)


def test_drives_an_ode_solver():
    poly = Poly.sample(KEY, 8)
    term = diffrax.ControlTerm(lambda t, y, args: y, poly).to_ode()
    solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.005, 1.0)
    np.testing.assert_allclose(solution.ys[0], jnp.exp(poly.W), rtol=1e-7)


def test_float32_under_jit_and_vmap():
    def midpoint(key):
        return Poly.sample(key, 3, dtype="float32").split(key)[0](0.25)

    assert jax.jit(jax.vmap(midpoint))(jax.random.split(KEY)).dtype == np.float32


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Poly.sample(KEY, 0), "degree must be at least 1"),
        (lambda: Poly.sample(KEY, 2, t1=0), "t1 must be later"),
        (lambda: Poly.from_path([0, 2, 1], [0, 1, 2], 2), "ts must be strictly"),
        (lambda: Poly.from_path([0, 1, 1], [0, 1, 2], 2), "ts must be strictly"),
        (lambda: Poly.from_path([0, 1], [0, 1, 2], 2), "ws must have one row"),
        (lambda: Poly.sample(KEY, 2).K, "K needs a polynomial of degree 3"),
        (lambda: Poly.sample(KEY, 3).refine(KEY, 2), "degree must be at least 3"),
        (lambda: Poly.sample(KEY, 2)(1.1), r"t must be in \[0.0, 1.0\]"),
        (lambda: Poly.sample(KEY, 2).merge(Poly.sample(KEY, 2)), "do not touch"),
        (lambda: jp.levy_area(Poly.sample(KEY, 2)), r"shape \(m,\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
