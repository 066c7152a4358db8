"""`jaxpoly price`."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from typer import Option

import jaxpoly as jp

from .._progress import track
from ..io.saved_model import SavedModel
from . import options as o
from . import output

_MOST_STEPS = 1000  # unless the user asks for more


def price(
    family: o.Family = None,
    a: o.A = None,
    b: o.B = None,
    sigma: o.Sigma = None,
    gamma: o.Gamma = None,
    y0: o.Y0 = None,
    model: o.Model = None,
    units: o.UnitsOption = None,
    maturities: Annotated[
        str, Option(help="Bond maturities, in years.")
    ] = "0.5,1,2,5,10,30",
    expiry: Annotated[float, Option(help="The options' expiry, in years.")] = 5.0,
    strike: Annotated[
        float | None, Option(help="Their strike.", show_default="b, or y0 with --model")
    ] = None,
    paths: o.Paths = 65_536,
    steps: Annotated[
        int | None,
        Option(
            help="Steps to the longest maturity, and to expiry.",
            show_default="60, or more for a large a or sigma",
            min=1,
        ),
    ] = None,
    sampler: Annotated[str, Option(help="sobol, antithetic or random.")] = "sobol",
    seed: o.Seed = 0,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Price bonds, and undiscounted calls and puts on the rate, with sensitivities."""
    o.check_plot(plot)
    ends = np.array(o.listed("--maturities", maturities, float))
    saved = o.chosen_model(model, family, a=a, b=b, sigma=sigma, gamma=gamma, y0=y0)
    in_units = {"--b": b, "--y0": y0}
    in_units |= {} if saved.family == "igbm" else {"--sigma": sigma}
    if model is None and units == "percent" and None in in_units.values():
        raise ValueError(
            f"--units percent needs {' and '.join(in_units)}: the defaults are decimals"
        )
    units = o.settle_units(saved.units, units) if model else units or "decimal"
    saved = dataclasses.replace(saved, units=units)
    strike = saved.to_decimal(
        (saved.y0 if model else saved.parameters["b"]) if strike is None else strike
    )
    saved = saved.in_decimals()
    if 1 < abs(saved.y0) < np.inf:
        warnings.warn(
            f"y0 is a rate of {saved.y0:.0%}; is --units percent meant?", stacklevel=1
        )
    if saved.historical:
        warnings.warn(
            "These parameters are historical, not risk-neutral: they were fitted to a "
            "past series, so these are not market prices. `jaxpoly fit-curve` fits to "
            "today's.",
            stacklevel=1,
        )

    key = o.key(seed)
    steps = _checked_steps(saved, ends, expiry, strike, steps)
    settings = {"key": key, "paths": paths, "steps": steps, "sampler": sampler}
    results = _estimates(saved, ends, expiry, strike, settings)
    if plot is not None:
        from . import plots

        plots.prices(plot, saved, ends, results, o.key(seed))
    if json:
        inputs = {
            "family": saved.family,
            "parameters": saved.parameters,
            "y0": saved.y0,
            "shift": saved.shift_as_json,
            "historical": saved.historical,
        }
        terms = {
            "units": "decimal",
            "maturities": ends,
            "expiry": expiry,
            "strike": strike,
            "paths": paths,
            "steps": steps,
        }
        return output.print_json(inputs | terms | results)

    def cell(name: str, i: Any = (), scale: float = 1, spec: str = ".6f") -> str:
        value, stderr = (scale * results[name][x][i] for x in ("value", "stderr"))
        return output.with_error(value, stderr, spec)

    def slopes(name: str, i: Any = ()) -> list[str]:
        return [
            output.number(x[i], ".4g") for x in results[name]["sensitivities"].values()
        ]

    output.say(
        f"{o.describe(saved)} (decimals); {paths:,} {sampler} paths of {steps:,} steps"
    )
    output.table(
        "Zero-coupon bonds, ± one standard error",
        ("years", "price", "zero yield, %", "par yield, %"),
        [
            (
                f"{end:g}",
                cell("bonds", i),
                *(cell(x, i, 100, ".4f") for x in ("zero_yields", "par_yields")),
            )
            for i, end in enumerate(ends)
        ],
    )
    output.table(
        f"Options on the rate at {expiry:g} years, struck at {strike:g}, undiscounted",
        ("", "value"),
        [(name, cell(name)) for name in ("call", "put")],
    )
    return output.table(
        "Sensitivities (--json has their standard errors)",
        ("", *(f"d/d {x}" for x in _inputs(saved))),
        [(f"bond {end:g}", *slopes("bonds", i)) for i, end in enumerate(ends)]
        + [(name, *slopes(name)) for name in ("call", "put")],
    )


