"""One step of each model's own scheme, against exact laws by quadrature."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpoly as jp

# The step has kinks in W, which want many nodes; it is smooth in H.
_W, _H = np.linspace(-8.5, 8.5, 1701), np.linspace(-6, 6, 25)
NORMALS = np.array(list(itertools.product(_W, _H))).T
WEIGHTS = stats.norm.pdf(NORMALS).prod(axis=0)
WEIGHTS /= WEIGHTS.sum()


def step(family, x, normals):
    """From x = (parameters, start, h), on normals that stand for W and H."""
    *parameters, y0, h = x
    if family is jp.Heston:
        y0 = jnp.stack([jnp.ones_like(y0), y0])
        W, H = normals[::-1], jnp.zeros_like(normals)  # the variance's noise is second
    else:
        W, H = normals
    W, H = W[None] * h**0.5, H[None] * (h / 12) ** 0.5
    return jp.integrate(family(*parameters), y0, jnp.stack([0 * h, h]), W, H)[1]


@functools.partial(jax.jit, static_argnums=0)
def ends(family, x):
    return jax.vmap(lambda z: step(family, x, z), 1)(NORMALS)


@functools.partial(jax.jit, static_argnums=0)
def with_slopes(family, xs, normals):
    """The ends, and their derivatives in the parameters and the start."""

    def one(x, z):
        def end(free):
            return (step(family, jnp.append(free, x[-1]), z),) * 2

        return jax.jacfwd(end, has_aux=True)(x[:-1])[::-1]

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(xs, normals)


def moments(values):
    mean = WEIGHTS @ np.asarray(values)
    return mean, WEIGHTS @ (np.asarray(values) - mean) ** 2


def cir_law(a, b, sigma, y0, h):
    scale = sigma**2 * -np.expm1(-a * h) / (4 * a)
    return stats.ncx2(4 * a * b / sigma**2, y0 * np.exp(-a * h) / scale, scale=scale)


@pytest.mark.parametrize("y0", [1e-9, 0.004, 0.04, 0.4])
@pytest.mark.parametrize("sigma", [0.1, 0.23, 0.28, 1.0])  # σ² = 4ab at 0.283
@pytest.mark.parametrize("h", [0.05, 1.0])
def test_cir_matches_the_mean_and_variance(y0, sigma, h):
    x = 0.5, 0.04, sigma, y0, h
    mean, variance = moments(ends(jp.CIR, np.array(x)))
    assert mean == pytest.approx(cir_law(*x).mean(), rel=1e-4)
    # Where the narrow law fades into the wide, a little of the variance is lost.
    assert variance == pytest.approx(cir_law(*x).var(), rel=0.01)


@pytest.mark.parametrize("gamma", [0, 0.3, 0.5, 0.8, 1])
def test_ckls_matches_the_mean(gamma):
    x = np.array([0.5, 0.04, 0.02 / 0.04**gamma, gamma, 0.01, 0.5])
    mean, _ = moments(ends(jp.CKLS, x))
    assert mean == pytest.approx(0.04 - 0.03 * np.exp(-0.25), rel=1e-5)


def test_ckls_has_the_variance_of_cir_and_of_igbm():
    """It is not exact: the error is of the order of (ah)², which is 2.5e-3."""
    for gamma, sigma, variance in [
        (0.5, 0.1, cir_law(0.5, 0.04, 0.1, 0.06, 0.1).var()),
        (1.0, 0.6, jp.IGBM(0.5, 0.04, 0.6).variance(0.06, 0.1)),
    ]:
        x = np.array([0.5, 0.04, sigma, gamma, 0.06, 0.1])
        assert moments(ends(jp.CKLS, x))[1] == pytest.approx(float(variance), 2e-3)


def test_vasicek_and_gbm_are_exact_over_a_long_step():
    found = moments(ends(jp.Vasicek, np.array([2, 0.04, 0.3, -0.1, 3])))
    expected = 0.04 - 0.14 * np.exp(-6), 0.09 * -np.expm1(-12) / 4
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    found = ends(jp.GBM, np.array([0.05, 0.4, 100, 9]))
    np.testing.assert_allclose(found, 100 * np.exp(-0.27 + 1.2 * NORMALS[0]), 1e-13)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def heston_steps(model, v0, W, H):
    return jp.integrate(model, [1, v0], [0, 0.25], W[None], H[None])[1]


@pytest.mark.parametrize("rho", [-1, -0.9, 0, 0.5, 1])
@pytest.mark.parametrize(("sigma", "v0"), [(0, 0.04), (0.3, 0.04), (1, 0.04), (1, 0)])
def test_hestons_discounted_price_is_a_martingale(rho, sigma, v0):
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    own_W, own_H, z = np.array(list(itertools.product(nodes, nodes, _W))).T
    weights = np.einsum("i,j,k", weights, weights, stats.norm.pdf(_W)).ravel()
    W, H = np.stack([own_W, z], 1) / 2, np.stack([own_H, 0 * z], 1) / 48**0.5
    ys = heston_steps(jp.Heston(0.5, 0.04, sigma, rho, 0.03), v0, W, H)
    price, variance = np.average(ys, 0, weights)
    assert price == pytest.approx(np.exp(0.03 * 0.25), rel=2e-6)
    assert variance == pytest.approx(0.04 + (v0 - 0.04) * np.exp(-0.125), rel=1e-4)


SPEEDS, LEVELS, SIGMAS = [0, 1e-8, 0.5, 300], [0, 1e-12, 0.04], [0, 1e-8, 0.28, 10]
STARTS, LENGTHS = [0, 1e-30, 1e-9, 0.04, 5], [1e-6, 0.25, 10]
SWEEPS = {
    jp.CIR: [SPEEDS, LEVELS, SIGMAS],
    jp.CKLS: [SPEEDS, LEVELS, SIGMAS, [0, 0.2, 0.5, 1, 1.5, 3]],
    jp.Heston: [SPEEDS, LEVELS, SIGMAS, [-1, -0.9, 0, 1], [0.03]],
}
CORNERS = np.array(list(itertools.product([-6, -0.4, 1.3, 6], [-6, 0.7])))


@pytest.mark.parametrize(
    "dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("family", SWEEPS, ids=lambda family: family.__name__)
def test_never_negative_and_never_nan(family, dtype):
    xs = np.array(list(itertools.product(*SWEEPS[family], STARTS, LENGTHS)), dtype)
    values, slopes = map(np.asarray, with_slopes(family, xs, CORNERS.astype(dtype)))
    assert values.dtype == dtype
    assert np.isfinite(values).all()
    assert values.min() >= 0
    inside = (xs[:, :2] > 0).all(axis=1)
    if family is jp.Heston:
        inside &= abs(xs[:, 3]) < 1
    finite = np.isfinite(slopes).reshape(len(xs), -1).all(axis=1)
    assert finite[inside].all(), xs[inside & ~finite][:5]


@pytest.mark.parametrize(
    ("family", "x"),
    [
        (jp.CIR, [0.5, 0.04, 0, 0.06]),
        (jp.CIR, [0, 0.04, 0, 0.06]),
        (jp.CIR, [0.5, 0.04, 0.1, 0]),
        (jp.CIR, [0.5, 0.04, 1, 0]),
        (jp.CKLS, [0.5, 0.04, 0, 0.8, 0.06]),
        (jp.CKLS, [0.5, 0.04, 0.3, 0.8, 0]),
        (jp.CKLS, [0, 0.04, 0.3, 1.2, 0.06]),
        (jp.Heston, [0.5, 0.04, 0, -0.7, 0.03, 0.06]),
        (jp.Heston, [0.5, 0.04, 1, -0.7, 0.03, 0]),
        (jp.Vasicek, [0, 0.04, 0.01, 0.06]),
        (jp.Vasicek, [0.5, 0.04, 0, 0.06]),
    ],
)
def test_a_derivative_at_an_edge_is_the_limit_from_inside(family, x):
    sweep = SWEEPS.get(family)  # as many rows as there, to share the compiled code
    rows = np.prod([len(v) for v in [*sweep, STARTS, LENGTHS]]) if sweep else 5
    nudge = 1e-9
    xs = np.append(x, 0.25) + nudge * np.eye(rows, len(x) + 1, -1)
    values, slopes = map(np.asarray, with_slopes(family, xs, CORNERS / 4))
    differences = (values[1 : len(x) + 1] - values[0]) / nudge
    np.testing.assert_allclose(
        np.moveaxis(slopes[0], -1, 0), differences, rtol=1e-3, atol=1e-5
    )


@pytest.mark.parametrize(
    ("model", "y0", "name"),
    [
        (jp.CIR(0, 0.04, 0.3), 0.04, "a"),
        (jp.CKLS(0.5, 0, 0.3, 0.7), 0.04, "b"),
        (jp.Heston(0.5, 0.04, 0.3, -1), [1, 0.04], "rho"),
    ],
)
def test_a_derivative_that_paths_lack_is_refused(model, y0, name):
    noise = np.ones((1, *model.noise_shape))

    def end(model):
        return jp.integrate(model, y0, [0, 1], noise, noise).sum()

    with pytest.raises(ValueError, match=f"no derivative in {name} at"):
        jax.grad(end)(model)
    if name == "a":  # under `jit`, that derivative alone is NaN
        slopes = jax.jit(jax.grad(end))(model)
        assert np.isnan(slopes.a)
        assert np.isfinite([slopes.b, slopes.sigma]).all()
