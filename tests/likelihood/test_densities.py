"""The densities of the other built-in models, and of any scalar SDE."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxpoly as jp
from jaxpoly import CalibrationWarning
from tests.likelihood.references import (
    INDEX,
    JUMPING,
    LEVELS,
    RATE,
    cir_law,
    forward_equation,
    matched_sigma,
    written_cir,
    written_ckls,
)

pytestmark = pytest.mark.filterwarnings("error")

BOUNDS = [(1 / 252, 1e-8), (1 / 12, 1e-4), (1 / 4, 1e-3)]


def logpdf(model, y0, y1, dt, dtype=float):
    """`transition_logpdf` on arrays padded to one length, and so compiled once."""
    arrays = np.broadcast_arrays(y0, y1, dt)
    padded = (np.resize(each, LEVELS.size).astype(dtype) for each in arrays)
    return np.asarray(jp.transition_logpdf(model, *padded))[: arrays[0].size]


def unwarned(*args):
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        return logpdf(*args)


def ito(drift, diffusion, **options):
    return jp.SDE(drift, diffusion, calculus="ito", **options)


@pytest.mark.parametrize(("dt", "bound"), BOUNDS)
@pytest.mark.parametrize("case", [RATE, INDEX])
def test_cir_as_a_plain_sde_is_accurate_and_raises_no_alarm(case, dt, bound):
    *parameters, y0 = case
    law = cir_law(*case, dt)
    y1 = law.ppf(LEVELS)
    got = logpdf(written_cir(*parameters), y0, y1, dt)
    np.testing.assert_allclose(got, law.logpdf(y1), rtol=0, atol=bound)


@pytest.mark.parametrize(("dt", "bound"), BOUNDS)
@pytest.mark.parametrize("gamma", [0.3, 1.5])
@pytest.mark.parametrize("case", [RATE, INDEX])
def test_ckls_solves_the_forward_equation(case, gamma, dt, bound):
    a, b, sigma, y0 = case
    parameters = a, b, matched_sigma(sigma, y0, gamma), gamma
    y1, exact = forward_equation(*parameters, y0, dt)
    for build in (jp.CKLS, written_ckls):
        got = unwarned(build(*parameters), y0, y1, dt)
        np.testing.assert_allclose(got, exact, rtol=0, atol=bound)


def test_an_sde_with_no_power_law_in_either_calculus():
    """y = −sinh(x) for Ornstein–Uhlenbeck's x. Its diffusion is negative."""
    model = jp.SDE(
        lambda t, y, _: -jnp.arcsinh(y) * jnp.sqrt(1 + y**2),
        lambda t, y, _: -0.8 * jnp.sqrt(1 + y**2),
        calculus="stratonovich",
    )
    law = stats.norm(0.5 * np.exp(-0.1), 0.8 * np.sqrt(-np.expm1(-0.2) / 2))
    x = law.ppf(LEVELS)
    exact = law.logpdf(x) - np.log(np.cosh(x))
    got = logpdf(model, -np.sinh(0.5), -np.sinh(x), 0.1)
    np.testing.assert_allclose(got, exact, rtol=0, atol=1e-5)


@pytest.mark.parametrize("a", [0, 1e-9, 0.5, 300])
def test_vasicek_is_normal(a):
    y1 = np.linspace(-30, 30, 7)
    variance = 4 * (-np.expm1(-a) / (2 * a) if a else 0.5)
    exact = stats.norm.logpdf(y1, -1 + 3 * np.exp(-a / 2), np.sqrt(variance))
    np.testing.assert_allclose(logpdf(jp.Vasicek(a, -1, 2), 2, y1, 0.5), exact, 1e-12)


def test_gbm_is_lognormal():
    y1 = 100 * np.exp(np.linspace(-50, 50, 41))
    exact = stats.lognorm.logpdf(y1, 0.2 * 2**0.5, scale=100 * np.exp(0.06))
    np.testing.assert_allclose(logpdf(jp.GBM(0.05, 0.2), 100, y1, 2), exact, 1e-12)


