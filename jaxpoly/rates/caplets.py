"""Caplets and floorlets, with the model as the short rate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..engine.inputs import working_dtype
from ..models.base import AbstractModel
from ..montecarlo.estimates import Estimate, derived
from ..montecarlo.expectation import expectation
from ..trackers.integrals import Integral
from .bonds import bond_prices
from .shifts import ShiftLike, integrated

_PATHS, _STEPS, _HALVINGS = 2048, 32, 28  # to find the exercise boundary
_RATE, _REACH = 0.01, 10  # it is sought at _RATE · sinh(x), for |x| up to _REACH


def caplet_and_floorlet(
    model: AbstractModel,
    y0: ArrayLike,
    expiry: ArrayLike,
    tenor: ArrayLike,
    strike: ArrayLike,
    *,
    key: PRNGKeyArray,
    shift: ShiftLike = 0.0,
    hold_curve: bool = False,
    **options: Any,
) -> Estimate:
    """The two prices, for a notional of 1 and a model that does not depend on time.

    The caplet pays tenor · (L − strike)⁺ at expiry + tenor, where L is the simple rate
    for that period, set at expiry. It is the choice to receive 1 at expiry and repay
    1 + strike · tenor at the end, which is taken if y is then above some boundary. So
    no path needs a bond price of its own. At the boundary the choice is worth nothing,
    so an error in it counts only squared, and the jump adds nothing to a gradient.

    With `hold_curve`, derivatives are taken with the shift moving so as to keep every
    bond's price. The other arguments are those of `bond_prices`.
    """
    dtype = working_dtype(options.get("dtype"), model, y0)
    times = jnp.asarray([expiry, expiry + tenor], dtype)
    flows = jnp.asarray([1, -1 - strike * tenor], dtype)
    flows *= jnp.exp(integrated(shift, times))
    boundary_key, key = jax.random.split(key)
    problem = lax.stop_gradient((model, times[1] - times[0], -flows[1] / flows[0]))
    steps = max(options.get("steps") or 0, _STEPS)
    boundary = _boundary(*problem, boundary_key, steps)

    def payoff(ys: Array, integrals: Array) -> Array:
        is_taken, discounts = ys[0] > boundary, jnp.exp(-integrals)
        legs = jnp.stack([jnp.where(x, discounts, 0) for x in (is_taken, ~is_taken)])
        return legs if hold_curve else both(legs)

    def both(legs: Array) -> Array:
        """From the two dates' discounts, where the loan is taken and where not."""
        if hold_curve:  # a factor of 1, which cancels each bond's derivative
            bonds = legs.sum(axis=0, keepdims=True)
            legs *= lax.stop_gradient(bonds) / bonds
        return (legs * jnp.stack([flows, -flows])).sum(axis=1)

    options |= {"key": key, "save_at": times, "track": Integral(), "smoothing": 0}
    found = expectation(payoff, model, y0, times[1], **options)
    return derived(both, found) if hold_curve else found


@functools.partial(jax.jit, static_argnums=4)
def _boundary(
    model: AbstractModel, tenor: Array, owed: Array, key: PRNGKeyArray, steps: int
) -> Array:
    """The y at which a bond that pays `owed` is worth 1, by bisection."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, radius = bracket
        y = _RATE * jnp.sinh(middle)
        bond = bond_prices(model, y, tenor, key=key, paths=_PATHS, steps=steps).value
        # Far from zero, or below it, a start may be outside the model's domain.
        low = jnp.where(jnp.isnan(bond), y <= 0, owed * bond > 1)
        return middle + jnp.where(low, radius, -radius) / 2, radius / 2

    whole = jnp.zeros_like(tenor), jnp.full_like(tenor, _REACH)
    return _RATE * jnp.sinh(lax.fori_loop(0, _HALVINGS, halve, whole)[0])
