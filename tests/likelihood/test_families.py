"""`fit` for every model but IGBM, and the command that compares them."""

import functools
import json
import math
import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal, stats

import jaxpoly as jp
from jaxpoly import CalibrationWarning
from jaxpoly.cli.fit import ranking_as_json
from tests.likelihood.references import JUMPING, cir_law, written_cir, written_ckls

pytestmark = pytest.mark.filterwarnings("error")

DT, STEPS = 1 / 12, 480
TRUTH = 1.0, 5.0, 0.8


def exact_cir(parameters, seed=0):
    rng, values = np.random.default_rng(seed), [parameters[1]]
    for _ in range(STEPS):
        values.append(cir_law(*parameters, values[-1], DT).rvs(random_state=rng))
    return np.array(values)


VALUES = exact_cir(TRUTH)
Y0, Y1 = VALUES[:-1], VALUES[1:]


@functools.cache
def fitted(model):
    return jp.fit(VALUES, DT, model=model)


def estimates(result):
    return np.array([*result.parameters.values()])


def scipy_fit(logpdf, start):
    """The maximum, its value, and standard errors by finite differences."""

    def loss(x):
        return -logpdf(*x).sum()

    options = {"xatol": 1e-7, "fatol": 1e-10}
    best = optimize.minimize(loss, start, method="Nelder-Mead", options=options)
    steps = 1e-3 * np.eye(len(start))
    signs = [(s, t) for s in (1, -1) for t in (1, -1)]
    hessian = [
        [sum(s * t * loss(best.x + s * i + t * j) for s, t in signs) for j in steps]
        for i in steps
    ]
    return best.x, -best.fun, 2e-3 * np.sqrt(np.diag(np.linalg.inv(hessian)))


def vasicek_law(a, b, sigma):
    spread = sigma * np.sqrt(-np.expm1(-2 * a * DT) / (2 * a))
    return stats.norm(b + (Y0 - b) * np.exp(-a * DT), spread)


def gbm_law(mu, sigma):
    return stats.lognorm(sigma * DT**0.5, scale=Y0 * np.exp((mu - sigma**2 / 2) * DT))


@pytest.mark.parametrize(
    ("model", "law", "start"),
    [
        (jp.GBM, gbm_law, (0.1, 0.4)),
        (jp.Vasicek, vasicek_law, TRUTH),
        (jp.CIR, lambda *x: cir_law(*x, Y0, DT), TRUTH),
        (written_cir(3, 1, 2.0), lambda *x: cir_law(*x, Y0, DT), TRUTH),
    ],
    ids=["GBM", "Vasicek", "CIR", "SDE"],
)
def test_agrees_with_scipy_on_the_exact_law(model, law, start):
    best, value, stderr = scipy_fit(lambda *x: law(*x).logpdf(Y1), start)
    result = jp.fit(VALUES, DT, model=model)
    errors = result.stderr
    assert result.converged
    assert np.all(np.abs(estimates(result) - best) < 1e-3 * stderr)
    np.testing.assert_allclose(jax.tree.leaves(errors), stderr, rtol=1e-3)
    np.testing.assert_allclose(jax.tree.leaves(result.model), estimates(result))
    assert result.log_likelihood == pytest.approx(value, abs=1e-4)
    assert result.aic == pytest.approx(2 * len(start) - 2 * value, abs=1e-3)
    residuals = stats.norm.ppf(law(*best).cdf(Y1))
    np.testing.assert_allclose(result.residuals, residuals, atol=1e-3)
    # At a low level, skew does not show.
    ends = best[:, None] + np.outer(stderr, stats.norm.interval(0.01))
    intervals = np.array([*result.intervals(0.01).values()])
    assert np.all(np.abs(intervals - ends) < 3e-3 * stderr[:, None])


def test_the_interval_of_b_holds_its_level_where_a_symmetric_one_does_not():
    """On 20 years of Vasicek's exact law, with a = 0.5 and b = 0."""
    noise = np.random.default_rng(0).normal(size=(300, 240))
    series = signal.lfilter([1], [1, -math.exp(-DT / 2)], noise)
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        fits = [jp.fit(values, DT, model=jp.Vasicek) for values in series]
    ends = np.array([each.intervals()["b"] for each in fits])
    margin = 3 * (0.95 * 0.05 / len(fits)) ** 0.5
    assert np.mean((ends[:, 0] < 0) & (ends[:, 1] > 0)) == pytest.approx(
        0.95, abs=margin
    )
    assert np.mean([abs(x.model.b) < 1.96 * x.stderr.b for x in fits]) < 0.95 - margin