def _checked_steps(
    saved: SavedModel, ends: np.ndarray, expiry: float, strike: float, steps: int | None
) -> int:
    """The number of steps, after the checks that pricing under `jit` would skip."""
    from .. import _checks
    from ..montecarlo.bonds import steps_needed, warn_if_unreliable

    _checks.finite("y0", saved.y0)
    _checks.positive("--maturities", ends)
    _checks.positive("--expiry", expiry)
    _checks.finite("--strike", strike)
    (model, y0), horizon = o.as_model(saved), max(*ends, expiry)
    steps = steps or min(max(60, steps_needed(model, horizon)), _MOST_STEPS)
    warn_if_unreliable(model, y0, horizon, steps)
    for name, (at_edge, edge) in model.rough_edges().items():
        if at_edge:
            raise ValueError(
                f"prices have no sensitivity to {name} at {edge}: raise it"
            )
    return steps


def _estimates(
    saved: SavedModel, ends: np.ndarray, expiry: float, strike: float, settings: dict
) -> dict[str, dict[str, Any]]:
    import jax

    from .._kernel.kept import run_kept
    from ..io.models import as_loaded

    loaded, level = as_loaded(saved), strike + saved.shift_at(expiry)
    x = np.array([*saved.parameters.values(), loaded.y0], float)
    inputs = x, np.array(level, float), settings["key"]
    fixed = {name: value for name, value in settings.items() if name != "key"}
    fixed |= {"family": type(loaded.model), "shift": loaded.shift}
    results, options = {}, _options if saved.has_mean else _options_without_parity
    for product, times in track(((_bonds, ends), (options, expiry)), "Pricing"):
        results |= jax.device_get(
            run_kept(_differentiated, *inputs, product=product, times=times, **fixed)
        )
    for each in results.values():
        if not np.isfinite(each["value"]).all():
            raise ValueError("some paths overflowed: check the parameters")
        for name in ("sensitivities", "sensitivities_stderr"):
            each[name] = _by_input(saved, each[name])
    return results


def _bonds(model: Any, y0: Any, ends: Any, _: Any, **settings: Any) -> dict[str, Any]:
    curve = jp.yield_curve(model, y0, ends, **settings)
    return {"bonds": curve.prices, "zero_yields": curve.zero, "par_yields": curve.par}


def _options(
    model: Any, y0: Any, expiry: float, level: Any, shift: Any, **settings: Any
) -> dict[str, Any]:
    import jax.numpy as jnp

    from ..montecarlo.averages import Estimate

    # The call goes by parity with the exact mean: a put has no heavy tail.
    put = jp.expectation(
        lambda ys: jnp.maximum(level - ys[-1], 0), model, y0, expiry, **settings
    )
    forward = model.mean(y0, expiry) - level
    call = Estimate(put.value + forward, put.stderr, put.batches + forward)
    return {"call": call, "put": put}


def _options_without_parity(
    model: Any, y0: Any, expiry: float, level: Any, shift: Any, **settings: Any
) -> dict[str, Any]:
    import jax
    import jax.numpy as jnp

    def payoffs(ys: Any) -> Any:
        return jnp.maximum(jnp.stack([ys[-1] - level, level - ys[-1]]), 0)

    both = jp.expectation(payoffs, model, y0, expiry, **settings)
    call, put = (jax.tree.map(lambda x, i=i: x[..., i], both) for i in range(2))
    return {"call": call, "put": put}


def _differentiated(
    x: Any,
    level: Any,
    key: Any,
    product: Callable,
    family: type,
    times: Any,
    **settings: Any,
) -> dict[str, dict[str, Any]]:
    """A product's estimates, with their slopes in x: the parameters, then y0."""
    import jax

    from ..montecarlo.averages import batch_stderr

    def twice(x: Any) -> tuple:
        return (product(family(*x[:-1]), x[-1], times, level, key=key, **settings),) * 2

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


def _inputs(saved: SavedModel) -> list[str]:
    return [*saved.parameters, "y0"]


def _by_input(saved: SavedModel, jacobian: Any) -> dict[str, np.ndarray]:
    return dict(zip(_inputs(saved), np.moveaxis(jacobian, -1, 0), strict=True))
