"""What `jaxpoly price` prices, each with its sensitivities."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from .. import _checks
from .._progress import track
from .._warnings import warn_of
from ..calibration.options import option_prices
from ..io.models import SavedModel
from ..montecarlo.estimates import Estimate, batch_stderr
from ..montecarlo.expectation import expectation
from ..rates.bonds import steps_needed, warn_if_unreliable, yield_curve
from ..rates.caplets import caplet_and_floorlet
from ..trackers.integrals import Integral
from .cache import run_exported

Results = dict[str, dict[str, Any]]

_STEPS = 60, 1000  # the fewest and the most, unless the user says
_OF_A_SEARCH = "value", "stderr", "bias", "converged", "steps", "paths"
_UNRELIABLE = (
    "The error bars of {} cannot be trusted: no path reaches the strike, or a handful "
    "of paths make most of the value. Raise --paths."
)


class Terms(NamedTuple):
    """The products' dates, and how they are priced.

    Attributes:
        by_parity: Whether the model's exact mean gives the call from the put.
        hold_curve: Whether sensitivities let the shift move to keep today's curve.
    """

    maturities: np.ndarray
    expiry: float
    tenor: float
    by_parity: bool
    hold_curve: bool = False


def _bonds(model: Any, y0: Any, terms: Terms, _: Any, **options: Any) -> dict:
    curve = yield_curve(model, y0, terms.maturities, **options)
    curve = lax.stop_gradient(curve) if terms.hold_curve else curve
    return {"bonds": curve.prices, "zero_yields": curve.zero, "par_yields": curve.par}


def _options(
    model: Any, y0: Any, terms: Terms, strike: Any, shift: Any, **options: Any
) -> dict:
    level = strike + (shift(terms.expiry) if callable(shift) else shift)
    contracts = np.array([terms.expiry]), np.zeros(2, int), jnp.full(2, level)
    pair = option_prices(
        *contracts, np.array([1, 0]), terms.by_parity, model, y0, **options
    )[1]
    if terms.hold_curve:
        pair = _on_todays_forward(pair, model, y0, terms.expiry, level, **options)
    return _named(pair, "call", "put")


def _on_todays_forward(
    pair: Estimate, model: Any, y0: Any, expiry: float, level: Any, **options: Any
) -> Estimate:
    """A call and a put, with their derivatives when the forward rate is held.

    The shift at expiry then moves with the model's forward, E[y D] / E[D] for the
    discount D. That moves the strike, in which a call's slope is minus its chance.
    """

    def payoff(ys: Any, integrals: Any) -> list:
        discount = jnp.exp(-integrals[0])
        return [ys[0] * discount, discount, (ys[0] > level).astype(ys.dtype)]

    def moved(prices: Any, means: Any) -> Any:
        forward, chance = means[0] / means[1], lax.stop_gradient(means[2])
        slopes = jnp.stack([-chance, 1 - chance])
        return prices + slopes * (forward - lax.stop_gradient(forward))

    options |= {"track": Integral(), "smoothing": 0}
    means = expectation(payoff, model, y0, expiry, **options)
    batches = jax.vmap(moved)(pair.batches, means.batches)
    return dataclasses.replace(
        pair, value=moved(pair.value, means.value), batches=batches
    )


def _caplets(model: Any, y0: Any, terms: Terms, strike: Any, **options: Any) -> dict:
    options["hold_curve"] = terms.hold_curve
    both = caplet_and_floorlet(model, y0, terms.expiry, terms.tenor, strike, **options)
    return _named(both, "caplet", "floorlet")


def _named(estimate: Estimate, *names: str) -> dict[str, Estimate]:
    """Options, of which sampling may have left one a little below zero."""
    estimate = dataclasses.replace(estimate, value=jnp.maximum(estimate.value, 0))
    return {
        name: jax.tree.map(operator.itemgetter((..., i)), estimate)
        for i, name in enumerate(names)
    }


_PRODUCTS = _bonds, _options, _caplets


def priced(
    saved: SavedModel,
    maturities: np.ndarray,
    expiry: float,
    tenor: float,
    strike: float,
    search: dict[str, float],
    *,
    key: PRNGKeyArray,
    sampler: str,
    paths: int,
    steps: int | None,
) -> tuple[Results, dict[str, Any]]:
    """Every result by name, and the sensitivities' paths, steps and what they hold.

    If `search` holds a tolerance, the values come from a search for it.
    """
    # Pricing under `jit` would skip these checks, and `warn_if_unreliable` below.
    _checks.finite("y0", saved.y0)
    _checks.finite("--strike", strike)
    _checks.positive("--maturities", maturities)
    _checks.positive("--expiry", expiry)
    _checks.positive("--tenor", tenor)
    model, y0 = saved.built()
    for name, (at_edge, edge) in model.rough_edges().items():
        if at_edge:
            raise ValueError(
                f"prices have no sensitivity to {name} at {edge}: raise it"
            )
    terms = Terms(maturities, expiry, tenor, bool(np.isfinite(saved.mean(expiry))))
    options, found = {"shift": saved.shift, "sampler": sampler}, {}
    for product in _PRODUCTS if search else ():
        sizes = search | {"key": key, "steps": steps}
        found |= product(model, y0, terms, strike, **sizes, **options)
    horizon = max(*maturities, expiry + tenor)
    steps = steps or int(np.clip(steps_needed(model, horizon), *_STEPS))
    steps = max([steps, *(each.steps for each in found.values())])
    if not search:
        warn_if_unreliable(model, y0, horizon, steps)

    # A shift that was fitted to a curve must move with the parameters, to keep it.
    terms = terms._replace(hold_curve=callable(saved.shift))
    inputs = np.array([*saved.parameters.values(), y0], float), np.array(strike), key
    fixed, results = {"paths": paths, "steps": steps}, {}
    options |= fixed | {"family": type(model), "terms": terms}
    for product in track(_PRODUCTS, "Pricing"):
        each = run_exported(_differentiated, *inputs, product=product, **options)
        results |= jax.device_get(each)
    for name, each in results.items():
        if not np.isfinite(each["value"]).all():
            raise ValueError("some paths overflowed: check the parameters")
        for field in ("sensitivities", "sensitivities_stderr"):
            columns = zip([*saved.parameters, "y0"], each[field].T, strict=True)
            each[field] = dict(columns)
        if search:
            each |= jax.device_get({x: getattr(found[name], x) for x in _OF_A_SEARCH})
    if doubtful := [name for name, each in results.items() if each["unreliable"].any()]:
        warn_of([_UNRELIABLE.format(", ".join(doubtful))])
    return results, fixed | {"held": "curve" if terms.hold_curve else "shift"}


def _differentiated(
    x: Any, strike: Any, key: Any, product: Callable, family: type, **options: Any
) -> Results:
    """A product's estimates, with their slopes in x: the parameters, then y0."""
    terms = options.pop("terms")

    def twice(x: Any) -> tuple:
        return (product(family(*x[:-1]), x[-1], terms, strike, key=key, **options),) * 2

    slopes, values = jax.jacfwd(twice, has_aux=True)(x)
    return {
        name: {
            "value": each.value,
            "stderr": each.stderr,
            "unreliable": each.unreliable > 0,
            "sensitivities": slopes[name].value,
            "sensitivities_stderr": batch_stderr(slopes[name].batches),
        }
        for name, each in values.items()
    }
