"""Options that several commands share, and what they turn into."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, Option

from ..io import options as reader
from ..io.families import FAMILIES, ShortRate
from ..io.saved_model import SavedModel, Steps, Units
from ..io.write import check_writable

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import PRNGKeyArray

T = TypeVar("T")

# The paper's model, and the others with about its volatility at b.
_PAPER, _START = {"a": 0.1, "b": 0.04, "sigma": 0.6}, 0.06
_DEFAULTS = {
    "igbm": _PAPER,
    "vasicek": _PAPER | {"sigma": 0.024},
    "cir": _PAPER | {"sigma": 0.12},
    "ckls": _PAPER | {"sigma": 0.27, "gamma": 0.75},
}


def _parameter(name: str, meaning: str) -> Any:
    default = str((_DEFAULTS["ckls"] | _PAPER).get(name, _START))
    return Option(
        f"--{name}", help=meaning, show_default=default, rich_help_panel="Model"
    )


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
    ShortRate | None,
    Option(
        help="The short-rate model.",
        show_default="igbm",
        case_sensitive=False,
        rich_help_panel="Model",
    ),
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
Plot = Annotated[Path | None, Option(help="Draw to this .png, .pdf or .svg file.")]
ModelOut = Annotated[Path | None, Option(help="Save the model to this .json file.")]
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


def for_reader(
    sheet: Sheet,
    encoding: Encoding,
    decimal: Decimal,
    date_order: DateOrder,
    duplicates: Duplicates,
    where: Where,
    missing: Missing,
) -> dict[str, Any]:
    """These flags as the keyword arguments of a reader."""
    plain = sheet, encoding, decimal, date_order, duplicates
    return vars(reader.Options(*plain, _labels(where), _codes(missing)))


def _labels(conditions: list[str] | None) -> dict[str, list[str]]:
    labels: dict[str, list[str]] = {}
    for condition in conditions or ():
        name, equals, label = condition.partition("=")
        if not equals:
            raise ValueError(f"--where must be like Series=B, got {condition!r}")
        labels.setdefault(name, []).append(label)
    return labels


def _codes(given: list[str] | None) -> list[str] | None:
    return [code for code in given if code != "none"] if given else None


def refuse_codes(values: "np.ndarray", given: list[str] | None) -> None:
    """Stop at what looks like a code for no value, which would ruin a fit."""
    from ..io.mixtures import suspect_codes  # which loads pandas

    for sentence in suspect_codes(values, _codes(given)):
        raise ValueError(sentence)


def listed(name: str, text: str, convert: Callable[[str], T]) -> list[T]:
    try:
        return [convert(item.strip()) for item in text.split(",")]
    except ValueError:
        raise ValueError(f"{name} must be a list like 1,2,5, got {text!r}") from None


def check_plot(path: Path | None) -> None:
    if path is not None:
        check_writable("--plot", path, (".png", ".pdf", ".svg"))


def check_model_out(path: Path | None, source: Path) -> None:
    if path is not None:
        check_writable("--out", path, (".json",))
        if path.resolve() == source.resolve():
            raise ValueError(f"--out would overwrite the input file {source}")


def settle_units(known: Units | None, given: Units | None) -> Units | None:
    if known and given and known != given:
        raise ValueError(f"--units is {given}, but the file says {known}")
    return known or given


def chosen_model(
    path: Path | None, family: ShortRate | None = None, **given: float | None
) -> SavedModel:
    """The saved model or else the family's default, with any numbers given."""
    if path is None:
        family = family or "igbm"
        base = SavedModel(family, _DEFAULTS[family], _START, units="decimal")
    else:
        base = SavedModel.load(path)
    if base.family == "heston":
        raise ValueError(
            f"{path} holds a Heston model, and the commands take models of one number: "
            "open it in Python with jaxpoly.load_model"
        )
    if family not in (None, base.family):
        raise ValueError(f"--family is {family}, but {path} holds {base.family}")
    changes = {name: x for name, x in given.items() if x is not None}
    y0 = changes.pop("y0", base.y0)
    for name in changes.keys() - base.parameters.keys():
        raise ValueError(
            f"--{name} is not a parameter of the {base.family} family"
            + (": add --family ckls" if name == "gamma" and path is None else "")
        )
    return dataclasses.replace(base, parameters=base.parameters | changes, y0=y0)


def start_jax() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def key(seed: int) -> "PRNGKeyArray":
    import jax

    start_jax()
    return jax.random.key(seed)


def as_model(saved: SavedModel) -> tuple[Any, float]:
    """The model and start value of the shifted quantity."""
    from ..io.models import as_loaded

    loaded = as_loaded(saved)
    return loaded.model, loaded.y0


def describe(saved: SavedModel) -> str:
    values = saved.parameters | {"y0": saved.y0}
    parts = [f"{name} = {value:.6g}" for name, value in values.items()]
    if isinstance(saved.shift, Steps):
        parts.append(f"a shift in {len(saved.shift.times)} pieces")
    elif saved.shift:
        parts.append(f"shift = {saved.shift:.6g}")
    units = " (percent)" if saved.units == "percent" else ""
    return f"{FAMILIES[saved.family].title} with {', '.join(parts)}{units}"
