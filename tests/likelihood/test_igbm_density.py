import itertools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxpoly as jp
from jaxpoly import CalibrationWarning

pytestmark = pytest.mark.filterwarnings("error")

REFERENCE = Path(__file__).with_name("transition_densities.json")
CASES = json.loads(REFERENCE.read_text())["cases"]
BOUNDS = {1 / 252: 1e-6, 1 / 12: 1e-4, 1 / 4: 1e-3, 1: 1e-3}
MODEL = jp.IGBM(0.5, 0.04, 0.9)
GRID = 4000  # one shape for most tests, and so one compilation


def logpdf(model, y0, y1, dt):
    """`transition_logpdf` on arrays padded to one length."""
    arrays = np.broadcast_arrays(y0, y1, dt)
    padded = (np.resize(each, GRID).astype(float) for each in arrays)
    return np.asarray(jp.transition_logpdf(model, *padded))[: arrays[0].size]


def model_of(case):
    return jp.IGBM(case["a"], case["b"], case["sigma"])


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"a={c['a']},dt={c['dt']:.3f}")
def test_beats_ait_sahalia_on_the_reference_densities(case):
    got = logpdf(model_of(case), case["y0"], case["y1"], case["dt"])
    error = np.abs(got - case["log_density"]).max()
    assert error < max(case["ait_sahalia_error"], 1e-9)
    assert error < BOUNDS[case["dt"]]


@pytest.mark.parametrize(
    ("a", "b", "sigma", "y0", "dt", "tolerance"),
    [
        (0.1, 0.04, 0.6, 0.06, 1 / 252, 1e-11),
        (4.0, 0.2, 1.2, 0.15, 1 / 12, 1e-8),
        (0.5, 0.04, 0.9, 0.005, 1.0, 1e-6),
        (0.5, 0.04, 0.5, 0.0, 0.5, 1e-8),
        (1.0, -0.04, 0.4, 0.02, 0.5, 1e-8),  # about half the mass crosses zero
        (1.0, 0.04, 0.4, -0.02, 0.5, 1e-8),
        (1.0, -0.04, 0.4, -0.02, 0.5, 1e-8),
    ],
)
def test_mass_mean_and_variance_are_exact(a, b, sigma, y0, dt, tolerance):
    model = jp.IGBM(a, b, sigma)
    mean, variance = float(model.mean(y0, dt)), float(model.variance(y0, dt))
    reach = 3 + 5 * sigma * np.sqrt(dt) + 2 * sigma**2 * dt
    u, du = np.linspace(-min(reach, 5), reach, GRID, retstep=True)
    y = mean + np.sign(y0 or b) * np.sqrt(variance) * np.sinh(u)
    mass = np.exp(logpdf(model, y0, y, dt)) * np.sqrt(variance) * np.cosh(u) * du
    assert mass.sum() == pytest.approx(1, abs=tolerance)
    assert mass @ (y - mean) == pytest.approx(0, abs=tolerance * np.sqrt(variance))
    assert mass @ (y - mean) ** 2 == pytest.approx(variance, rel=100 * tolerance)


@pytest.mark.parametrize(("a", "b"), [(0.0, 0.04), (2.0, 0.0)])
def test_is_lognormal_without_inflow_out_to_the_far_tails(a, b):
    sigma, dt = 0.6, 1 / 12
    y1 = 0.06 * np.exp(np.linspace(-60, 60, 241))
    median = 0.06 * np.exp(-(a + sigma**2 / 2) * dt)
    exact = stats.lognorm.logpdf(y1, sigma * np.sqrt(dt), scale=median)
    got = logpdf(jp.IGBM(a, b, sigma), 0.06, y1, dt)
    np.testing.assert_allclose(got, exact, rtol=1e-11, atol=1e-10)


