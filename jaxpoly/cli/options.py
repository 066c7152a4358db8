"""Options that several commands share, and what they turn into."""

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, BadParameter, CallbackParam, Option

from .._built_in import BUILT_IN
from ..io import options as reader
from ..io.options import Units
from ..io.write import check_writable

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import PRNGKeyArray

    from ..io.models import SavedModel

T = TypeVar("T")


def scalar_models() -> list[str]:
    return [name for name, row in BUILT_IN.items() if row.is_scalar]


def _short_rates() -> list[str]:
    """The models with a speed, a level and a volatility, which the flags can set."""
    flags = {"a", "b", "sigma"}
    return [x for x in scalar_models() if {*BUILT_IN[x].defaults} - {"gamma"} == flags]


def family(meaning: str, choices: Callable[[], list[str]], **settings: Any) -> Any:
    """The option --family, which takes its `choices` from the table of models."""

    def check(name: str | None) -> str | None:
        if name is not None and name.lower() not in choices():
            raise BadParameter(f"{name!r} is not one of {reader.listing(choices())}.")
        return name and name.lower()

    meaning = f"{meaning}: {', '.join(choices())}."
    return Option(help=meaning, callback=check, show_default="igbm", **settings)


def _parameter(name: str, meaning: str) -> Any:
    """A flag that shows the default of the first model that has such a parameter."""
    rows = (row.defaults | {"y0": row.y0} for row in BUILT_IN.values())
    default = next(str(row[name]) for row in rows if name in row)
    return Option(
        f"--{name}", help=meaning, show_default=default, rich_help_panel="Model"
    )


def output_file(verb: str, *suffixes: str) -> Any:
    """A flag that names a file to write, which is checked before any work."""

    def check(flag: CallbackParam, path: Path | None) -> Path | None:
        if path is not None:
            check_writable(flag.opts[0], path, suffixes)
        return path

    return Option(help=f"{verb} to this {' or '.join(suffixes)} file.", callback=check)


def _reading(meaning: str) -> Any:
    return Option(help=meaning, rich_help_panel="Only if a message asks")


A = Annotated[float | None, _parameter("a", "Speed of mean reversion.")]
B = Annotated[float | None, _parameter("b", "Long-run level.")]
Sigma = Annotated[
    float | None, _parameter("sigma", "Volatility; the default shown is IGBM's.")
]
Gamma = Annotated[float | None, _parameter("gamma", "CKLS's power of y.")]
Y0 = Annotated[float | None, _parameter("y0", "Start value.")]
Family = Annotated[
    str | None, family("The short-rate model", _short_rates, rich_help_panel="Model")
]
Model = Annotated[
    Path | None,
    Option(
        help="A model saved by a fit. Other options override it, in its units.",
        rich_help_panel="Model",
    ),
]
T1 = Annotated[float, Option("--t1", "-T", help="End time, in years.")]
Paths = Annotated[int, Option(help="Number of paths.", min=1)]
Seed = Annotated[int, Option(help="Random seed.", min=0, max=2**63 - 1)]
Json = Annotated[bool, Option("--json", help="Print JSON alone.")]
Plot = Annotated[Path | None, output_file("Draw", ".png", ".pdf", ".svg")]
ModelOut = Annotated[Path | None, output_file("Save the model", ".json")]
UnitsOption = Annotated[Units | None, Option(help="What the rates are written in.")]

File = Annotated[Path, Argument(help="A CSV, TSV or text file, or a workbook.")]
Sheet = Annotated[str | None, _reading("The worksheet.")]
Encoding = Annotated[str | None, _reading("The code page, such as cp1251.")]
Decimal = Annotated[reader.DecimalMark | None, _reading("The decimal mark.")]
DateOrder = Annotated[reader.DateOrder | None, _reading("What is first in 01/02/03.")]
Duplicates = Annotated[
    reader.Duplicates | None, _reading("Which repeated date counts.")
]
Where = Annotated[list[str] | None, _reading("One series of several, as Series=B.")]
Missing = Annotated[list[str] | None, _reading("A code for no value, such as -99.99.")]


def read(function: Callable[..., T], flags: dict[str, Any], *arguments: Any) -> T:
    """Call a reader with those of a command's `flags` that are a reader's options."""
    if flags["out"] and Path(flags["out"]).resolve() == Path(flags["file"]).resolve():
        raise ValueError(f"--out would overwrite the input file {flags['file']}")
    given = {each.name: flags[each.name] for each in dataclasses.fields(reader.Options)}
    given |= {"where": {}, "missing": _codes(given["missing"])}
    for name, label in pairs("--where", flags["where"], "Series=B"):
        given["where"].setdefault(name, []).append(label)
    # The command prints the result's notes itself.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return function(*arguments, **given)


def pairs(flag: str, given: list[str] | None, example: str) -> list[list[str]]:
    """The name and the value in each use of a flag such as --where Series=B."""
    for text in given or ():
        if "=" not in text:
            raise ValueError(f"{flag} must be like {example}, got {text!r}")
    return [text.split("=", 1) for text in given or ()]


def _codes(given: list[str] | None) -> list[str] | None:
    return [code for code in given if code != "none"] if given else None


def refuse_codes(values: "np.ndarray", given: list[str] | None) -> None:
    """Stop at what looks like a code for no value, which would ruin a fit."""
    from ..io.table import suspect_codes  # which loads pandas

    for sentence in suspect_codes(values, _codes(given)):
        raise ValueError(sentence)


def listed(name: str, text: str, convert: Callable[[str], T]) -> list[T]:
    try:
        return [convert(item.strip()) for item in text.split(",")]
    except ValueError:
        raise ValueError(f"{name} must be a list like 1,2,5, got {text!r}") from None


def settle_units(known: Units | None, given: Units | None) -> Units | None:
    if known and given and known != given:
        raise ValueError(f"--units is {given}, but the file says {known}")
    return known or given


def chosen_model(
    path: Path | None, family: str | None = None, /, **given: float | None
) -> "SavedModel":
    """The saved model or else the family's default, with any numbers given."""
    from ..io.models import SavedModel

    if path is None:
        row = BUILT_IN[family or "igbm"]
        base = SavedModel(family or "igbm", row.defaults, row.y0, units="decimal")
    else:
        base = SavedModel.load(path)
    if not base.row.is_scalar:
        raise ValueError(
            f"{path} holds a {base.row.title} model, and the commands take models of "
            "one number: open it in Python with jaxpoly.load_model"
        )
    if family not in (None, base.family):
        raise ValueError(f"--family is {family}, but {path} holds {base.family}")
    changes = {name: x for name, x in given.items() if x is not None}
    y0 = changes.pop("y0", base.y0)
    for name in changes.keys() - base.parameters.keys():
        owners = [x for x in scalar_models() if name in BUILT_IN[x].defaults]
        raise ValueError(
            f"{name} is not a parameter of the {base.family} family"
            + (f": add --family {owners[0]}" if owners and path is None else "")
        )
    return dataclasses.replace(base, parameters=base.parameters | changes, y0=y0)


def start_jax(seed: int) -> "PRNGKeyArray":
    """Load JAX in float64, which must precede building a model. Gives the key."""
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax.random.key(seed)
