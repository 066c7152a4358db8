import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import linalg, stats

import jaxpoly as jp
from jaxpoly._math.exponential import exp_and_ratio
from tests.solvers.problems import PAPER_METHODS
from tests.stats import assert_mean

PAPER = jp.IGBM(0.1, 0.04, 0.6)


def printed_scheme(method, a, b, sigma, y, h, W, H):
    """The five formulas of the paper's section 4, in mpmath."""
    a_tilde = a + sigma**2 / 2
    x = -a_tilde * h + sigma * W
    ratio = mpmath.hyp1f1(1, 2, x)
    if method == "log_ode":
        brackets = 1 - sigma * H + sigma**2 * (3 * H**2 / 5 + h / 30)
        return y * mpmath.exp(x) + a * b * h * brackets * ratio
    if method == "parabola_ode":
        offset = mpmath.sqrt(15) / 10
        integral = sum(
            w
            * h
            / 18
            * mpmath.exp(a_tilde * h * u - sigma * (u * W + 6 * u * (1 - u) * H))
            for u, w in [(0.5 - offset, 5), (0.5, 8), (0.5 + offset, 5)]
        )
        return mpmath.exp(x) * (y + a * b * integral)
    if method == "linear":
        return y * mpmath.exp(x) + a * b * h * ratio
    if method == "milstein":
        return y + (a * b - a_tilde * y) * h + sigma * y * W + sigma**2 * y * W**2 / 2
    return y + a * (b - y) * h + sigma * y * W


POINTS = [  # a, b, sigma, y, h, W, H
    (0.1, 0.04, 0.6, 0.06, 0.5, 0.3, -0.2),
    (0.375, 0.5, 0.5, 0.25, 1.0, 1.0, 0.1),  # the exponent is exactly zero
    (0.375, 0.5, 0.5, 0.25, 1.0, 1.0 + 2**-18, 0.1),
    (0.375, 0.5, 0.5, 0.25, 1.0, 1.7, 0.1),
    (0.0, 0.5, 0.6, 0.06, 0.5, 0.3, -0.2),
    (0.1, 0.5, 0.0, 0.06, 0.5, 0.3, -0.2),
    (0.0, 0.5, 0.0, 0.06, 0.5, 0.3, -0.2),
    (2.0, -0.5, 1.5, -0.3, 2.0, -2.5, 0.4),
]


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-12)]
)
@pytest.mark.parametrize("method", PAPER_METHODS)
def test_steps_and_gradients_are_the_printed_ones(method, dtype, tolerance):
    @jax.jit
    @jax.value_and_grad
    def step(x):
        a, b, sigma, y, h, W, H = x
        ts = jnp.stack([0 * h, h])
        return jp.integrate(
            jp.IGBM(a, b, sigma), y, ts, W[None], H[None], method=method
        )[1]

    def printed(*x):
        return printed_scheme(method, *map(mpmath.mpf, x))

    for point in POINTS:
        value, gradient = step(jnp.array(point, dtype))
        with mpmath.workdps(40):
            slopes = [
                mpmath.diff(printed, point, tuple(e)) for e in np.eye(7, dtype=int)
            ]
            expected = np.array([printed(*point), *slopes], dtype=float)
        assert value.dtype == dtype
        got = [value, *gradient]
        np.testing.assert_allclose(got, expected, rtol=tolerance, atol=tolerance / 10)


@pytest.mark.parametrize(("dtype", "reach"), [("float32", 80), ("float64", 700)])
def test_exponential_over_its_range(dtype, reach):
    x = np.concatenate([np.linspace(-reach, reach, 2000), np.linspace(-1, 1, 2000)])
    x = x.astype(dtype).astype(float)
    allowed = 6 * np.finfo(dtype).eps * (1 + abs(x))
    got = exp_and_ratio(jnp.asarray(x, dtype))
    for value, exact in zip(got, (np.exp(x), np.expm1(x) / x), strict=True):
        assert np.all(abs(np.asarray(value) / exact - 1) < allowed)
    extremes = exp_and_ratio(jnp.array([-1e30, 1e30, np.nan], dtype))[0]
    np.testing.assert_array_equal(extremes, [0, np.inf, np.nan])


