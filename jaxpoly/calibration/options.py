"""Fitting a scalar model to European options."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .. import _checks
from ..models.base import AbstractModel
from .pricers import Options
from .quotes import QuoteFit, check_model, check_search, columns, doubts, result
from .search import Problem, search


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
    _checks.finite("strikes", strikes)
    _checks.positive("prices", prices)
    expiries, strikes, prices, is_call = columns(
        expiries=expiries, strikes=strikes, prices=prices, is_call=is_call
    )
    check_search(tolerance, key, paths, steps)
    _checks.finite("y0", y0)
    check_model(model)
    model.check(np.asarray(y0, float))
    times, rows = np.unique(expiries, return_inverse=True)
    options = Options(times, rows, strikes, is_call, _has_moments(model, y0))
    level = np.abs(strikes).mean() or prices.mean()
    numbers = map(np.array, (tolerance * prices.mean(), level, [times[-1] / steps, 0]))
    problem = Problem(options, prices, *numbers, paths=paths, steps=steps)
    search_key, fresh_key = jax.random.split(key)
    found = search(problem, model, y0, search_key)
    sentences = list(doubts(problem, found, times[-1]))
    return result(problem, found, sentences, 0.0, fresh_key)


def _has_moments(model: Any, y0: float) -> bool:
    """Whether its moments have closed forms, whatever its parameters become."""
    try:
        model.mean(y0, 0.0), model.variance(y0, 0.0)  # type: ignore
    except (AttributeError, NotImplementedError, ValueError):
        return False
    return True
