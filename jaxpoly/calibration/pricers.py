"""Market quotes as a model gives them. Each pricer is safe to pass to `jit`."""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..montecarlo.estimates import Estimate
from ..montecarlo.expectation import expectation
from ..rates.bonds import bond_prices, coupon_schedule


class AbstractPricer(eqx.Module):
    @abc.abstractmethod
    def prices(self, model: Any, y0: Array, **options: Any) -> Estimate:
        """What is simulated. The options are `expectation`'s."""

    @abc.abstractmethod
    def quotes(self, prices: Array, model: Any, y0: Array) -> Array:
        """Those prices as the market quotes them."""


class Curve(AbstractPricer):
    """Zero yields, or par yields if there are `accruals`.

    Attributes:
        dates: Every time at which a bond pays, in order.
        final: For each quote, the index of its maturity among them.
        accruals: For each quote and date, the years of coupon that are paid.
        shifted: The integral of the shift up to each date.
    """

    dates: Float[np.ndarray, " dates"]
    final: Int[np.ndarray, " quotes"]
    accruals: Float[np.ndarray, "quotes dates"] | None
    shifted: Float[np.ndarray, " dates"]

    @classmethod
    def of(cls, maturities: np.ndarray, par: bool, shift: float) -> Self:
        if par:
            dates, final, accruals = coupon_schedule(maturities, 2)
        else:
            (dates, final), accruals = np.unique(maturities, return_inverse=True), None
        return cls(dates, final, accruals, shift * dates)

    def prices(self, model: Any, y0: Array, **options: Any) -> Estimate:
        return bond_prices(model, y0, self.dates, **options)

    def quotes(self, prices: Array, model: Any, y0: Array) -> Array:
        dates, shifted = (
            jnp.asarray(x, prices.dtype) for x in (self.dates, self.shifted)
        )
        if self.accruals is None:
            return (-(jnp.log(prices) + shifted) / dates)[self.final]
        prices, accruals = prices * jnp.exp(shifted), self.accruals.astype(prices.dtype)
        return (1 - prices[self.final]) / jnp.dot(accruals, prices, precision="highest")


class Options(AbstractPricer):
    """Undiscounted European options on y.

    Attributes:
        times: The distinct expiries, in order.
        rows: For each option, the index of its expiry among them.
        is_call: 1 for a call and 0 for a put.
        by_parity: Whether a call is a put plus the exact mean. That is better, since
            a put's payoff has no heavy tail.
    """

    times: Float[np.ndarray, " times"]
    rows: Int[np.ndarray, " quotes"]
    strikes: Float[np.ndarray, " quotes"]
    is_call: Float[np.ndarray, " quotes"]
    by_parity: bool = eqx.field(static=True)

    def prices(self, model: Any, y0: Array, **options: Any) -> Estimate:
        def payoff(ys: Array) -> Array:
            gains = ys[self.rows] - self.strikes.astype(ys.dtype)
            puts = jnp.maximum(-gains, 0)
            return (
                puts if self.by_parity else puts + gains * self.is_call.astype(ys.dtype)
            )

        options = {"save_at": self.times, "sampler": "sobol"} | options
        return expectation(payoff, model, y0, self.times[-1], **options)

    def quotes(self, prices: Array, model: Any, y0: Array) -> Array:
        if not self.by_parity:
            return prices
        times, strikes, is_call = (
            x.astype(prices.dtype) for x in (self.times, self.strikes, self.is_call)
        )
        return prices + (model.mean(y0, times[self.rows]) - strikes) * is_call