def precise_cir(a, b, sigma, y0, y1, dt):
    c = 2 * a / (sigma**2 * -mpmath.expm1(-a * dt))
    u, v, q = c * y0 * mpmath.exp(-a * dt), c * y1, 2 * a * b / sigma**2 - 1
    bessel = mpmath.besseli(q, 2 * mpmath.sqrt(u * v), maxterms=10**6)
    return mpmath.log(c * bessel) - u - v + q / 2 * mpmath.log(v / u)


@jax.jit
def cir_and_gradient(x):
    return jax.value_and_grad(lambda x: jp.transition_logpdf(jp.CIR(*x[:3]), *x[3:]))(x)


@pytest.mark.parametrize("dt", [1 / 252, 1 / 12, 1, 30])
@pytest.mark.parametrize(
    "case",
    [RATE, INDEX, (0.3, 0.04, 0.15, 0.01), (0.2, 0.01, 0.5, 1e-6), (2, 5, 0.3, 5)],
)
def test_cir_and_its_gradient_agree_with_mpmath(case, dt):
    """Slopes are in each argument's logarithm. Errors are relative above 1."""
    for ratio in (1e-12, 1e-3, 0.3, 0.99, 1.02, 2, 50):
        x = np.array([*case, case[-1] * ratio, dt])
        with mpmath.workdps(50):
            at, step = np.array([*map(mpmath.mpf, x)]), mpmath.mpf(10) ** -25
            exact = precise_cir(*at)
            slopes = [
                (precise_cir(*at * (1 + step * move)) - exact) / step
                for move in np.eye(6, dtype=object)
            ]
        value, gradient = cir_and_gradient(x)
        expected = np.array([exact, *slopes], float)
        np.testing.assert_allclose([value, *x * gradient], expected, 1e-9, 1e-9)


def test_cir_at_zero():
    y1, scale = np.array([1e-4, 0.01, 0.3]), 0.15**2 * -np.expm1(-0.5)
    from_zero = stats.gamma.logpdf(y1, 0.06 / 0.15**2, scale=scale)
    np.testing.assert_allclose(logpdf(jp.CIR(*RATE[:3]), 0, y1, 1), from_zero, 1e-11)
    to_zero = [logpdf(jp.CIR(1, b, 1), 1, [0], 1)[0] for b in (0, 0.2, 2)]
    assert to_zero == [np.inf, np.inf, -np.inf]


@pytest.mark.parametrize(
    "model",
    [
        jp.CIR(0.5, 0.06, 0.15),
        pytest.param(jp.CKLS(0.5, 0.06, 2.0, 1.5), marks=pytest.mark.slow),
        pytest.param(written_ckls(0.5, 0.06, 0.08, 0.3), marks=pytest.mark.slow),
    ],
    ids=["CIR", "CKLS", "SDE"],
)
def test_second_derivatives_satisfy_the_backward_equation(model):
    """∂ₜp = f ∂p + g² ∂²p / 2, under `jit` and `vmap`."""

    @jax.jit
    @jax.vmap
    def sides(y0, y1, dt):
        def slopes(y):
            return jax.grad(jp.transition_logpdf, (1, 3))(model, y, y1, dt)

        (dy, dt), (dyy, _) = jax.jvp(slopes, (y0,), (1.0,))
        f, g = (x(0, y0, model.args) for x in (model.drift, model.diffusion))
        return dt, f * dy + g**2 * (dyy + dy**2) / 2

    y0, y1 = jnp.array([[0.06, 0.06, 0.03, 0.1], [0.06, 0.08, 0.025, 0.07]])
    np.testing.assert_allclose(*sides(y0, y1, jnp.full(4, 1 / 12)), rtol=1e-5)


@pytest.mark.parametrize("build", [jp.CKLS, written_ckls])
@pytest.mark.parametrize("gamma", [0.5, 1, 1.5])
def test_far_tails_are_finite_and_fall_away(build, gamma):
    model = build(0.5, 0.06, matched_sigma(0.15, 0.06, gamma), gamma)
    got = unwarned(model, 0.06, 0.06 * np.logspace(-4, 4, 41), 1 / 12)
    assert np.isfinite(got).all()
    assert (np.diff(got[:21]) > 0).all()
    assert (np.diff(got[20:]) < 0).all()


