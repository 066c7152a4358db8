"""Fitting a scalar model to European options."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import _checks
from ..models.base import AbstractModel
from ..montecarlo.estimates import Estimate, derived
from ..montecarlo.expectation import expectation
from . import quotes
from .quotes import Market, QuoteFit
from .search import array_module, detached


def fit_options(
    expiries: Any,
    strikes: Any,
    prices: Any,
    *,
    key: PRNGKeyArray,
    model: AbstractModel,
    y0: float,
    is_call: Any = True,
    tolerance: float = 0.01,
    paths: int = 16384,
    steps: int = 16,
) -> QuoteFit:
    """Fit a scalar model and y0 to undiscounted European options on y.

    `expiries`, `strikes`, `prices` and `is_call` (False for a put) broadcast to one
    list of options. The search starts from `model` and `y0`. `tolerance` is a
    fraction of the mean price; the other arguments are as in `fit_curve`.
    """
    _checks.positive("expiries", expiries)
    _checks.finite("strikes", detached(strikes))
    _checks.positive("prices", detached(prices))
    expiries, strikes, prices, is_call = quotes.columns(
        expiries=expiries, strikes=strikes, prices=prices, is_call=is_call
    )
    quotes.check_search(tolerance, key, paths, steps)
    _checks.finite("y0", y0)
    if not isinstance(model, AbstractModel) or model.noise_shape:
        raise TypeError(
            "model must have one state and one noise, as jaxpoly.IGBM, Vasicek, CIR "
            f"and CKLS do, got {model!r}"
        )
    xp = array_module(y0, strikes, prices)
    model.check(y0 := array_module(y0).asarray(y0, float))
    times, rows = np.unique(expiries, return_inverse=True)
    by_parity = _has_moments(model, y0)
    options = Partial(option_prices, times, rows, strikes, is_call, by_parity)
    level = xp.where(strikes.any(), abs(strikes).mean(), prices.mean())
    unit = xp.asarray(tolerance * prices.mean())
    weights = np.array([times[-1] / steps, 0])
    market = Market(options, prices, detached(unit), level, weights, paths, steps)
    search_key, fresh_key = jax.random.split(key)
    found, sentences = quotes.fit(market, model, y0, search_key)
    sentences += quotes.doubts(market, found, times[-1])
    return quotes.result(market, found, sentences, 0.0, fresh_key)


def _has_moments(model: Any, y0: Any) -> bool:
    """Whether its moments have closed forms, whatever its parameters become."""
    try:
        jax.eval_shape(lambda: (model.mean(y0, 0.0), model.variance(y0, 0.0)))
    except (AttributeError, NotImplementedError, ValueError):
        return False
    return True


def option_prices(
    times: Float[np.ndarray, " times"],
    rows: Int[np.ndarray, " quotes"],
    strikes: Any,
    is_call: Any,
    by_parity: bool,
    model: Any,
    y0: Any,
    **options: Any,
) -> tuple[Estimate, Estimate]:
    """What is simulated, and the prices of the options, which end at `times[rows]`.

    With `by_parity`, a call is a put, which has no heavy tail, plus the exact mean.
    """

    def payoff(ys: Array) -> Array:
        gains = ys[rows] - strikes.astype(ys.dtype)
        puts = jnp.maximum(-gains, 0)
        return puts if by_parity else puts + gains * is_call.astype(ys.dtype)

    def with_forwards(puts: Array) -> Array:
        t, K, calls = (x.astype(puts.dtype) for x in (times[rows], strikes, is_call))
        return puts + (model.mean(y0, t) - K) * calls

    options = {"save_at": times, "sampler": "sobol"} | options
    found = expectation(payoff, model, y0, times[-1], **options)
    return found, derived(with_forwards, found) if by_parity else found
