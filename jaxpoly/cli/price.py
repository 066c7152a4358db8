"""`jaxpoly price`."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

from . import options as o
from . import output

if TYPE_CHECKING:
    from ..io.models import SavedModel

_OPTIONS = "call", "put", "caplet", "floorlet"
_PATHS = 65_536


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
        float | None,
        Option(
            help="Their strike, in the units of --model.",
            show_default="b, or y0 with --model",
        ),
    ] = None,
    tenor: Annotated[
        float, Option(help="The years from expiry that the caplet's rate covers.")
    ] = 0.5,
    tolerance: Annotated[
        float | None,
        Option(help="The error allowed in each price, in place of --paths."),
    ] = None,
    max_work: Annotated[
        float | None,
        Option(help="The most path-steps for each search.", show_default="1e10"),
    ] = None,
    paths: Annotated[
        int | None, Option(help="Number of paths.", show_default=str(_PATHS), min=1)
    ] = None,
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
    """Price bonds, options on the rate, and a caplet, with sensitivities."""
    if tolerance is not None and paths is not None:
        raise ValueError("--tolerance chooses the paths, so leave --paths out")
    if max_work is not None and tolerance is None:
        raise ValueError("--max-work limits a search, and needs --tolerance")
    ends = np.array(o.listed("--maturities", maturities, float))
    saved = o.chosen_model(model, family, a=a, b=b, sigma=sigma, gamma=gamma, y0=y0)
    in_units = {"--b": b, "--y0": y0}
    in_units |= {} if saved.family == "igbm" else {"--sigma": sigma}
    if model is None and units == "percent" and None in in_units.values():
        raise ValueError(
            f"--units percent needs {' and '.join(in_units)}: the defaults are decimals"
        )
    units = o.settle_units(saved.units, units) if model else units or "decimal"
    if units is None:
        raise ValueError(
            f"the model does not say whether its value {saved.y0:g} is in percent or "
            "in decimals: add --units percent or --units decimal"
        )
    saved = dataclasses.replace(saved, units=units)
    _warn_of_units(saved, {"--strike": strike, "--b": b, "--y0": y0})
    usual: float = saved.y0 if model else saved.parameters["b"]
    strike = (usual if strike is None else strike) / (100 if units == "percent" else 1)
    saved = saved.in_units("decimal")
    if saved.historical:
        warnings.warn(
            "These parameters are historical, not risk-neutral: they were fitted to a "
            "past series, so these are not market prices. `jaxpoly fit-curve` fits to "
            "today's.",
            stacklevel=1,
        )

    key = o.start_jax(seed)
    from . import products

    search = {"tolerance": tolerance, "max_work": max_work}
    search = {name: value for name, value in search.items() if value is not None}
    options = {"key": key, "sampler": sampler, "paths": paths or _PATHS, "steps": steps}
    results, fixed = products.priced(
        saved, ends, expiry, tenor, strike, search, **options
    )
    if plot is not None:
        from . import plots

        plots.prices(plot, saved, ends, results, key)
    if json:
        inputs = {
            "family": saved.family,
            **saved.numbers(),
            "historical": saved.historical,
            "units": "decimal",
            "maturities": ends,
            "expiry": expiry,
            "strike": strike,
            "tenor": tenor,
            "tolerance": tolerance,
        }
        return output.print_json(inputs | fixed | results)

    def cell(name: str, i: Any = (), scale: float = 1, spec: str = ".6f") -> str:
        value, stderr = (scale * results[name][x][i] for x in ("value", "stderr"))
        return output.with_error(value, stderr, spec)

    def slopes(name: str, i: Any = ()) -> list[str]:
        values, errors = (results[name][f"sensitivities{x}"] for x in ("", "_stderr"))
        return [output.with_error(values[x][i], errors[x][i], ".4g") for x in values]

    effort = f"{fixed['paths']:,} {sampler} paths of {fixed['steps']:,} steps"
    if tolerance is not None:
        effort = f"prices to a tolerance of {tolerance:g}, sensitivities from {effort}"
    output.say(f"{output.describe(saved)} (decimals); {effort}")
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
        [(name, cell(name)) for name in _OPTIONS[:2]],
    )
    output.table(
        f"Options on the {tenor:g}-year rate then, paid at {expiry + tenor:g} years, "
        "discounted",
        ("", "value"),
        [(name, cell(name)) for name in _OPTIONS[2:]],
    )
    if tolerance is not None:
        output.table(
            "What the tolerance took, as fixed --steps and --paths",
            ("", "met", "largest bias", "steps", "paths"),
            [(name, *_search(results[name])) for name in ("bonds", *_OPTIONS)],
        )
    title, rows = "Sensitivities, ± one standard error", []
    if fixed["held"] == "curve":
        title += ", with today's curve held, so bonds have none"
    else:
        title += ", with the shift held" if saved.shift else ""
        rows = [(f"bond {end:g}", *slopes("bonds", i)) for i, end in enumerate(ends)]
    return output.table(
        title,
        ("", *(f"d/d {x}" for x in results["put"]["sensitivities"])),
        rows + [(name, *slopes(name)) for name in _OPTIONS],
    )


def _search(result: dict[str, Any]) -> list[str]:
    met, bias = "yes" if result["converged"] else "no", np.max(result["bias"])
    return [met, f"{bias:.2g}", f"{result['steps']:,}", f"{result['paths']:,}"]


def _warn_of_units(saved: "SavedModel", given: dict[str, float | None]) -> None:
    """Of a rate that looks as if it were typed in the other units."""
    typical = max(abs(saved.y0), abs(saved.parameters.get("b", 0)))
    for flag, value in given.items():
        if not value:
            continue
        low = saved.units == "percent" and abs(value) < min(typical / 20, 0.2)
        high = saved.units == "decimal" and abs(value) > max(20 * typical, 0.5)
        if low or high:
            rate = value if low else 100 * value
            warnings.warn(
                f"{flag} {value:g} is a rate of {rate:g}%, since the model's units "
                f"are {saved.units}.",
                stacklevel=1,
            )
