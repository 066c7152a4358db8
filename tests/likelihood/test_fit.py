import math
import re

import jax
import numpy as np
import pytest
from jax.typing import ArrayLike
from scipy import optimize, stats

import jaxpoly as jp
from jaxpoly import CalibrationWarning
from jaxpoly.likelihood import newton

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.heavy]

TRUTH = np.array([1.0, 4.0, 0.5])
DT, STEPS = 0.5, 500


def histories(times, paths):
    key, model = jax.random.key(0), jp.IGBM(*TRUTH)
    result = jp.simulate(
        model, 4.0, times[-1], key=key, paths=paths, steps=20 * STEPS, save_at=times
    )
    return np.asarray(result.ys)


@pytest.fixture(scope="module", autouse=True)
def _optimised():
    """Other tests leave the likelihood compiled without optimising, 5 times slower."""
    newton._derivatives.clear_cache()


@pytest.fixture(scope="module")
def many():
    return histories(DT * np.arange(STEPS + 1), 200)


@pytest.fixture(scope="module")
def series(many):
    return many[0]


def parameters(result):
    return np.array([result.model.a, result.model.b, result.model.sigma])


def log_likelihood(p, values, dt: ArrayLike = DT):
    model = jp.IGBM(*map(float, p))
    return float(jp.transition_logpdf(model, values[:-1], values[1:], dt).sum())


def noise(seed=0):
    return np.random.default_rng(seed).standard_normal(STEPS + 1)


def fit_with_warning(message, *args, **kwargs):
    with pytest.warns(CalibrationWarning) as caught:
        result = jp.fit(*args, **kwargs)
    assert result.warnings == tuple(str(each.message) for each in caught)
    assert any(re.search(message, each) for each in result.warnings)
    return result


@pytest.mark.parametrize(
    "fixed",
    [{}, {"a": 0.8}, {"b": 4.2}, {"sigma": 0.55}, {"a": 0.8, "b": 4.2}],
    ids=str,
)
def test_agrees_with_a_search_that_uses_no_derivatives(series, fixed):
    names = ("a", "b", "sigma")
    free = np.array([name not in fixed for name in names])
    start = np.array([fixed.get(*each) for each in zip(names, TRUTH, strict=True)])

    def loss(x):
        return -log_likelihood(start + np.eye(3)[:, free] @ x, series)

    simplex = 0.05 * np.eye(free.sum() + 1, free.sum())
    options = {"initial_simplex": simplex, "xatol": 1e-5}
    best = optimize.minimize(loss, simplex[-1], method="Nelder-Mead", options=options)
    steps = 1e-3 * np.eye(free.sum())
    hessian = [
        [
            sum(s * t * loss(best.x + s * i + t * j) for s in (1, -1) for t in (1, -1))
            for j in steps
        ]
        for i in steps
    ]
    stderr = np.zeros(3)
    stderr[free] = 2e-3 * np.sqrt(np.diag(np.linalg.inv(hessian)))
    start[free] += best.x

    result = jp.fit(series, DT, fixed=fixed)
    assert result.converged
    assert not result.at_boundary
    assert np.all(np.abs(parameters(result) - start) <= 0.01 * stderr)
    np.testing.assert_allclose(result.stderr, stderr, rtol=1e-3)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert result.aic == pytest.approx(2 * best.fun + 2 * free.sum(), abs=1e-3)
    half_way = result.model.mean(result.model.b + 2, result.half_life)
    assert half_way == pytest.approx(result.model.b + 1)


def test_with_everything_fixed_it_evaluates_the_likelihood(series):
    result = jp.fit(series, DT, fixed={"a": 1, "b": 4, "sigma": 0.5})
    assert result.log_likelihood == pytest.approx(log_likelihood(TRUTH, series))
    assert result.stderr == (0, 0, 0)


