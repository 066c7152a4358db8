"""Options that several commands share, and what they turn into."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, Option

import jaxpoly as jp

from ..io import options as reader
from ..io.mixtures import suspect_codes
from ..io.saved_model import SavedModel, Units
from ..io.write import check_writable

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import PRNGKeyArray

T = TypeVar("T")

PAPER = SavedModel(a=0.1, b=0.04, sigma=0.6, y0=0.06, units="decimal")


def _parameter(name: str, meaning: str) -> Any:
    default = str(getattr(PAPER, name))
    return Option(
        f"--{name}", help=meaning, show_default=default, rich_help_panel="Model"
    )


def _reading(meaning: str) -> Any:
    return Option(help=meaning, rich_help_panel="Only if a message asks")


A = Annotated[float | None, _parameter("a", "Speed of mean reversion.")]
B = Annotated[float | None, _parameter("b", "Long-run level.")]
Sigma = Annotated[float | None, _parameter("sigma", "Volatility.")]
Y0 = Annotated[float | None, _parameter("y0", "Start value.")]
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


def where(conditions: list[str] | None) -> dict[str, list[str]]:
    labels: dict[str, list[str]] = {}
    for condition in conditions or ():
        name, equals, label = condition.partition("=")
        if not equals:
            raise ValueError(f"--where must be like Series=B, got {condition!r}")
        labels.setdefault(name, []).append(label)
    return labels


def missing(codes: list[str] | None) -> list[str] | None:
    return [code for code in codes if code != "none"] if codes else None


def refuse_codes(values: "np.ndarray", given: list[str] | None) -> None:
    """Stop at what looks like a code for no value, which would ruin a fit."""
    for sentence in suspect_codes(values, missing(given)):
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


def chosen_model(path: Path | None, **given: float | None) -> SavedModel:
    """The saved model or else the paper's, with the parameters that were given."""
    base = PAPER if path is None else SavedModel.load(path)
    changes: Any = {name: x for name, x in given.items() if x is not None}
    return dataclasses.replace(base, **changes)


def start_jax() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def key(seed: int) -> "PRNGKeyArray":
    import jax

    start_jax()
    return jax.random.key(seed)


def as_igbm(saved: SavedModel) -> tuple["jp.IGBM", float]:
    """The model and start value of the shifted quantity."""
    return jp.IGBM(**saved.parameters), saved.y0 + saved.shift


def describe(saved: SavedModel) -> str:
    values = (
        saved.parameters
        | {"y0": saved.y0}
        | ({"shift": saved.shift} if saved.shift else {})
    )
    units = " (percent)" if saved.units == "percent" else ""
    return "IGBM with " + ", ".join(f"{k} = {v:.6g}" for k, v in values.items()) + units
