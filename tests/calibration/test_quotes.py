import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.special import ndtr, ndtri

import jaxpoly as jp
from tests.models.references import TREASURY, cir_bond, g2_bond, vasicek_bond

pytestmark = pytest.mark.filterwarnings("ignore::jaxpoly.CalibrationWarning")

KEY = jax.random.key(0)
MATURITIES = [0.5, 1, 2, 5, 10, 30]
# Of the paper's model, from a spectral solution of the backward Kolmogorov equation.
PRICES = [0.97071032, 0.94287772, 0.89172768, 0.77254918, 0.64767832, 0.37621386]


@pytest.mark.heavy
@pytest.mark.slow
def test_six_bonds_from_a_distant_start():
    found = jp.fit_curve(
        MATURITIES,
        PRICES,
        kind="price",
        key=KEY,
        model=jp.IGBM(1.0, 0.15, 0.2),
        y0=0.01,
    )
    assert found.converged
    assert not found.poor_fit
    assert abs(found.residuals).max() < 0.5e-4
    assert found.y0 == pytest.approx(0.06, abs=1e-4)


@pytest.mark.heavy
@pytest.mark.slow
def test_calls_and_puts():
    truth = jp.IGBM(0.7, 0.04, 0.4)
    expiries, strikes = np.repeat([0.5, 1, 3], 3), np.tile([0.035, 0.05, 0.065], 3)
    sign = np.where(strikes > 0.04, 1.0, -1.0)
    prices = jp.expectation(
        lambda ys: jnp.maximum(sign * (ys - strikes), 0),
        truth,
        0.06,
        3,
        key=jax.random.key(1),
        paths=2**17,
        steps=24,
        save_at=expiries,
        sampler="sobol",
    ).value
    found = jp.fit_options(
        expiries,
        strikes,
        prices,
        is_call=sign > 0,
        key=KEY,
        model=jp.IGBM(0.2, 0.08, 0.8),
        y0=0.04,
        paths=8192,
        steps=12,
    )
    assert not found.poor_fit
    np.testing.assert_allclose(
        [*jax.tree.leaves(found.model), found.y0], [0.7, 0.04, 0.4, 0.06], rtol=0.02
    )


@pytest.mark.slow
def test_sigma_is_held_to_what_the_steps_can_price():
    """These calls need a sigma near 2, and one step of a year allows 1."""
    with pytest.warns(UserWarning, match="poor fit|raise steps"):
        found = jp.fit_options(
            1,
            [0.5, 1, 2, 4, 8],
            [0.78, 0.68, 0.57, 0.45, 0.33],
            key=KEY,
            model=jp.IGBM(0.1, 1, 0.5),
            y0=1,
            paths=256,
            steps=1,
        )
    assert "raise steps" in " ".join(found.warnings)
    assert 0.99 < found.model.sigma < 1.3


YEARS = np.array([0.25, 1, 2, 5, 10])
SMALL = {"key": KEY, "paths": 2048, "steps": 6}
SHAPES = {
    "humped": [0.03, 0.045, 0.05, 0.042, 0.035],
    "negative": [-0.007, -0.008, -0.006, -0.002, 0.003],
    "zigzag": [0.03, 0.05, 0.03, 0.05, 0.03],
    "zero": [0.0] * 5,
}


def vasicek_fit(year=1.0, dtype="float64"):
    """Of zero yields, with time in years times `year`."""
    prices = vasicek_bond(0.4, 0.05, 0.08, 0.02, YEARS)
    start = np.array([0.3 / year, 0.06 / year, 0.07 / year**1.5], dtype)
    return jp.fit_curve(
        YEARS * year,
        prices,
        kind="price",
        model=jp.Vasicek(*start),
        tolerance=1e-4 / year,
        **SMALL,
    )