@pytest.mark.slow
def test_intervals_cover_the_truth(many):
    results = [jp.fit(each, DT) for each in many]
    z = np.array([(parameters(each) - TRUTH) / each.stderr for each in results])
    coverage = (np.abs(z) < 1.96).mean(axis=0)
    assert np.all(np.abs(coverage - 0.95) < 3 * math.sqrt(0.95 * 0.05 / len(many)))


def test_recovers_the_model_from_uneven_spacing():
    times = np.cumsum(np.random.default_rng(1).exponential(DT, STEPS + 1))
    values = histories(times, 200)[0]
    result = jp.fit(values, np.diff(times))
    assert np.all(np.abs(parameters(result) - TRUTH) < 3 * np.array(result.stderr))
    expected = log_likelihood(parameters(result), values, np.diff(times))
    assert result.log_likelihood == pytest.approx(expected)
    assert stats.kstest(result.residuals, "norm").pvalue > 0.01


def test_residuals_are_standard_normal_and_uncorrelated(many):
    fixed = {"a": 1, "b": 4, "sigma": 0.5}
    z = np.concatenate([jp.fit(each, DT, fixed=fixed).residuals for each in many[:20]])
    assert stats.kstest(z, "norm").pvalue > 0.01
    assert abs(np.mean(z[1:] * z[:-1])) < 3 / math.sqrt(z.size)


def test_residuals_of_geometric_motion_are_its_increments():
    z = np.linspace(-30, 30, STEPS) * (-1) ** np.arange(STEPS)
    values = np.exp(np.cumsum(np.append(0, 0.1 * z - 0.1**2 / 2)))
    fixed = {"a": 0, "b": 1, "sigma": 0.1}
    np.testing.assert_allclose(jp.fit(values, 1, fixed=fixed).residuals, z, atol=1e-4)


def test_works_in_float64_while_jax_is_in_float32(series):
    expected = jp.fit(series, DT)
    with jax.enable_x64(False):
        result = jp.fit(series, DT)
        assert result.log_likelihood == expected.log_likelihood
        np.testing.assert_allclose(result.residuals, expected.residuals, atol=1e-5)
        assert result.model.mean(4.0, 1.0).dtype == np.float32


def test_a_new_length_does_not_recompile(many, caplog):
    jp.fit(many[0], DT)
    with jax.log_compiles():
        jp.fit(many[:3].ravel(), DT)
        jax.jit(lambda x: -x)(1.0)
    assert caplog.text.count("Compiling") == 1


def test_no_reversion_gives_a_usable_model_at_the_supremum():
    values = np.exp(np.cumsum(0.05 * noise() + 0.006)) + 0.01 * np.arange(STEPS + 1)
    result = fit_with_warning("no mean reversion.*steady drift", values, DT)
    assert result.at_boundary
    assert result.converged
    assert result.half_life == result.stderr.b == math.inf

    a, b, sigma = parameters(result)
    own = log_likelihood((a, b, sigma), values)
    assert result.log_likelihood == pytest.approx(own, abs=1e-5)
    assert 0 < log_likelihood((a / 1e6, b * 1e6, sigma), values) - own <= 1e-3
    for factor in (0.99, 1.01):
        assert log_likelihood((a, b * factor, sigma), values) < own


def test_exponential_growth_is_called_a_poor_fit():
    values = np.exp(np.cumsum(0.02 * noise() + 0.02))
    result = fit_with_warning("fits poorly", values, DT)
    assert result.at_boundary
    assert math.isfinite(result.stderr.sigma)


def test_steady_decay_gives_the_lognormal_estimates():
    returns = 0.05 * noise(2)[1:] - 0.01
    values = np.exp(np.cumsum(np.append(0, returns)))
    result = fit_with_warning("highest at b = 0", values, DT)
    a = -(returns.mean() + returns.var() / 2) / DT
    assert result.at_boundary
    np.testing.assert_allclose(
        parameters(result), [a, 0, returns.std() / DT**0.5], 1e-6
    )


