"""Fitting a short-rate model to a yield curve."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import _checks, _trees
from .._compiler import Reused
from ..models.base import AbstractModel
from ..models.igbm import IGBM
from ..montecarlo.estimates import Estimate, derived
from ..rates.bonds import (
    bond_prices,
    check_rate,
    coupon_schedule,
    par_yields,
    steps_needed,
)
from ..rates.shifts import Shift, bootstrap
from . import quotes as fits
from .calibrate import Calibration
from .quotes import MORE_STEPS, Market, QuoteFit
from .search import array_module, detached

_MOST_STEPS = 4000  # that a stiff model gets unasked
_ASSUMED = (
    "An exact fit says nothing of the volatility, so sigma is only assumed: before "
    "pricing options, give a model with a sigma of your own."
)


def fit_curve(
    maturities: Any,
    quotes: Any,
    *,
    kind: str,
    key: PRNGKeyArray,
    model: AbstractModel | type[AbstractModel] | None = None,
    y0: Any = None,
    rate: Callable[[Any, Any], Any] | None = None,
    shift: float = 0.0,
    exact: bool = False,
    tolerance: float = 5e-4,
    paths: int = 16384,
    steps: int = 24,
) -> QuoteFit:
    """Fit a short-rate model and y0 to a yield curve, by least squares in yield.

    A curve pins down y0 and the drift far better than sigma: very different values
    of sigma can reprice it almost equally well.

    Args:
        maturities: In years.
        quotes: One for each maturity. Yields are in decimals.
        kind: "price" for zero-coupon bonds of face value 1, "zero" for continuously
            compounded yields, or "par" for par yields with two coupons a year.
        key: Scrambles the Sobol points.
        model: `IGBM`, the default, `Vasicek`, `CIR` or `CKLS`, to start the search from
            the curve's ends; or any model, to start from that.
        y0: Where its search starts; by default, at the shortest yield.
        rate: The short rate as `rate(t, y)`, for a state that is not the rate itself,
            as in `bond_prices`. It needs a `model` and a `y0`.
        shift: The short rate is y − shift, which lets it go negative.
        exact: Find a shift that depends on time, and so reprice every quote. Any
            parameters then fit, so a model that you give keeps its own, and y0. Of a
            class, a, b and y0 are fitted, and sigma is assumed, with a warning.
        tolerance: The root mean square residual beyond which the fit is poor.
        paths: The number of paths in the search.
        steps: The number of steps to the longest maturity in the search.
    """
    _checks.choice("kind", kind, ("price", "zero", "par"))
    _checks.positive("maturities", maturities)
    check = _checks.positive if kind == "price" else _checks.finite
    check("quotes", detached(quotes))
    _checks.finite("shift", shift)
    fits.check_search(tolerance, key, paths, steps)
    maturities, yields = fits.columns(maturities=maturities, quotes=quotes)
    xp = array_module(yields, shift)
    if kind == "price":
        yields = -xp.log(yields) / maturities
    known = _checks.concrete(detached(yields))
    if known is not None and abs(known).max() > 1:
        raise ValueError(
            f"quotes imply a yield of {abs(known).max():.0%}: give yields in "
            "decimals, and prices per unit of face value"
        )
    if exact and known is not None:
        for end in maturities:
            if np.ptp(np.compress(maturities == end, known)):
                raise ValueError(
                    f"The maturity {end:g} has different quotes, and an exact fit can "
                    "reprice only one"
                )
    model = IGBM if model is None else model
    is_class = isinstance(model, type)
    start = _start(model, maturities, 1.0, 1.0) if is_class else model
    if not isinstance(start, AbstractModel) or (start.noise_shape and rate is None):
        raise TypeError(
            "model must have one state and one noise, as jaxpoly.IGBM, Vasicek, CIR "
            f"and CKLS do, unless rate(t, y) gives its short rate; got {model!r}"
        )
    if rate is not None and (is_class or y0 is None):
        raise TypeError("rate needs a model with its parameters, and its start as y0")
    if rate is None and fits.stays_positive(start, 0.0):
        shift = _workable_shift(yields, shift, exact)
    short, long = yields[np.array([maturities.argmin(), maturities.argmax()])] + shift
    level = abs(yields + shift).mean()
    level = xp.where(level > 0, level, tolerance)
    if is_class:
        start = _start(model, maturities, long, level)
    check_rate(rate, y0 := short if y0 is None else y0)
    if rate is None:
        start.check(array_module(y0).asarray(y0))

    if kind == "par":
        dates, final, accruals = coupon_schedule(maturities, 2)
    else:
        (dates, final), accruals = np.unique(maturities, return_inverse=True), None
    rate = None if rate is None else _trees.as_pytree(rate)
    curve, h = Curve(dates, final, accruals, shift * dates, rate), dates[-1] / steps
    # A shift must hold on any grid, so then the drift may not be stiff. Otherwise the
    # noise may not be, on a grid that has every coupon date.
    weights = [0, h / 2] if exact else [min(h, 0.5) if kind == "par" else h, 0]
    unit = array_module(tolerance).asarray(tolerance)
    market = Market(curve, yields, unit, level, np.array(weights), paths, steps)
    search_key, fresh_key, shift_key = jax.random.split(key, 3)
    found, sentences = Calibration((start, y0), np.zeros(0), True), []
    if not exact:
        found, sentences = fits.fit(market, start, y0, search_key)
        sentences += fits.doubts(market, found, dates[-1])
        shift = shift if _checks.is_traced(shift) else float(shift)
    elif is_class:  # any parameters will fit, so they have no error bars
        fit, _ = fits.fit(market, start, y0, search_key, held=("sigma", "gamma"))
        found, sentences = Calibration(fit.model, fit.losses, fit.converged), [_ASSUMED]
    market, shifted = (
        _shifted(market, curve, found.model, shift_key) if exact else (market, shift)
    )
    if rate is None and not _checks.is_traced(plain := detached(found.model)):
        sentences += plain[0].bond_cautions(plain[1])
    return fits.result(market, found, sentences, shifted, fresh_key)


class Curve(eqx.Module):
    """Zero yields, or par yields if there are `accruals`.

    Attributes:
        dates: Every time at which a bond pays, in order.
        final: For each quote, the index of its maturity among them.
        accruals: For each quote and date, the years of coupon that are paid.
        shifted: The integral of the shift up to each date.
        rate: As in `bond_prices`.
    """

    dates: Float[np.ndarray, " dates"]
    final: Int[np.ndarray, " quotes"]
    accruals: Float[np.ndarray, "quotes dates"] | None
    shifted: Float[np.ndarray, " dates"]
    rate: Callable | None

    def __call__(self, model: Any, y0: Any, **sizes: Any) -> tuple[Estimate, Estimate]:
        prices = bond_prices(model, y0, self.dates, rate=self.rate, **sizes)
        return prices, derived(_trees.cast(self, prices.value.dtype).yields, prices)

    def yields(self, prices: Array) -> Array:
        if self.accruals is None:
            return (-(jnp.log(prices) + self.shifted) / self.dates)[self.final]
        return par_yields(prices * jnp.exp(self.shifted), self.final, self.accruals)


def _shifted(
    market: Market, curve: Curve, start: tuple, key: PRNGKeyArray
) -> tuple[Market, Shift]:
    """The shift that makes a fit exact, and the market that is priced with it."""
    (model, y0), dates = start, curve.dates
    ends, rows = np.unique(curve.final, return_index=True)
    if not _checks.is_traced(detached(model)):
        needed = min(steps_needed(detached(model), dates[-1]), _MOST_STEPS)
        while MORE_STEPS * market.steps < 1.5 * needed:  # few sizes, so few to compile
            market = dataclasses.replace(market, steps=2 * market.steps)
    prices = None
    if curve.rate is None:
        with contextlib.suppress(AttributeError, NotImplementedError):
            prices = Reused(type(model).bond_price, model)(model, y0, dates)
    if prices is None:
        prices = fits.reprice(market, start, key, detach=False)[0].value
    if not _checks.is_traced(plain := detached(prices)) and not (plain > 0).all():
        raise ValueError(f"Bond prices overflow or vanish under {model}")

    xp, yields = array_module(market.quotes), market.quotes[rows]
    flows = 1.0 * (dates == dates[ends, None])
    if curve.accruals is None:  # a zero-coupon bond that is worth 1 today
        flows = flows * xp.exp(yields * dates[ends])[:, None]
    else:
        flows = flows + yields[:, None] * curve.accruals[rows]
    shift = bootstrap(dates, dates[ends], flows, prices)
    curve = dataclasses.replace(curve, shifted=shift.integral(dates))
    return dataclasses.replace(market, pricer=curve), shift


def _workable_shift(yields: Any, shift: Any, exact: bool) -> Any:
    """A shift that puts the yields above zero, within a positive model's reach."""
    xp, lowest = array_module(yields, shift), yields.min()
    if exact:  # the function of time will take this one's place
        room = xp.maximum(xp.ptp(yields), abs(yields).max()) - lowest
        return xp.where(lowest + shift > 0, shift, xp.where(room > 0, room, 0.01))
    lowest, total = detached((lowest, lowest + shift))
    if not _checks.is_traced(total) and total <= 0:
        raise ValueError(
            f"the lowest yield is {lowest:.3%}, and the model's rates stay above "
            f"-shift: a shift of {np.ceil(1 - 100 * lowest):.0f}% would serve, or "
            "Vasicek's model, or an exact fit"
        )
    return shift


def _start(cls: Any, maturities: np.ndarray, b: Any, level: Any) -> Any:
    """A model that reverts to `b` on the curve's time scale, with moderate noise."""
    bounds = getattr(cls, "bounds", None)  # a property, if they depend on the instance
    names = set(bounds if isinstance(bounds, Mapping) else ())
    if not {"a", "b", "sigma"} <= names <= {"a", "b", "sigma", "gamma"}:
        raise TypeError(
            "A class as model must be jaxpoly.IGBM, Vasicek, CIR or CKLS, got "
            f"{cls.__name__}: give any other scalar model with starting parameters"
        )
    a = 1 / math.sqrt(maturities.min() * maturities.max())
    start = {"a": a, "b": b} | ({"gamma": 0.75} if "gamma" in names else {})
    noise = cls(**start, sigma=1.0).diffusion(0.0, level, None)
    return cls(**start, sigma=level / noise / math.sqrt(maturities.max()))