def test_intervals_at_the_edges():
    result = jp.fit(VALUES, DT, model=jp.CIR, fixed={"sigma": 0.8})
    a, b, sigma = result.intervals(1 - 1e-12).values()
    assert (a[0], b[1], sigma) == (0, math.inf, (0.8, 0.8))
    with pytest.raises(ValueError, match="level must be between 0 and 1, got 95"):
        result.intervals(95)


def test_cir_that_reaches_zero_has_exact_residuals():
    values = exact_cir((1.0, 0.04, 0.5))
    result = jp.fit(values, DT, model=jp.CIR)
    law = cir_law(*estimates(result), values[:-1], DT)
    assert np.all(abs(estimates(result) - (1, 0.04, 0.5)) < 3 * np.array(result.stderr))
    assert result.log_likelihood == pytest.approx(law.logpdf(values[1:]).sum())
    residuals = stats.norm.ppf(law.cdf(values[1:]))
    np.testing.assert_allclose(result.residuals, residuals, atol=1e-4)


@pytest.mark.parametrize(("gamma", "same"), [(0.5, jp.CIR), (1, jp.IGBM)])
def test_ckls_with_a_fixed_power_is_the_family_that_has_it(gamma, same):
    result = jp.fit(VALUES, DT, model=jp.CKLS, fixed={"gamma": gamma})
    expected = fitted(same)
    np.testing.assert_allclose(estimates(result), [*estimates(expected), gamma], 1e-5)
    np.testing.assert_allclose(result.stderr, [*expected.stderr, 0], 1e-4)
    np.testing.assert_allclose(result.residuals, expected.residuals, atol=1e-4)
    assert result.aic == pytest.approx(expected.aic, abs=1e-4)


def test_ckls_finds_the_power_and_its_error_from_the_profile():
    result = fitted(jp.CKLS)
    gamma, stderr = result.parameters["gamma"], result.stderr.gamma
    assert abs(gamma - 0.5) < 3 * stderr
    for side in (-1, 1):
        held = jp.fit(VALUES, DT, model=jp.CKLS, fixed={"gamma": gamma + side * stderr})
        drop = result.log_likelihood - held.log_likelihood
        assert drop == pytest.approx(0.5, abs=0.02)


def test_values_near_zero_do_not_draw_ckls_to_a_false_peak():
    values = exact_cir((1.0, 0.04, 0.25), seed=2)
    with pytest.warns(CalibrationWarning, match="steps may be off"):
        result = jp.fit(values, DT, model=jp.CKLS)
    gain = result.log_likelihood - jp.fit(values, DT, model=jp.CIR).log_likelihood
    assert result.converged
    assert abs(result.model.gamma - 0.5) < 2 * result.stderr.gamma
    assert abs(gain) < result.log_likelihood_error + stats.chi2.ppf(0.95, 1) / 2


def test_noise_that_falls_with_the_level_puts_gamma_on_its_bound():
    with pytest.warns(CalibrationWarning, match="highest at gamma = 0"):
        result = jp.fit(30 - VALUES, DT, model=jp.CKLS)
    vasicek = jp.fit(30 - VALUES, DT, model=jp.Vasicek)
    assert result.at_boundary
    assert result.log_likelihood == pytest.approx(vasicek.log_likelihood, abs=1e-5)


@pytest.mark.parametrize("name", ["GBM", "Vasicek", "CIR", "IGBM", "CKLS", "SDE"])
def test_units_do_not_matter(name):
    def fit(unit, clock):
        start = written_cir(2 / clock, 3.0 * unit, (unit / clock) ** 0.5)
        model = start if name == "SDE" else getattr(jp, name)
        return jp.fit(VALUES * unit, DT * clock, model=model)

    plain = fit(1, 1) if name == "SDE" else fitted(getattr(jp, name))
    gamma = {"GBM": 1, "Vasicek": 0, "IGBM": 1}.get(name, 0.5)
    gamma = plain.parameters.get("gamma", gamma)
    for unit, clock in [(1e-6, 1e9), (1e9, 1e-6)]:
        scaled = fit(unit, clock)
        factors = {"b": unit, "sigma": unit ** (1 - gamma) / clock**0.5, "gamma": 1}
        factors = np.array([factors.get(x, 1 / clock) for x in plain.parameters])
        np.testing.assert_allclose(estimates(scaled), estimates(plain) * factors, 1e-6)
        ratios = np.divide(*(jax.tree.leaves(x.stderr) for x in (scaled, plain)))
        same = [(name, x) != ("CKLS", "sigma") for x in plain.parameters]  # σ's unit
        np.testing.assert_allclose(ratios[same], factors[same], 1e-6)  # is uncertain
        np.testing.assert_allclose(scaled.residuals, plain.residuals, atol=1e-6)
        jacobian = STEPS * math.log(unit)
        assert scaled.log_likelihood + jacobian == pytest.approx(plain.log_likelihood)