def test_a_long_step_reaches_the_stationary_law():
    shape, scale = 1 + 2 * 4 / 0.5**2, 2 * 4 * 0.2 / 0.5**2
    y1 = stats.invgamma.ppf([1e-6, 0.05, 0.5, 0.95, 1 - 1e-6], shape, scale=scale)
    exact = stats.invgamma.logpdf(y1, shape, scale=scale)
    got = logpdf(jp.IGBM(4.0, 0.2, 0.5), 0.5, y1, 6.0)
    np.testing.assert_allclose(got, exact, atol=1e-6)


@pytest.mark.parametrize("y1", [2e-5, 1e-3, 0.03, 30.0])
def test_chapman_kolmogorov_holds_in_the_far_tails(y1):
    log_y, step = np.linspace(-12, 6, GRID, retstep=True)
    y = np.exp(log_y)
    halves = logpdf(MODEL, 0.03, y, 0.02) + logpdf(MODEL, y, y1, 0.03)
    whole = logpdf(MODEL, 0.03, [y1], 0.05)[0]
    assert logsumexp(halves + log_y) + np.log(step) == pytest.approx(whole, abs=1e-7)


def test_is_the_limit_of_the_average_over_brownian_polynomials():
    """p = E[φ(W*) / (∂y₁/∂W)], with the bridge a polynomial of rising degree."""
    a, b, sigma, y0, y1, h = 4.0, 0.2, 1.2, 0.15, 0.1, 1 / 12
    s = sigma * np.sqrt(h)
    u, du = np.polynomial.legendre.leggauss(12)
    u, du = (u + 1) / 2, du / 2
    shapes = np.array(
        [np.sqrt(jp.eigenvalue(k)) * jp.eigenfunction(k, u) for k in (1, 2, 3)]
    )

    def average(*counts):
        rules = [np.polynomial.hermite_e.hermegauss(count) for count in counts]
        points = np.array(list(itertools.product(*(x for x, _ in rules))))
        weights = np.prod(list(itertools.product(*(w / w.sum() for _, w in rules))), 1)
        used = shapes[: len(counts)]
        residual = u * (1 - u) - (used**2).sum(axis=0)
        inflow = a * b * h * du * np.exp(s**2 * residual / 2 - s * points @ used)
        x, slope = np.zeros((2, len(points)))
        for _ in range(20):
            terms = inflow * np.exp(np.outer(x, 1 - u))
            slope = y0 * np.exp(x) + terms @ (1 - u)
            x -= (y0 * np.exp(x) + terms.sum(axis=1) - y1) / slope
        return np.log(weights @ (stats.norm.pdf(x, -a * h - s**2 / 2, s) / slope))

    limit = logpdf(jp.IGBM(a, b, sigma), y0, [y1], h)[0]
    errors = [abs(average(*[16, 5, 5][:n]) - limit) for n in (1, 2, 3)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-5


def test_second_derivatives_satisfy_the_backward_equation():
    """∂ₜp = a (b − y₀) ∂p + σ² y₀² ∂²p / 2, on both sides of zero."""
    model = jp.IGBM(1.0, -0.04, 0.4)

    @jax.jit
    @jax.vmap
    def sides(y0, y1, dt):
        def f(y0, dt):
            return jp.transition_logpdf(model, y0, y1, dt)

        (dy, dt), (dyy, _) = jax.jvp(
            lambda y: jax.grad(f, (0, 1))(y, dt), (y0,), (1.0,)
        )
        return dt, model.drift(0, y0) * dy + (model.sigma * y0) ** 2 * (dyy + dy**2) / 2

    y0, y1 = jnp.array([[0.02, 0.02, 0.02, -0.05], [0.004, -0.003, 0.2, -0.03]])
    np.testing.assert_allclose(*sides(y0, y1, jnp.full(4, 0.5)), rtol=1e-5)


def test_hessian_in_the_parameters_matches_finite_differences():
    y1 = np.array([0.01, 0.03, 0.08])

    def total(p):
        return jp.transition_logpdf(jp.IGBM(*p), 0.03, y1, 0.25).sum()

    def plain(p):
        return logpdf(jp.IGBM(*p), 0.03, y1, 0.25).sum()

    p = np.array([0.5, 0.04, 0.9])
    steps = np.diag(p * 1e-3)
    differences = [
        [
            plain(p + i + j) - plain(p + i - j) - plain(p - i + j) + plain(p - i - j)
            for j in steps
        ]
        for i in steps
    ]
    hessian = jax.jit(jax.jacrev(jax.grad(total)))(p)
    np.testing.assert_allclose(4 * steps @ hessian @ steps, differences, rtol=1e-4)


@pytest.mark.parametrize(("dtype", "decades"), [("float32", 18), ("float64", 100)])
def test_far_tails_are_finite_and_fall_away(dtype, decades):
    y0 = np.full(GRID, 0.03, dtype)
    y1 = np.resize(0.03 * np.logspace(-decades, decades, 41), GRID).astype(dtype)
    with pytest.warns(CalibrationWarning, match="may be off"):
        got = jp.transition_logpdf(MODEL, y0, y1, 0.25)
    assert np.isfinite(got).all()
    assert (np.diff(got[:21]) > 0).all()
    assert (np.diff(got[20:41]) < 0).all()


def test_float32_stays_float32_and_close():
    for case in CASES:
        y0, y1 = (np.resize(np.float32(case[name]), GRID) for name in ("y0", "y1"))
        got = jp.transition_logpdf(model_of(case), y0, y1, float(case["dt"]))
        assert got.dtype == np.float32
        np.testing.assert_allclose(np.asarray(got)[:5], case["log_density"], atol=1e-4)


def test_unreachable_values_have_no_density():
    assert (logpdf(MODEL, [0.03, 0.03, 0.0], [0.0, -0.01, -0.01], 1) == -np.inf).all()
    driftless = jp.IGBM(0.0, 0.04, 0.9)
    assert (logpdf(driftless, [0.0, -0.03], 0.01, 1) == -np.inf).all()


def test_broadcasts():
    y0, y1, dt = np.array([[0.02], [0.05]]), np.array([0.02, 0.03, 0.04]), 0.1
    got = jp.transition_logpdf(MODEL, y0, y1, dt)
    assert got.shape == (2, 3)
    np.testing.assert_allclose(got.ravel(), logpdf(MODEL, y0, y1, dt), rtol=1e-12)


def test_traces_without_callbacks():
    def gradient(y):
        return jax.grad(jp.transition_logpdf)(MODEL, y, y, 0.1)

    assert "callback" not in str(jax.make_jaxpr(gradient)(0.03))


def test_warns_of_too_few_nodes():
    with pytest.warns(CalibrationWarning, match="1 of 1 log densities"):
        jp.transition_logpdf(MODEL, 0.03, 0.04, 1.0, nodes=3)


@pytest.mark.parametrize(
    ("a", "b", "y1", "dt"),
    [
        (0.5, 0.04, 0.04, 20.0),
        (5000.0, 0.04, 0.04, 1.0),
        (0.5, -0.04, -0.01, 2.0),
        (6.0, 1e-5, 1e-5, 2.0),
    ],
)
def test_warns_of_too_long_a_step(a, b, y1, dt):
    with pytest.warns(CalibrationWarning, match="too long"):
        logpdf(jp.IGBM(a, b, 0.9), 0.03, y1, dt)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model": jp.IGBM(1, 1, 0)}, ValueError, "sigma must be finite and above 0"),
        ({"model": (1, 1, 1)}, TypeError, "model must be a model"),
        ({"y0": np.inf}, ValueError, "y0 must be finite"),
        ({"y1": [1, np.nan]}, ValueError, "y1 must be finite"),
        ({"dt": 0}, ValueError, "dt must be finite and above 0"),
        ({"nodes": 1}, ValueError, "nodes must be at least 2"),
    ],
)
def test_rejects_bad_input(changes, error, message):
    arguments = {"model": MODEL, "y0": 1, "y1": 1, "dt": 1} | changes
    with pytest.raises(error, match=message):
        jp.transition_logpdf(**arguments)
