"""Fitting IGBM and its start value to market quotes, on common Sobol points."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _checks
from .._warnings import CalibrationWarning
from ..models.igbm import IGBM
from ..montecarlo.averages import Estimate
from ..montecarlo.bonds import bond_prices, yield_curve, zero_yields
from ..montecarlo.expectation import expectation
from .calibrate import calibrate

# (model, y0, key=, paths=, steps=, block_size=) to the model's quotes
Pricer = Callable[..., Estimate]


@dataclasses.dataclass(frozen=True, eq=False)
class QuoteFit:
    """The result of `fit_curve` or `fit_options`.

    Attributes:
        model: The fitted `IGBM`.
        y0: Its start value.
        market: The quotes; bond prices are turned into zero yields.
        fitted: The model's quotes, from a fresh repricing with a new key, 8 times
            the paths and 4 times the steps.
        stderr: The standard errors of `fitted`.
        poor_fit: Whether the root mean square residual exceeds the tolerance.
        converged: Whether the search met its stopping rule.
        losses: Its loss history.
        warnings: Sentences on what went wrong, also raised as Python warnings.
    """

    model: IGBM
    y0: float
    market: Float[np.ndarray, " quotes"]
    fitted: Float[np.ndarray, " quotes"]
    stderr: Float[np.ndarray, " quotes"]
    poor_fit: bool
    converged: bool
    losses: Float[np.ndarray, " steps"]
    warnings: tuple[str, ...]

    @property
    def residuals(self) -> Float[np.ndarray, " quotes"]:
        """`fitted` − `market`."""
        return self.fitted - self.market


def fit_curve(
    maturities: Any,
    quotes: Any,
    *,
    kind: str,
    key: PRNGKeyArray,
    model: IGBM | None = None,
    y0: float | None = None,
    shift: float = 0.0,
    tolerance: float = 5e-4,
    paths: int = 16384,
    steps: int = 24,
) -> QuoteFit:
    """Fit a, b, sigma and y0 to a yield curve, by least squares in yield.

    A curve pins down y0 and the drift far better than sigma: very different values
    of sigma can reprice it almost equally well.

    Args:
        maturities: In years.
        quotes: One for each maturity. Yields are in decimals.
        kind: "price" for zero-coupon bonds of face value 1, "zero" for continuously
            compounded yields, or "par" for par yields with two coupons a year.
        key: Scrambles the Sobol points.
        model: Where to start the search; by default, from the curve's ends.
        y0: Likewise.
        shift: The short rate is y − shift, which lets it go negative.
        tolerance: The root mean square residual beyond which the fit is poor.
        paths: The number of paths in the search.
        steps: The number of steps to the longest maturity in the search.
    """
    _checks.choice("kind", kind, ("price", "zero", "par"))
    _checks.positive("maturities", maturities)
    (_checks.positive if kind == "price" else _checks.finite)("quotes", quotes)
    _checks.finite("shift", shift)
    maturities, yields = _columns(maturities=maturities, quotes=quotes)
    if kind == "price":
        yields = -np.log(yields) / maturities
    if abs(yields).max() > 1:
        raise ValueError(
            f"quotes imply a yield of {abs(yields).max():.0%}: give yields in "
            "decimals, and prices per unit of face value"
        )
    if (lowest := yields.min() + shift) <= 0:
        raise ValueError(
            f"the lowest yield is {yields.min():.3%}, and the model's rates stay above "
            f"-shift: a shift of {np.ceil(100 * (shift - lowest) + 1):.0f}% would serve"
        )

    def price(model: IGBM, y0: Array, **options: Any) -> Estimate:
        if kind == "par":
            return yield_curve(model, y0, maturities, shift=shift, **options).par
        prices = bond_prices(model, y0, maturities, shift=shift, **options)
        return zero_yields(prices, maturities)

    short, long = yields[[maturities.argmin(), maturities.argmax()]] + shift
    start = model or IGBM(0.3, float(long), 0.3), short if y0 is None else y0
    h = maturities.max() / _checks.count("steps", steps)
    h = min(h, 0.5) if kind == "par" else h  # every coupon date is stepped to
    return _fit(price, yields, start, tolerance, h, key=key, paths=paths, steps=steps)


def fit_options(
    expiries: Any,
    strikes: Any,
    prices: Any,
    *,
    key: PRNGKeyArray,
    model: IGBM,
    y0: float,
    is_call: Any = True,
    tolerance: float = 0.01,
    paths: int = 16384,
    steps: int = 16,
) -> QuoteFit:
    """Fit a, b, sigma and y0 to undiscounted European options on y.

    `expiries`, `strikes`, `prices` and `is_call` (False for a put) broadcast to one
    list of options. The search starts from `model` and `y0`. `tolerance` is a
    fraction of the mean price; the other arguments are as in `fit_curve`.
    """
    _checks.positive("expiries", expiries)
    _checks.finite("strikes", strikes)
    _checks.positive("prices", prices)
    expiries, strikes, prices, is_call = _columns(
        expiries=expiries, strikes=strikes, prices=prices, is_call=is_call
    )
    times, rows = np.unique(expiries, return_inverse=True)

    def puts(ys: Array) -> Array:
        return jnp.maximum(jnp.asarray(strikes, ys.dtype) - ys[rows], 0)

    def price(model: IGBM, y0: Array, **options: Any) -> Estimate:
        # Calls go by parity with the exact mean: a put's payoff has no heavy tail.
        put = expectation(
            puts, model, y0, times[-1], save_at=times, sampler="sobol", **options
        )
        forward = (model.mean(y0, expiries) - strikes) * is_call
        return eqx.tree_at(lambda put: put.value, put, put.value + forward)

    tolerance *= prices.mean()
    start, h = (model, y0), times[-1] / _checks.count("steps", steps)
    return _fit(price, prices, start, tolerance, h, key=key, paths=paths, steps=steps)


def _columns(**columns: Any) -> tuple[np.ndarray, ...]:
    arrays = [np.asarray(column, float) for column in columns.values()]
    shapes = {array.shape for array in arrays} - {()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        got = ", ".join(str(array.shape) for array in arrays)
        raise ValueError(f"{', '.join(columns)} must be lists of one length, got {got}")
    return np.broadcast_arrays(*arrays)


def _fit(
    price: Pricer,
    market: np.ndarray,
    start: tuple[IGBM, Any],
    tolerance: float,
    longest_step: float,
    *,
    key: PRNGKeyArray,
    paths: int,
    steps: int,
) -> QuoteFit:
    if not isinstance(start[0], IGBM):
        raise TypeError(f"model must be a jaxpoly.IGBM, got {start[0]!r}")
    _checks.positive("The starting b", start[0].b)
    _checks.positive("The starting y0", start[1])
    _checks.positive("tolerance", tolerance)
    _checks.key(key)

    price = functools.partial(price, block_size=paths)  # one block compiles sooner

    def loss(parameters: tuple[IGBM, Any], key: PRNGKeyArray) -> Array:
        quotes = price(*parameters, key=key, paths=paths, steps=steps).value
        # The logarithm evens out the scale of the gradient, and the floor ends the
        # search when the residuals are far inside the tolerance.
        misfit = jnp.log(1e3 * jnp.mean(((quotes - market) / tolerance) ** 2) + 1)
        # Beyond σ²h = 1 the search would fit the scheme's error, not the model.
        excess = jnp.log(parameters[0].sigma ** 2 * longest_step)
        return misfit + 10 * jnp.maximum(excess, 0) ** 2

    search_key, fresh_key = jax.random.split(key)
    found = calibrate(
        loss,
        (start[0], float(start[1])),
        key=search_key,
        positive=lambda parameters: (parameters[0].b, parameters[1]),
        max_steps=200,
        tolerance=1e-2,
    )
    model, y0 = found.model
    fresh = jax.jit(
        lambda *x: price(*x, key=fresh_key, paths=8 * paths, steps=4 * steps)
    )
    fitted, stderr, *_ = map(np.asarray, jax.tree.leaves(fresh(model, y0)))
    error = np.sqrt(np.mean((fitted - market) ** 2))
    poor_fit = not error <= tolerance

    sentences = []
    if poor_fit:
        sentences.append(
            "This is a poor fit: the root mean square residual is "
            f"{error / tolerance:.1f} times the tolerance. A one-factor model may not "
            "reach these quotes."
        )
    if model.sigma < 0.01:
        sentences.append(
            "sigma went to zero, so these quotes show no sign of volatility: do not "
            "price options with this model."
        )
    if model.sigma**2 * longest_step > 1:
        sentences.append(
            "sigma stopped at the most that the search's steps can price: raise steps "
            "to let it go higher."
        )
    if len(market) < 4:
        sentences.append(f"{len(market)} quotes cannot determine four parameters.")
    for sentence in sentences:
        warnings.warn(sentence, CalibrationWarning, stacklevel=3)
    if not found.converged:  # `calibrate` has raised its own warning
        sentences.append("The search did not converge.")
    return QuoteFit(
        model,
        float(y0),
        market,
        fitted,
        stderr,
        poor_fit,
        found.converged,
        found.losses,
        tuple(sentences),
    )
