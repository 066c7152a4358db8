"""Models to and from the command line's model file."""

import dataclasses
import os
from pathlib import Path
from typing import Any, get_args

import numpy as np

from .. import _checks
from .._built_in import BUILT_IN, name_of
from ..models.base import AbstractModel
from ..rates.shifts import Shift
from .saved_model import SavedModel, StepShift, Units
from .write import check_writable


@dataclasses.dataclass(frozen=True, eq=False)
class LoadedModel:
    """The result of `load_model`: what `save_model` was given.

    Attributes:
        model: The model.
        y0: Its start value.
        shift: A number or a function of time. The quantity is y − shift.
        units: "percent", "decimal", or None if unknown. Pricing needs decimals.
        historical: Whether it was fitted to a history, and so is not risk-neutral.
    """

    model: Any
    y0: Any
    shift: float | Shift
    units: Units | None
    historical: bool


def save_model(
    path: str | os.PathLike,
    model: AbstractModel,
    y0: Any,
    *,
    shift: float | Shift = 0.0,
    units: Units | None = None,
    historical: bool = False,
) -> None:
    """Write a built-in model to a .json file, which `--model` and `load_model` open.

    The file appears only when it is complete.

    Args:
        path: Where to write.
        model: A built-in model, such as a `CIR` or a `Heston`, with time in years.
        y0: The model's start value.
        shift: The quantity is y − shift: a number, or the `shift` from `fit_curve`.
        units: "percent" or "decimal", if the quantity is a rate.
        historical: Marks a fit to a history, which `jaxpoly price` then points out.
    """
    saved = as_saved(model, y0, shift, units, historical)
    check_writable("path", Path(path), (".json",))
    saved.save(Path(path))


def load_model(path: str | os.PathLike, *, decimals: bool = False) -> LoadedModel:
    """Open a model from `save_model`, `jaxpoly fit --out` or `jaxpoly fit-curve --out`.

    It stays in the file's units. With `decimals`, a model in percent is converted, as
    `bond_prices` needs, and one in unknown units is refused.
    """
    saved = SavedModel.load(Path(path))
    if decimals and saved.units is None:
        raise ValueError(
            f'{path} does not say what its rates are in: set its "units" to "percent" '
            'or "decimal"'
        )
    try:
        return as_loaded(saved.in_decimals() if decimals else saved)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def as_saved(
    model: AbstractModel, y0: Any, shift: Any, units: Any, historical: bool = False
) -> SavedModel:
    """`save_model`'s arguments, checked and as the file holds them."""
    if (family := name_of(type(model))) is None:
        titles = ", ".join(row.title for row in BUILT_IN.values())
        raise TypeError(
            f"A model file holds one of {titles}, and not {type(model).__name__}: save "
            "other models with equinox.tree_serialise_leaves"
        )
    if units is not None:
        _checks.choice("units", units, get_args(Units))
    _checks.finite("y0", y0)
    model.check(y0 := np.asarray(y0, float))
    parameters = {x: float(getattr(model, x)) for x in BUILT_IN[family].defaults}
    saved = SavedModel(family, parameters, y0, _plain(shift), units, bool(historical))
    if not y0.ndim:
        return dataclasses.replace(saved, y0=float(y0) - saved.shift_at(0))
    if saved.shift or units:
        raise ValueError(
            f"shift and units are for a rate, and {saved.row.title} is not one"
        )
    return dataclasses.replace(saved, y0=tuple(y0.tolist()))


def as_loaded(saved: SavedModel) -> LoadedModel:
    """The model that a file describes, with its start value checked."""
    model = saved.row.cls(**saved.parameters)
    y0 = np.array(saved.y0) if np.ndim(saved.y0) else saved.y0 + saved.shift_at(0)
    model.check(np.asarray(y0))
    shift = Shift(*saved.shift) if isinstance(saved.shift, StepShift) else saved.shift
    return LoadedModel(model, y0, shift, saved.units, saved.historical)


def _plain(shift: Any) -> float | StepShift:
    if isinstance(shift, Shift):
        return StepShift(tuple(shift.times.tolist()), tuple(shift.values.tolist()))
    if callable(shift):
        raise TypeError(
            "A model file cannot hold any function as its shift: give a number, or "
            "the shift that fit_curve(exact=True) found"
        )
    _checks.scalar("shift", shift)
    _checks.finite("shift", shift)
    return float(shift)
