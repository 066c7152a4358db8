import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxpoly.likelihood.densities.igbm import joint_logpdf, truncation_error


def yor_logpdf(x, log_d, t):
    """The joint density from Yor's oscillating integral for θ, in 80 digits."""
    with mpmath.workdps(80):
        t, pi = mpmath.mpf(t), mpmath.pi
        r = mpmath.exp(-log_d) / t

        def integrand(u):
            decay = mpmath.exp((pi**2 - u**2) / (2 * t) - r * mpmath.cosh(u))
            return decay * mpmath.sinh(u) * mpmath.sin(pi * u / t)

        # The trapezium rule converges geometrically: the integrand is even and entire.
        integral = mpmath.fsum(map(integrand, mpmath.arange(0, 12, t / 16))) * t / 16
        theta = r * integral / mpmath.sqrt(2 * pi**3 * t)
        return float(mpmath.log(theta / 2) - r * mpmath.cosh(x / 2))


@pytest.mark.parametrize("variance", [0.5, 2.0, 6.0])
def test_series_is_within_its_stated_remainder_of_yors_integral(variance):
    log_d = np.array([-1.5, -0.5, 0.0, 0.3, 1.0, 4.0])
    x, variances = np.linspace(-1, 2, 6), jnp.full(6, variance)
    exact = [yor_logpdf(*each, variance / 4) for each in zip(x, log_d, strict=True)]
    got = jax.jit(joint_logpdf)(x, log_d, np.zeros(6), variances)
    assert np.all(np.abs(got - np.array(exact)) < truncation_error(variances))