def test_independent_values_determine_only_the_stationary_law():
    values = 4 * np.exp(
        0.1 * np.diff(noise())
    )  # anticorrelated, so a runs to its limit
    result = fit_with_warning("look independent", values, DT)
    shape, _, scale = stats.invgamma.fit(values[1:], floc=0)
    a, b, sigma = parameters(result)
    assert result.at_boundary
    assert 1 + 2 * a / sigma**2 == pytest.approx(shape, rel=1e-3)
    assert b == pytest.approx(scale / (shape - 1), rel=1e-3)


def test_a_short_series_warns_that_a_is_uncertain():
    values = [4.0, 4.1, 4.3, 4.2, 4.4, 4.3, 4.5, 4.6, 4.4, 4.3, 4.2, 4.3, 4.1, 4.0]
    assert not fit_with_warning("barely determines", values, DT).at_boundary


def test_an_outlier_is_pointed_out():
    values = np.exp(np.cumsum(0.01 * noise()))
    values[300:] *= 1.5
    fit_with_warning("far larger than the model allows.*index 300", values, DT)


def test_stale_values_are_pointed_out(series):
    fit_with_warning("200 of 299 values repeat", np.repeat(series[:100], 3), DT)


def test_inaccurate_densities_are_pointed_out(series):
    fit_with_warning("500 of 500 steps may be off", series, DT, fixed={"sigma": 5})


@pytest.mark.parametrize("values", [np.arange(1, 30), 1 + 0.9 ** np.arange(30)])
def test_a_noiseless_series_does_not_converge(values):
    assert not fit_with_warning("no noise", values, DT).converged


def test_running_out_of_steps_is_reported(series, monkeypatch):
    monkeypatch.setattr(newton, "_MAX_STEPS", 1)
    assert not fit_with_warning("did not converge", series, DT).converged


def test_the_suggested_shift_serves(series):
    values = series - 3
    low = np.flatnonzero(values <= 0)
    with pytest.raises(ValueError, match=f"{low.size} of 501.*index {low[0]}") as error:
        jp.fit(values, DT)
    shift = float(re.findall(r"a shift of (\S+) would serve", str(error.value))[0])
    result = jp.fit(values, DT, shift=shift)
    assert result.shift == shift
    assert result.log_likelihood == jp.fit(values + shift, DT).log_likelihood


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"values": [1, np.nan] * 6}, ValueError, "6 of 12 .* NaN.*index 1"),
        ({"values": [2.0] * 12}, ValueError, "constant at 2"),
        ({"values": [1, 2, 3]}, ValueError, "at least 10 values, got 3"),
        ({"values": np.ones((12, 2))}, ValueError, "one series"),
        ({"shift": -1}, ValueError, "1 of 12 values is at or below zero after a shift"),
        ({"shift": np.nan}, ValueError, "shift must be finite"),
        ({"dt": 0}, ValueError, "dt must be finite and above 0"),
        ({"dt": [1] * 10 + [-1]}, ValueError, "dt must be finite and above 0"),
        ({"dt": np.ones(12)}, ValueError, "each of the 11 intervals"),
        ({"fixed": {"mu": 1}}, ValueError, "one of 'a', 'b', 'sigma'"),
        ({"fixed": {"b": -1}}, ValueError, "fixed b must be finite and at least 0"),
        ({"fixed": {"sigma": 0}}, ValueError, "fixed sigma must be finite and above"),
        ({"fixed": {"a": 0}}, ValueError, "fix b too"),
        ({"fixed": ["a"]}, TypeError, "fixed must be a dict"),
    ],
)
def test_rejects_bad_input(changes, error, message):
    arguments = {"values": np.arange(1, 13), "dt": 1} | changes
    with pytest.raises(error, match=message):
        jp.fit(**arguments)


def test_refuses_to_be_traced(series):
    with pytest.raises(TypeError, match="concrete values"):
        jax.jit(lambda values: jp.fit(values, DT))(series)
