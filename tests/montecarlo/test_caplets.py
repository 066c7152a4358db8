import jax
import numpy as np
import pytest
from scipy import stats

import jaxpoly as jp
from jaxpoly.rates.caplets import caplet_and_floorlet

pytestmark = [pytest.mark.slow, pytest.mark.heavy]

OPTIONS = {"key": jax.random.key(0), "sampler": "sobol"}


def test_igbm_caplet():
    """Against a Crank–Nicolson solution."""
    model, sizes = jp.IGBM(0.1, 0.04, 0.6), {"paths": 2**19, "steps": 20}
    both = caplet_and_floorlet(model, 0.06, 2, 0.5, 0.05, **OPTIONS, **sizes)
    assert both.value[0] == pytest.approx(0.0075265, abs=1e-5)


def test_shifted_ho_lee_with_its_slope():
    """dy = σ dW has lognormal bonds, so Black's formula is exact."""

    def exact(sigma):
        near, far = (np.exp(-0.03 * t + sigma**2 * t**3 / 6) for t in (2, 3))
        spread = sigma * 2**0.5
        d = np.log(near / (1.035 * far)) / spread + np.array([spread, -spread]) / 2
        caplet = stats.norm.cdf(d) @ [near, -1.035 * far]
        return np.array([caplet, caplet - near + 1.035 * far])

    def found(sigma):
        options = {"paths": 2**16, "steps": 3, "shift": 0.02} | OPTIONS
        return caplet_and_floorlet(
            jp.Vasicek(0, 0, sigma), 0.05, 2, 1, 0.035, **options
        )

    prices, slopes = jax.jvp(found, (0.01,), (1.0,))
    assert np.all(abs(prices.value - exact(0.01)) < 4 * prices.stderr)
    difference = (exact(0.01 + 1e-6) - exact(0.01 - 1e-6)) / 2e-6
    np.testing.assert_allclose(slopes.value, difference, rtol=5e-3)


def test_a_strike_that_the_rate_cannot_reach():
    model, sizes = jp.CIR(0.1, 0.04, 0.3), {"paths": 1024, "steps": 8}
    caplet, floorlet = caplet_and_floorlet(
        model, 0.01, 2, 1, 0, **OPTIONS, **sizes
    ).value
    assert floorlet == 0 < caplet