def test_vasicek_takes_values_of_any_sign():
    plain = fitted(jp.Vasicek)
    moved = jp.fit(VALUES - 7, DT, model=jp.Vasicek)
    np.testing.assert_allclose(estimates(moved), estimates(plain) - [0, 7, 0], 1e-7)


def test_a_fit_prints_its_numbers_and_pickles():
    result = jp.fit(VALUES, DT, model=jp.Vasicek, fixed={"b": 5})
    rows = {line.split()[0]: line.split()[1:] for line in repr(result).splitlines()}
    assert rows["Vasicek"] == ["fitted", "to", "481", "values"]
    assert rows["b"] == ["5", "fixed"]
    expected = [result.model.a, result.stderr.a]
    np.testing.assert_allclose([*map(float, rows["a"])], expected, 5e-3)
    assert f"AIC {result.aic:.2f}" in repr(result)
    assert isinstance(result, jp.Fit)
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.residuals, result.residuals)


@pytest.mark.slow
def test_ckls_as_an_sde_with_a_parameter_held():
    expected = jp.fit(VALUES, DT, model=jp.CKLS, fixed={"b": 4})
    result = jp.fit(VALUES, DT, model=written_ckls(1, 1, 1, 1), fixed={"b": 4})
    assert result.parameters == pytest.approx(expected.parameters, rel=1e-4)
    assert result.stderr == pytest.approx(expected.stderr._asdict(), rel=1e-3)
    assert result.aic == pytest.approx(expected.aic, abs=1e-3)


class Louder(jp.CIR):
    def diffusion(self, t, y, args=None):
        return 2 * super().diffusion(t, y)


@pytest.mark.slow
def test_a_subclass_is_fitted_by_its_own_equation():
    result = jp.fit(VALUES, DT, model=Louder(1, 1, 1))
    expected = estimates(fitted(jp.CIR)) * [1, 1, 0.5]
    assert type(result.model) is Louder
    np.testing.assert_allclose(estimates(result), expected, 1e-5)


@pytest.mark.slow
def test_parameters_that_the_data_cannot_tell_apart():
    def model(drift):
        return jp.SDE(drift, lambda t, y, p: p[2], np.ones(3), calculus="ito")

    with pytest.warns(CalibrationWarning, match=r"combination of args\[0\], args\[1\]"):
        result = jp.fit(VALUES, DT, model=model(lambda t, y, p: p[0] + p[1]))
    assert not result.converged
    with pytest.raises(ValueError, match=r"does not depend on args\[1\]"):
        jp.fit(VALUES, DT, model=model(lambda t, y, p: p[0]))


def with_diffusion(diffusion, args=1.0):
    return jp.SDE(lambda t, y, _: -y, diffusion, args, calculus="ito")


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model": "cir"}, TypeError, "a class such as jp.CIR"),
        ({"model": Louder}, TypeError, r"model=Louder\(...\)"),
        ({"model": jp.Heston}, ValueError, r"scalar.*shape \(2,\)"),
        ({"model": jp.JumpDiffusion}, ValueError, "JumpDiffusion has no"),
        ({"model": JUMPING}, ValueError, "JumpDiffusion has no"),
        ({"model": jp.CIR, "shift": -3}, ValueError, "fit of CIR needs positive"),
        ({"model": jp.GBM, "fixed": {"a": 1}}, ValueError, "one of 'mu', 'sigma'"),
        ({"model": written_cir(1, 1, 1), "fixed": {"c": 1}}, ValueError, "one of 'a'"),
        ({"model": written_cir(1, 1, 1), "shift": -30}, ValueError, "-2.*outside"),
        ({"model": with_diffusion(lambda t, y, s: s * t)}, ValueError, "reads t"),
        ({"model": with_diffusion(lambda t, y, s: y, None)}, ValueError, "nothing to"),
        (
            {"model": with_diffusion(lambda t, y, s: y - 4 * s)},
            ValueError,
            "sign.* 3.9",
        ),
        (
            {"model": with_diffusion(lambda t, y, s: s * jnp.abs(y - 4.2))},
            ValueError,
            "vanishes at 4.2,",
        ),
    ],
)
def test_bad_input_names_the_cause(changes, error, message):
    with pytest.raises(error, match=message):
        jp.fit(VALUES, DT, **changes)


