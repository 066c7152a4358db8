import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp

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
    assert 1 < found.model.sigma < 1.3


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