@pytest.mark.parametrize("build", [jp.CKLS, written_ckls])
def test_every_inaccurate_value_near_a_boundary_is_warned_of(build):
    case = 0.3, 0.04, 0.15, 0.01
    model, law = build(*case[:3], 0.5), cir_law(*case, 1 / 4)
    y1 = law.ppf(LEVELS)
    wrong = np.abs(unwarned(model, 0.01, y1, 1 / 4) - law.logpdf(y1)) > 1e-3
    assert wrong.any()
    for each in y1[wrong]:
        with pytest.warns(CalibrationWarning, match="may be off.*Shorter steps"):
            logpdf(model, 0.01, each, 1 / 4)
    short = cir_law(*case, 1 / 52)
    y1 = short.ppf(LEVELS)
    assert np.abs(logpdf(model, 0.01, y1, 1 / 52) - short.logpdf(y1)).max() < 1e-5


def test_a_jump_in_the_diffusion_is_warned_of():
    model = ito(lambda t, y, _: 0.0, lambda t, y, _: jnp.where(y < 0, 1.0, 2.0))
    with pytest.warns(CalibrationWarning, match="may be off"):
        logpdf(model, 0.1, 0.2, 0.1)
    assert logpdf(model, 5, [5], 0.01) == pytest.approx(stats.norm.logpdf(0, 0, 0.2))