def test_a_second_fit_compiles_nothing_and_time_has_no_unit(caplog):
    first = vasicek_fit()
    assert first.converged
    assert not first.poor_fit
    np.testing.assert_allclose(jax.tree.leaves(first.model), [0.4, 0.05, 0.08], 0.1)
    assert f"y0={first.y0!r}" in repr(first)
    assert f"a={first.model.a:.6g}" in repr(first)
    for year in (0.1, 365, 3e7):
        with jax.log_compiles():
            found = vasicek_fit(year=year)
        scaled = np.array(jax.tree.leaves(found.model)) * year ** np.array([1, 1, 1.5])
        np.testing.assert_allclose(scaled, jax.tree.leaves(first.model), 1e-6)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_time_has_no_unit_in_float32():
    for year in (1, 365, 3e7):
        found = vasicek_fit(year=year, dtype="float32")
        assert found.model.a.dtype == "float32"
        assert found.model.a * year == pytest.approx(0.4, rel=0.1)
        assert found.converged
        assert not found.poor_fit


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_options_have_no_unit(dtype):
    expiries, strikes = np.repeat([0.5, 2], 3), np.tile([0.8, 1, 1.3], 2)
    width = 0.25 * np.sqrt(expiries)
    d = (0.05 * expiries - np.log(strikes)) / width + width / 2
    calls = np.exp(0.05 * expiries) * ndtr(d) - strikes * ndtr(d - width)
    for unit, year in [(1, 1), (1e-6, 365), (1e9, 1e-3)]:
        found = jp.fit_options(
            expiries * year,
            strikes * unit,
            calls * unit,
            key=KEY,
            model=jp.GBM(*np.array([0.01 / year, 0.5 / year**0.5], dtype)),
            y0=0.7 * unit,
            paths=4096,
            steps=1,
        )
        fitted = found.model.mu * year, found.model.sigma * year**0.5, found.y0 / unit
        np.testing.assert_allclose(fitted, [0.05, 0.25, 1], rtol=0.02)


@pytest.mark.parametrize("fit", ["curve", "exact", "options"])
def test_the_repricing_is_fresh_and_finer(monkeypatch, fit):
    """A user's model is compiled at every fit, so this sees each simulation."""
    calls = []

    def prices(model, y0, *_times, key, paths, steps, **_):
        def note(data):
            calls.append((tuple(data.tolist()), paths, steps))

        jax.debug.callback(note, jax.random.key_data(key))
        value = jnp.exp(-(y0 + model.args) * YEARS)
        return jp.Estimate(value, 0 * value, jnp.stack([value, value]), 0 * value)

    monkeypatch.setattr("jaxpoly.calibration.curve.bond_prices", prices)
    monkeypatch.setattr(
        "jaxpoly.calibration.options.expectation", lambda _, *x, **y: prices(*x, **y)
    )
    model = jp.SDE(lambda t, y, c: c, lambda t, y, c: 0.01, 0.01, calculus="ito")
    exact, settings = fit == "exact", {"model": model, "y0": 0.02, **SMALL}
    if fit == "options":
        jp.fit_options(YEARS, 0.03, np.exp(-0.04 * YEARS), **settings)
    else:
        jp.fit_curve(YEARS, [0.04] * 5, kind="zero", exact=exact, **settings)
    jax.effects_barrier()
    earlier, *_, fresh = dict.fromkeys(calls)
    assert earlier[1:] == ((16384, 24) if exact else (2048, 6))
    assert fresh[1:] == (16384, 24)
    assert fresh[0] != earlier[0]