@pytest.mark.parametrize("method", ["euler", "milstein"])
@pytest.mark.parametrize(
    ("b", "y0", "floored"),
    [(0.04, 0.06, True), (-0.04, 0.06, False), (0.04, -0.06, False)],
)
def test_floor_applies_only_where_the_true_path_stays_positive(method, b, y0, floored):
    point = 0.1, b, 0.6, y0, 3.0, -1.7 if y0 > 0 else 0.1, 0.0
    raw = float(printed_scheme(method, *point))
    got = jp.integrate(jp.IGBM(*point[:3]), y0, [0, 3], [point[5]], [0], method=method)
    assert raw < 0
    assert got[1] == pytest.approx(0 if floored else raw)


@pytest.mark.parametrize(
    ("a", "sigma"),
    [(0.1, 0.6), (0, 0.6), (0.1, 0), (0, 0), (0.25, 0.5), (0.125, 0.5), (300, 1)],
)
def test_moments_against_their_linear_ode(a, sigma):
    b, y0, t = 0.04, 0.06, 5
    generator = [[0, 0, 0], [a * b, -a, 0], [0, 2 * a * b, sigma**2 - 2 * a]]  # by Itô
    _, mean, square = linalg.expm(t * np.array(generator)) @ [1, y0, y0**2]
    model = jp.IGBM(a, b, sigma)
    assert model.mean(y0, t) == pytest.approx(mean)
    assert model.variance(y0, t) == pytest.approx(square - mean**2, abs=1e-15, rel=1e-7)
    slopes = jax.grad(lambda model: model.variance(y0, t))(model)
    assert np.isfinite(jax.tree.leaves(slopes)).all()


def test_variance_in_float32_with_a_tiny_a_and_a_huge_b():
    single, double = (
        jp.IGBM(*jnp.array([6.4e-5, 6975, 0.5], dtype)).variance(0.325, 1 / 12)
        for dtype in ("float32", "float64")
    )
    np.testing.assert_allclose(single, double, rtol=1e-5)


def test_stationary_law():
    model = jp.IGBM(2, 0.04, 0.6)
    law, y = model.stationary(), np.array([-1, 0, 0.02, 0.04, 0.1])
    expected = stats.invgamma(1 + 4 / 0.36, scale=0.16 / 0.36)
    np.testing.assert_allclose(law.logpdf(y), expected.logpdf(y))
    np.testing.assert_allclose(law.cdf(y), expected.cdf(y))
    np.testing.assert_allclose([law.mean, law.variance], expected.stats())
    key = jax.random.key(0)
    settled = jp.simulate(model, 0.2, 8, key=key, paths=20_000, steps=128).ys
    for draws in (settled, law.sample(key, (20_000,))):
        assert_mean(draws < 0.035, expected.cdf(0.035))
    assert PAPER.stationary().variance == np.inf


def test_stratonovich_form():
    sde = PAPER.stratonovich()
    assert sde.calculus == "stratonovich"
    assert sde.drift(0, 0.5, None) == pytest.approx(0.28 * (0.008 / 0.56 - 0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.IGBM(-0.1, 0, 1), "a must be finite and at least 0"),
        (lambda: jp.IGBM(0.1, np.inf, 1), "b must be finite"),
        (lambda: jp.IGBM(0.1, 0, np.nan), "sigma must be finite"),
        (lambda: jp.IGBM("0.1", 0, 1), "a must be a real number"),
        (lambda: jp.IGBM(0, 1, 1).stationary(), "stationary law, a must be"),
        (lambda: PAPER.mean(0.06, -1), "t must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