# The command is tested here, where every family is already compiled.


def write(values):
    months = np.datetime64("1980-01") + np.arange(values.size)
    rows = (f"{x}-01,{y}%\n" for x, y in zip(months, values, strict=True))
    Path("rates.csv").write_text("date,$rate^$\n" + "".join(rows))


def test_the_command_fits_one_family(cli):
    write(VALUES)
    expected = fitted(jp.CKLS)
    report = cli.json("fit rates.csv --family CKLS")
    assert report["parameters"] == pytest.approx(expected.parameters)
    assert report["stderr"] == pytest.approx(expected.stderr._asdict())
    assert "dy = mu y dt + sigma y dW" in cli.text("fit rates.csv --family gbm")
    assert "'all'" in cli.error("fit rates.csv --family heston")


def test_the_command_ranks_the_families_and_saves_the_best(cli, monkeypatch):
    def fit(series, dt, model, shift):
        assert (series.values.tolist(), set(dt), shift) == (VALUES.tolist(), {DT}, 0)
        return fits[model]

    write(VALUES)
    fits = {x: fitted(x) for x in (jp.GBM, jp.Vasicek, jp.CIR, jp.IGBM, jp.CKLS)}
    monkeypatch.setattr(jp, "fit", fit)
    report = cli.json("fit rates.csv --family all")
    aics = {each["family"]: each["aic"] for each in report["ranking"]}
    assert [*aics.values()] == sorted(aics.values())
    assert aics["vasicek"] == pytest.approx(fitted(jp.Vasicek).aic)
    assert (report["family"], report["ranking_warnings"], len(aics)) == ("cir", [], 5)

    text = cli.text("fit rates.csv --family all --out best.json --plot residuals.svg")
    rows = [line.split() for line in text.splitlines() if line]
    shown = {row[0].lower(): float(row[2]) for row in rows if row[0].lower() in aics}
    assert [*shown] == [*aics]
    assert shown == pytest.approx(aics, abs=0.05)
    assert Path("residuals.svg").read_text().count("AIC +") == 4
    saved = jp.load_model("best.json")
    assert (type(saved.model), saved.y0, saved.historical) == (jp.CIR, Y1[-1], True)
    assert (
        json.loads(Path("best.json").read_text())["parameters"] == report["parameters"]
    )


def test_a_family_that_cannot_take_the_values_says_why(cli):
    write(VALUES - 4)
    text = cli.text("fit rates.csv --family all --plot residuals.png")
    assert text.count("is not ranked") == 4
    report = cli.json("fit rates.csv --family all")
    assert (report["family"], report["observations"]) == ("vasicek", 481)
    advice = report["not_ranked"]["cir"].split("(")[-1].strip(").")
    shifted = cli.json(f"fit rates.csv --family all {advice}")
    aics = {each["family"]: each["aic"] for each in shifted["ranking"]}
    assert len(aics) == 5
    assert aics["vasicek"] == pytest.approx(report["aic"])


def test_nothing_is_saved_if_no_family_has_a_maximum(cli):
    write(np.arange(1.0, 40) - 9)
    assert "no noise" in cli.error("fit rates.csv --family all --out best.json")
    assert not Path("best.json").exists()


def test_a_gap_within_the_numerical_error_is_doubted():
    cir, vasicek = (fitted(x) for x in (jp.CIR, jp.Vasicek))
    for share, count in ((0.4, 0), (0.6, 1), (math.nan, 1)):
        error = share * (vasicek.aic - cir.aic)
        fits = {"cir": replace(cir, log_likelihood_error=error), "vasicek": vasicek}
        assert len(ranking_as_json(fits, {})["ranking_warnings"]) == count