@pytest.mark.parametrize("shape", SHAPES)
def test_an_exact_fit_of_any_shape_against_the_closed_form(shape):
    with pytest.warns(jp.CalibrationWarning, match="sigma is only assumed"):
        found = jp.fit_curve(
            YEARS, SHAPES[shape], kind="zero", model=jp.Vasicek, exact=True, **SMALL
        )
    assert abs(found.residuals).max() < 2e-5
    bonds = vasicek_bond(*map(float, jax.tree.leaves(found.model)), found.y0, YEARS)
    yields = -(np.log(bonds) + found.shift.integral(YEARS)) / YEARS
    np.testing.assert_allclose(yields, SHAPES[shape], atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_a_model_that_is_given_is_kept_and_par_bonds_are_worth_one(shape):
    model, yields = jp.CIR(0.3, 0.03, 0.05), np.array(SHAPES[shape])
    with warnings.catch_warnings(action="error"):
        found = jp.fit_curve(
            YEARS, yields, kind="par", model=model, exact=True, **SMALL
        )
    assert found.model is model
    for end, coupon in zip(YEARS, yields, strict=True):
        dates = np.arange(end, 0, -0.5)
        bonds = cir_bond(0.3, 0.03, 0.05, found.y0, dates)
        bonds = bonds * np.exp(found.shift.integral(dates))
        worth = bonds[0] + coupon * np.minimum(dates, 0.5) @ bonds
        assert worth == pytest.approx(1, abs=3e-5 * end)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_treasury_curve_exactly():
    with pytest.warns(jp.CalibrationWarning, match="sigma is only assumed"):
        found = jp.fit_curve(*TREASURY, kind="par", key=KEY, exact=True)
    assert abs(found.residuals).max() < 0.2e-4
    settings = {"key": jax.random.key(5), "paths": 2**16, "steps": 384}
    fresh = jp.yield_curve(
        found.model, found.y0, TREASURY[0], shift=found.shift, **settings
    )
    np.testing.assert_allclose(fresh.par.value, TREASURY[1], atol=0.2e-4, rtol=0)


def test_hull_white_risk_to_the_treasury_curve():
    """Against QuantLib 1.44's Jamshidian engine, as in `benchmarks/calibration.py`."""
    model, dates = jp.Vasicek(0.1, 0.04, 0.01), np.arange(5, 25.1, 0.5)
    options = {"kind": "par", "model": model, "y0": 0.04, "exact": True, **SMALL}
    flows = np.append(1, -0.0225 - (dates[1:] == 25))
    # Under the 5-year forward measure, y is normal with a lower mean.
    mean = 0.04 - (0.01 / 0.1 * np.expm1(-0.5)) ** 2 / 2
    ys = mean + model.variance(0.04, 5) ** 0.5 * ndtri((np.arange(4000) + 0.5) / 4000)
    bonds = vasicek_bond(0.1, 0.04, 0.01, np.array(ys)[:, None], dates - 5)
    bonds *= vasicek_bond(0.1, 0.04, 0.01, 0.04, 5)

    def swaption(yields):
        shift = jp.fit_curve(TREASURY[0], yields, **options).shift
        return jnp.maximum(bonds @ (flows * jnp.exp(shift.integral(dates))), 0).mean()

    expected = [0, 0, 0, 0, 0.000196, 0.000601, 0.001639, 0.003816, -2.252467]
    expected += [0.026613, 0.056607, 2.797192, 4.070157]
    risk = jax.jit(jax.grad(swaption))(TREASURY[1])
    np.testing.assert_allclose(risk, expected, rtol=0.01, atol=1e-9)


NOISY = -np.log(vasicek_bond(0.4, 0.05, 0.08, 0.02, YEARS)) / YEARS
NOISY += 1e-4 * np.array([1, -2, 2, -1, 0.5])


def noisy_fit(yields):
    model = jp.Vasicek(0.3, 0.06, 0.07)
    return jp.fit_curve(YEARS, yields, kind="zero", model=model, **SMALL)


def summary(fit):
    return jnp.stack([*jax.tree.leaves(fit.model), fit.y0, fit.fitted[1]])


@pytest.mark.slow
def test_a_curves_errors_and_risk_against_a_fit_to_the_closed_form():
    def exact_fit(yields):
        def curve(_, *x):
            return -np.log(vasicek_bond(*x, YEARS)) / YEARS

        tight = {"xtol": 1e-14, "ftol": 1e-14}
        x, cov = optimize.curve_fit(
            curve, YEARS, yields, [0.4, 0.05, 0.08, 0.02], **tight
        )
        return np.append(x, curve(None, *x)[1]), np.sqrt(np.diag(cov))

    stderr = jax.tree.leaves(noisy_fit(NOISY).parameter_stderr)
    np.testing.assert_allclose(stderr, exact_fit(NOISY)[1], rtol=0.1)
    change = np.array([1, 0, -1, 2, 1.0])
    _, slopes = jax.jvp(lambda x: summary(noisy_fit(x)), (NOISY,), (change,))
    up, down = (exact_fit(NOISY + side * 1e-6 * change)[0] for side in (1, -1))
    np.testing.assert_allclose(slopes, (up - down) / 2e-6, rtol=0.1)
    up, down = (summary(noisy_fit(NOISY + side * 1e-6 * change)) for side in (1, -1))
    np.testing.assert_allclose(slopes[:4], (up - down)[:4] / 2e-6, rtol=0.01)


@pytest.mark.slow
def test_curves_under_jit_and_vmap():
    both = jax.jit(jax.vmap(noisy_fit))(np.stack([NOISY, NOISY + 0.01]))
    assert both.converged.tolist() == [True, True]
    second = jax.tree.map(lambda x: x[1], both)
    np.testing.assert_allclose(summary(second), summary(noisy_fit(NOISY + 0.01)), 1e-3)


@pytest.mark.slow
@pytest.mark.heavy
def test_risk_through_options_has_the_kinks_term():
    """With residuals left, the Hessian needs the second derivative of a call."""
    expiries, strikes = np.repeat([0.5, 2], 3), np.tile([0.8, 1, 1.3], 2)

    def calls(_, mu, sigma, y0):
        width = sigma * np.sqrt(expiries)
        d = (mu * expiries + np.log(y0 / strikes)) / width + width / 2
        return y0 * np.exp(mu * expiries) * ndtr(d) - strikes * ndtr(d - width)

    def fitted(prices):
        sizes = {"key": KEY, "paths": 2**18, "steps": 1}
        fit = jp.fit_options(
            expiries, strikes, prices, model=jp.GBM(0.01, 0.5), y0=0.7, **sizes
        )
        return jnp.stack([fit.model.mu, fit.model.sigma, fit.y0])

    def exact_fit(prices):
        return optimize.curve_fit(calls, expiries, prices, [0, 0.2, 1], ftol=1e-14)[0]

    prices = calls(None, 0.05, 0.25, 1) + 0.02 * np.array([1, -1, 1, 1, -1, 1])
    change = np.array([1, 2, 0, -1, 3, 1.0])
    expected = (
        exact_fit(prices + 1e-4 * change) - exact_fit(prices - 1e-4 * change)
    ) / 2e-4
    np.testing.assert_allclose(jax.jvp(fitted, (prices,), (change,))[1], expected, 0.01)


@pytest.mark.slow
def test_two_factors_fit_a_curve_exactly():
    speeds, vols, y0 = np.array([0.5, 0.05]), np.array([0.012, 0.008]), np.zeros(2)

    def shift(scale):
        model = jp.SDE(
            lambda t, y, _: -speeds * y,
            lambda t, y, _: scale * jnp.diag(vols),
            calculus="ito",
            correlation=[[1, -0.7], [-0.7, 1]],
        )
        options = {"y0": y0, "rate": lambda t, y: y.sum(), "exact": True, **SMALL}
        fit = jp.fit_curve(YEARS, SHAPES["humped"], kind="zero", model=model, **options)
        return fit.shift.integral(YEARS)

    integrals, slopes = jax.jvp(shift, (1.0,), (1.0,))
    convexity = np.log(g2_bond(speeds, vols, -0.7, y0, YEARS))
    np.testing.assert_allclose(
        -(integrals + convexity) / YEARS, SHAPES["humped"], atol=5e-6
    )
    np.testing.assert_allclose(slopes, -2 * convexity, atol=1e-4)


@pytest.mark.slow
def test_too_few_quotes_are_warned_of():
    with pytest.warns(jp.CalibrationWarning) as caught:
        found = jp.fit_curve(
            [1, 5], [0.03, 0.04], kind="zero", model=jp.Vasicek, **SMALL
        )
    assert "2 quotes cannot determine 4 parameters" in str([x.message for x in caught])
    assert found.parameter_stderr is None


def test_par_yields_that_no_positive_prices_give():
    model = jp.Vasicek(0.1, 0.04, 0.01)
    with pytest.raises(ValueError, match="the yield at 30 years"):
        jp.fit_curve(
            [20, 30], [0.01, 0.2], kind="par", model=model, exact=True, key=KEY
        )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"model": jp.Heston(1, 0.04, 0.3, 0)}, TypeError, "one state and one noise"),
        ({"rate": lambda t, y: y}, TypeError, "rate needs a model"),
        ({"y0": [0.01, 0.02]}, ValueError, "say what the rate is"),
        ({"model": jp.GBM}, TypeError, "starting parameters"),
        ({"model": jp.JumpDiffusion}, TypeError, "starting parameters"),
        ({"model": jp.CIR, "y0": -0.01}, ValueError, "y0 must be"),
        ({"exact": True}, ValueError, "maturity 2 has different quotes"),
    ],
)
def test_bad_models(options, error, message):
    with pytest.raises(error, match=message):
        jp.fit_curve([1, 2, 2], [0.03, 0.04, 0.05], kind="zero", key=KEY, **options)


@pytest.mark.parametrize(
    ("quotes", "kind", "message"),
    [
        ([4.2, 4.3], "par", "give yields in decimals"),
        ([97, 94], "price", "per unit of face value"),
        ([-0.004, 0.01], "zero", "a shift of 2% would serve"),
        ([0.04], "zero", "lists of one length"),
        ([0.04, np.nan], "zero", "quotes must be finite"),
        ([0.04, 0.04], "forward", "kind must be one of"),
    ],
)
def test_bad_input(quotes, kind, message):
    with pytest.raises(ValueError, match=message):
        jp.fit_curve([1, 2], quotes, kind=kind, key=KEY)