def in_units(name, unit, clock):
    gamma = {"Vasicek": 0, "CIR": 0.5, "IGBM": 1, "GBM": 1}.get(name, 1.4)
    a, b, sigma = 0.5 / clock, 4 * unit, 0.3 * unit ** (1 - gamma) / clock**0.5
    if name in ("CKLS", "SDE"):
        return (jp.CKLS if name == "CKLS" else written_ckls)(a, b, sigma, gamma)
    return jp.GBM(a, sigma) if name == "GBM" else getattr(jp, name)(a, b, sigma)


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [("float64", 1e-11), pytest.param("float32", 2e-4, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("name", ["GBM", "Vasicek", "CIR", "IGBM", "CKLS", "SDE"])
def test_units_do_not_matter(name, dtype, tolerance):
    y1 = np.linspace(2.5, 3.7, 9)
    plain = logpdf(in_units(name, 1, 1), 3, y1, 1 / 12)
    for unit in (1e-6, 1, 1e9):
        for clock in (1e-6, 1, 1e9):
            model = in_units(name, unit, clock)
            got = logpdf(model, 3 * unit, y1 * unit, clock / 12, dtype)
            assert got.dtype == dtype
            np.testing.assert_allclose(got + np.log(unit), plain, 0, tolerance)


def test_broadcasts_over_the_parameters_too():
    sigmas, y1 = np.array([[0.1], [0.2]]), np.array([0.05, 0.06, 0.07])
    got = jp.transition_logpdf(jp.CIR(0.5, 0.06, sigmas), 0.06, y1, 0.25)
    np.testing.assert_allclose(got, cir_law(0.5, 0.06, sigmas, 0.06, 0.25).logpdf(y1))


class Pushed(jp.Vasicek):
    def drift(self, t, y, args=None):
        return super().drift(t, y) + 1


class Louder:
    def diffusion(self, t, y, args=None):
        return 2 * self.sigma * jnp.sqrt(y)


class Mixed(Louder, jp.CIR):
    pass


class Reread(jp.IGBM):
    calculus = "stratonovich"


class Plugged(jp.GBM):
    drift: Callable

    def __init__(self, sigma, drift):
        self.mu, self.sigma, self.drift = 0.0, sigma, drift


@pytest.mark.parametrize(
    ("model", "same"),
    [
        (Pushed(0.5, 4, 1), jp.Vasicek(0.5, 6, 1)),
        *(
            pytest.param(*pair, marks=pytest.mark.slow)
            for pair in [
                (Mixed(0.5, 4, 0.2), jp.CIR(0.5, 4, 0.4)),
                (Reread(0.625, 4, 0.5), jp.IGBM(0.5, 5, 0.5)),
                (Plugged(0.3, lambda t, y, args: y), jp.GBM(1, 0.3)),
            ]
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_subclass_gets_the_density_of_its_own_equation(model, same):
    step = 3, np.linspace(2.5, 3.7, 9), 1 / 12
    np.testing.assert_allclose(logpdf(model, *step), logpdf(same, *step), 0, 1e-6)


def test_a_subclass_with_the_same_equation_stays_exact():
    class Named(jp.CIR):
        pass

    case, y1 = (0.3, 0.04, 0.15, 0.01), np.array([1e-6, 0.01])
    got = logpdf(Named(*case[:3]), 0.01, y1, 5)
    np.testing.assert_allclose(got, cir_law(*case, 5).logpdf(y1))


def test_a_changed_global_counts():
    level = [0.0]
    model = ito(lambda t, y, _: level[0], lambda t, y, _: 1.0)
    for level[0] in (0.5, 2.5):
        assert logpdf(model, 0, [1], 1) == pytest.approx(stats.norm.logpdf(1, level[0]))


def test_under_jit_a_value_outside_the_domain_has_no_density():
    for model in (jp.GBM(0, 1), jp.CIR(1, 1, 1), jp.CKLS(1, 1, 1, 0.7)):
        assert jax.jit(jp.transition_logpdf)(model, 1.0, -1.0, 0.1) == -np.inf


SHIFTED = ito(lambda t, y, _: -y, lambda t, y, _: y - 1)


@pytest.mark.parametrize(
    ("model", "y1", "message"),
    [
        (jp.Heston(1, 0.04, 0.3, -0.5), 1, r"scalar.*noise of shape \(2,\)"),
        (ito(lambda t, y, _: y[::-1], lambda t, y, _: y), 1, "scalar.*drift fails"),
        (ito(lambda t, y, _: t - y, lambda t, y, _: y), 1, "drift reads t"),
        (ito(lambda t, y, _: y, lambda t, y, _: jnp.exp(t)), 1, "diffusion reads t"),
        (JUMPING, 1, "JumpDiffusion has no transition density"),
        (SHIFTED, 1.7, "changes sign between 0.5 and 1.7"),
        (SHIFTED, 1, "vanishes at 1,"),
        (written_cir(1, 1, 1), -2, "-2 is outside the model's domain"),
        (jp.CIR(1, 1, 1), -2, "For CIR, y1 must be finite and at least 0, got -2"),
        (jp.CKLS(1, 1, 1, 1), 0, "For CKLS, y1 must be finite and above 0, got 0"),
        (jp.GBM(1, 0), 1, "sigma must be finite and above 0"),
    ],
)
def test_bad_input_names_the_cause(model, y1, message):
    with pytest.raises(ValueError, match=message):
        logpdf(model, 0.5, y1, 0.1)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_numpyro_samples_the_posterior_of_a_plain_sde():
    """Against the exact likelihood on a grid, under a flat prior."""
    import numpyro  # slow to import

    rng, ys = np.random.default_rng(0), [0.06]
    for _ in range(40):
        ys.append(cir_law(*RATE[:3], ys[-1], 1 / 12).rvs(random_state=rng))
    y0, y1 = np.array(ys[:-1]), np.array(ys[1:])

    def model():
        sigma = numpyro.sample("sigma", numpyro.distributions.Uniform(0.05, 0.4))
        steps = jp.transition_logpdf(written_cir(0.5, 0.06, sigma), y0, y1, 1 / 12)
        numpyro.factor("series", steps.sum())

    nuts = numpyro.infer.NUTS(model)
    chain = numpyro.infer.MCMC(
        nuts, num_warmup=200, num_samples=800, progress_bar=False
    )
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        chain.run(jax.random.key(0))
    draws = np.asarray(chain.get_samples()["sigma"])
    count = numpyro.diagnostics.effective_sample_size(draws[None])

    grid = np.linspace(0.05, 0.4, 500)
    weights = cir_law(0.5, 0.06, grid[:, None], y0, 1 / 12).pdf(y1).prod(axis=1)
    mean = np.average(grid, weights=weights)
    spread = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert count > 100
    assert abs(draws.mean() - mean) < 4 * spread / count**0.5
    assert abs(draws.std() / spread - 1) < 4 / (2 * count) ** 0.5
