"""What `jaxpoly price` prices, each with its sensitivities."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._progress import track
from ..calibration.pricers import Options
from ..io.models import as_loaded
from ..io.saved_model import SavedModel
from ..montecarlo.estimates import Estimate, batch_stderr, derived
from ..rates.bonds import yield_curve
from ..rates.caplets import caplet_and_floorlet
from .export_cache import run_exported

Results = dict[str, dict[str, Any]]


class Terms(NamedTuple):
    """The products' dates, and whether the model's exact mean gives the call."""

    maturities: np.ndarray
    expiry: float
    tenor: float
    by_parity: bool


def _bonds(model: Any, y0: Any, terms: Terms, _: Any, **options: Any) -> dict:
    curve = yield_curve(model, y0, terms.maturities, **options)
    return {"bonds": curve.prices, "zero_yields": curve.zero, "par_yields": curve.par}


def _options(
    model: Any, y0: Any, terms: Terms, strike: Any, shift: Any, **options: Any
) -> dict:
    level = strike + (shift(terms.expiry) if callable(shift) else shift)
    strikes: Any = jnp.full(2, level)
    times, is_call = np.array([terms.expiry]), np.array([1, 0])
    pair = Options(times, np.zeros(2, int), strikes, is_call, terms.by_parity)
    prices = pair.prices(model, y0, **options)
    return _named(derived(lambda x: pair.quotes(x, model, y0), prices), "call", "put")


def _caplets(model: Any, y0: Any, terms: Terms, strike: Any, **options: Any) -> dict:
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


def to_tolerance(
    saved: SavedModel, terms: Terms, strike: float, **options: Any
) -> Results:
    """Each value, by name, with what the search for it found."""
    loaded, estimates = as_loaded(saved), {}
    for product in _PRODUCTS:
        estimates |= product(
            loaded.model, loaded.y0, terms, strike, shift=loaded.shift, **options
        )
    fields = "value", "stderr", "bias", "converged", "steps", "paths"
    return {
        name: {field: getattr(each, field) for field in fields}
        for name, each in jax.device_get(estimates).items()
    }


def with_sensitivities(
    saved: SavedModel, terms: Terms, strike: float, key: Any, **options: Any
) -> Results:
    """Each value, by name, with its slopes in the parameters and y0."""
    loaded, results = as_loaded(saved), {}
    x = np.array([*saved.parameters.values(), loaded.y0], float)
    inputs = x, np.array(strike, float), key
    options |= {"family": type(loaded.model), "terms": terms, "shift": loaded.shift}
    for product in track(_PRODUCTS, "Pricing"):
        found = run_exported(_differentiated, *inputs, product=product, **options)
        results |= jax.device_get(found)
    for each in results.values():
        if not np.isfinite(each["value"]).all():
            raise ValueError("some paths overflowed: check the parameters")
        for name in ("sensitivities", "sensitivities_stderr"):
            columns = np.moveaxis(each[name], -1, 0)
            each[name] = dict(zip([*saved.parameters, "y0"], columns, strict=True))
    return results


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
            "sensitivities": slopes[name].value,
            "sensitivities_stderr": batch_stderr(slopes[name].batches),
        }
        for name, each in values.items()
    }
