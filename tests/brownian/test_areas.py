import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Polynomial

import jaxpoly as jp
from jaxpoly.brownian.areas import space_space_time_matrix
from tests.stats import assert_mean


def exact_areas(path, t0, t1):
    """The areas and iterated integrals of a polynomial, from their definitions."""
    h, slopes = t1 - t0, {"W": path.deriv(), "t": Polynomial([1])}

    def signature(word):
        total = Polynomial([1])
        for letter in word:
            total = (total * slopes[letter]).integ(lbnd=t0)
        return total(t1)

    J = {word: signature(word) for word in ("Wt", "tW", "WWt", "WtW", "tWW")}
    W, u = signature("W"), Polynomial([-t0, 1]) / h
    bridge = path - path(t0) - u * W
    H, K = ((bridge * weight).integ(lbnd=t0)(t1) / h for weight in (1, 0.5 - u))
    return jp.Areas(h, W, H, K, (J["WWt"] - 2 * J["WtW"] + J["tWW"]) / 6), J


paths = st.lists(st.floats(-2, 2), min_size=5, max_size=5).map(Polynomial)


@given(paths, st.floats(0.1, 1.4))
def test_joining(path, cut):
    joined = exact_areas(path, 0, cut)[0].join(exact_areas(path, cut, 1.5)[0])
    np.testing.assert_allclose(joined, exact_areas(path, 0, 1.5)[0], atol=1e-10)


@given(paths)
def test_five_iterated_integrals(path):
    (h, W, H, _, L), expected = exact_areas(path, 0.2, 1.5)
    for word, value in jp.iterated_integrals(h, W, H, L).items():
        assert value == pytest.approx(expected[word], abs=1e-10)


@pytest.fixture(scope="module")
def sampled(fine_paths):
    ts, ws = fine_paths
    poly = jp.BrownianPolynomial.from_path(ts, ws, 3)
    W, H, K = (np.asarray(x) for x in (poly.W, poly.H, poly.K))
    square = np.trapezoid(ws**2, ts, axis=0)
    return W, H, K, square, square / 2 - 2 * W**2 / 6 - W * H


def assert_conditional_mean(residual, *given):
    """The residual is orthogonal to every quadratic in what is given."""
    for i, x in enumerate((1, *given)):
        for y in (1, *given)[i:]:
            assert_mean(residual * x * y, 0)


def test_conditional_means(sampled):
    W, H, K, square, L = sampled
    assert_conditional_mean(square - jp.square_integral_mean(2, W, H), W, H)
    assert_conditional_mean(L - jp.space_space_time_mean(2, W, H), W, H)
    assert_conditional_mean(L - jp.space_space_time_mean(2, W, H, K), W, H, K)


def test_conditional_variance(sampled):
    W, H, _, _, L = sampled
    deviation = L - jp.space_space_time_mean(2, W, H)
    assert_conditional_mean(deviation**2 - jp.space_space_time_variance(2, W, H), W, H)


def test_conditional_moments_of_a_quadratic_form():
    """Given W and H on [0, 1], ∫W² is quadratic in the later Legendre coefficients."""
    W, H, K = 0.7, -0.9, 0.2
    x, weights = np.polynomial.legendre.leggauss(210)
    u, weights = (x + 1) / 2, weights / 2
    bases = (np.polynomial.Legendre.basis(k, [0, 1]) for k in range(2, 200))
    rest = np.array([(2 * p.degree() + 1) ** 0.5 * p.integ(lbnd=0)(u) for p in bases])
    known = W * u + 6 * H * u * (1 - u)
    linear, quadratic = rest @ (weights * known), rest * weights @ rest.T
    variance = linear @ linear + np.sum(quadratic**2) / 2
    assert jp.space_space_time_variance(1, W, H) == pytest.approx(variance, rel=1e-5)

    cubic = known + 60 * K * u * (1 - u) * (1 - 2 * u)
    mean = weights @ cubic**2 + 1 / 6 - 1 / 10 - 1 / 42  # the bridge, less two terms
    assert jp.square_integral_mean(1, W, H, K) == pytest.approx(mean)


@pytest.mark.parametrize("with_K", [False, True])
def test_mean_of_L_between_two_noises(fine_paths, sampled, with_K):
    ts, ws = fine_paths
    (W, V), (H, G), (K, J) = (x.reshape(2, -1) for x in sampled[:3])
    product = np.trapezoid(ws[:, :10_000] * ws[:, 10_000:], ts, axis=0)
    L = product / 2 - 2 * W * V / 6 - (W * G + V * H) / 2
    i, j = (W, H, K if with_K else None), (V, G, J if with_K else None)
    given = [x for x in (*i, *j) if x is not None]
    assert_conditional_mean(L - 2 * space_space_time_matrix(2, i, j, 0), *given)
