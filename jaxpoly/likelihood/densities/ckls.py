"""The density of CKLS: the bridge's average, in a coordinate known in closed form."""

import math

import jax.numpy as jnp

from ..._math.special import exprel, logrel
from . import PerStep
from .bridge import LEVELS, SPREADS, TIMES, Chart, Mesh, bridge
from .exact import log_ratio

# These shape V near an end of x, where they keep a fit from a false peak.
_GIVE = 0.2  # how far above a floor the smooth maximum begins to act
_HOLD = 0.1  # the least share of the way from the end of x to the line
_WELL = 0.4  # how far V may sink below what mean reversion explains


def ckls(
    a: PerStep,
    ab: PerStep,
    sigma: PerStep,
    gamma: PerStep,
    y0: PerStep,
    y1: PerStep,
    dt: PerStep,
) -> tuple[PerStep, PerStep]:
    """With p = 1 − γ, x is (y/y₀)ᵖ / (p κ), where κ = σ √h / y₀ᵖ."""
    possible = (y0 > 0) & (y1 > 0)
    y0, y1 = (jnp.where(possible, y, 1) for y in (y0, y1))
    p, rise, log_y0 = 1 - gamma, log_ratio(y1, y0), jnp.log(y0)
    log_kappa = jnp.log(sigma) + jnp.log(dt) / 2 - p * log_y0
    kappa, inflow, decay = jnp.exp(log_kappa), ab * dt / y0, a * dt

    def power_integral(power: PerStep) -> PerStep:
        """∫ r^(power − 1) dr from 1 to y₁/y₀."""
        return rise * exprel(power * rise)

    span = power_integral(p)
    work = inflow * power_integral(2 * p - 1) - decay * power_integral(2 * p)

    times, spreads, levels = (
        jnp.asarray(x, y0.dtype)
        for x in (TIMES[:, None], SPREADS[:, None], LEVELS[:, None, None])
    )
    # κx along the line, then κx out from it with κ as on the line; y in units of y₀.
    along = times * span[None]
    on_line = kappa[None] / (1 + p[None] * along)
    q = p[None, None]
    across = _short_of_the_end(levels * (spreads * on_line)[None], q)
    log_y = (along * logrel(p[None] * along))[None] + across * logrel(q * across)
    k = on_line[None] / (1 + q * across)  # κ at y, which is d(log y)/dx
    push = inflow[None, None] * jnp.exp(-log_y)
    drift = push - decay[None, None]
    mu = drift / k - (1 - q) * k / 2
    potential = (mu**2 + q * drift - push + (1 - q) * q * k**2 / 2) / 2

    # x ends where y is 0 or infinite, and the bridge gets there with a chance of
    # exp(−2 x₀ x₁), measured from that end. The mesh counts such paths as if they
    # lived, which would draw a fit towards the end. So V gets a floor, and the average
    # a factor that falls as √(2π x₀ x₁), as the slowest Bessel bridge's does.
    clearance = jnp.exp(p * rise) / ((p * kappa) ** 2 + 1e-8)  # x₀ x₁
    potential = _floored(potential, -(decay * (1 + gamma) + _WELL)[None, None])
    survival = jnp.log(-jnp.expm1(-math.tau * clearance)) / 2
    logpdf, error = bridge(
        Chart(
            distance=span / kappa,
            work=work / kappa**2,
            log_start=log_kappa + log_y0,
            log_end=log_kappa + log_y0 + gamma * rise,
            potential=potential,
            error=2 * jnp.exp(-2 * clearance),
        )
    )
    logpdf += survival
    return jnp.where(possible, logpdf, -jnp.inf), jnp.where(possible, error, 0)


def _short_of_the_end(across: Mesh, p: Mesh) -> Mesh:
    """x ends at 1 + p · across = 0. Points near or past that are smoothly held back."""
    room = 1 + p * across
    near = room < _HOLD + _GIVE
    return jnp.where(near, (_floored(room, _HOLD) - 1) / jnp.where(near, p, 1), across)


def _floored(x: Mesh, floor: Mesh | float) -> Mesh:
    """The greater of the two, with two continuous derivatives for Newton's method."""
    start = floor + _GIVE
    return jnp.where(x < start, start + _GIVE * jnp.tanh((x - start) / _GIVE), x)
