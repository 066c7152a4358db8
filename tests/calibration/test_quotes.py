import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxpoly as jp
from jaxpoly.calibration.pricers import Curve, Options
from tests.models.references import TREASURY, cir_bond, vasicek_bond

KEY = jax.random.key(0)
MATURITIES = [0.5, 1, 2, 5, 10, 30]
# Of the paper's model, from a spectral solution of the backward Kolmogorov equation.
PRICES = [0.97071032, 0.94287772, 0.89172768, 0.77254918, 0.64767832, 0.37621386]


@pytest.mark.heavy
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
    assert not first.warnings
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
        assert not found.warnings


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

    def prices(self, model, y0, *, key, paths, steps, **_):
        def note(data):
            calls.append((tuple(data.tolist()), paths, steps))

        jax.debug.callback(note, jax.random.key_data(key))
        value = jnp.exp(-(y0 + model.args) * YEARS)
        return jp.Estimate(value, 0 * value, jnp.stack([value, value]), 0 * value)

    monkeypatch.setattr(Options if fit == "options" else Curve, "prices", prices)
    model = jp.SDE(lambda t, y, c: c, lambda t, y, c: 0.01, 0.01, calculus="ito")
    exact, settings = fit == "exact", {"model": model, "y0": 0.02, **SMALL}
    if fit == "options":
        jp.fit_options(YEARS, 0.03, np.exp(-0.04 * YEARS), **settings)
    else:
        jp.fit_curve(YEARS, [0.04] * 5, kind="zero", exact=exact, **settings)
    jax.effects_barrier()
    earlier, fresh = dict.fromkeys(calls)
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


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"model": jp.Heston(1, 0.04, 0.3, 0)}, TypeError, "one state and one noise"),
        ({"model": jp.GBM}, TypeError, "starting parameters"),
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
