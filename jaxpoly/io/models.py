"""The JSON file that carries a model between commands, and to and from Python."""

import dataclasses
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np

from .. import _checks
from .._built_in import BUILT_IN, BuiltIn, name_of
from ..models.base import AbstractModel
from ..rates.shifts import Shift
from .options import Units
from .write import atomic, check_writable

_FORMAT, _NEWEST = "jaxpoly-model", 2
_MAX_BYTES = 2**20  # a model takes a few hundred, so anything larger is another file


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
    saved = SavedModel.of(model, y0, shift, units, historical)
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
    saved = saved.in_units("decimal") if decimals else saved
    try:
        return LoadedModel(*saved.built(), saved.shift, saved.units, saved.historical)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


@dataclasses.dataclass(frozen=True)
class SavedModel:
    """A file's own numbers: r starts at `y0`, and y = r + `shift` follows the model.

    Attributes:
        family: A key of `BUILT_IN`.
        parameters: By name, with time in years.
        y0: A number, or a list if the state is a vector.
        units: Those of r, or None if unknown.
    """

    family: str
    parameters: dict[str, float]
    y0: Any
    shift: float | Shift = 0.0
    units: Units | None = None
    historical: bool = False

    @classmethod
    def of(
        cls, model: Any, y0: Any, shift: Any, units: Any, historical: bool = False
    ) -> Self:
        """From `save_model`'s arguments, which it checks."""
        if (family := name_of(type(model))) is None:
            titles = ", ".join(row.title for row in BUILT_IN.values())
            raise TypeError(
                f"A model file holds one of {titles}, and not {type(model).__name__}: "
                "save other models with equinox.tree_serialise_leaves"
            )
        if units is not None:
            _checks.choice("units", units, get_args(Units))
        _checks.finite("y0", y0)
        model.check(y0 := np.asarray(y0, float))
        row, shift = BUILT_IN[family], _storable(shift)
        if y0.ndim and (shift or units):
            raise ValueError(
                f"shift and units are for a rate, and {row.title} is not one"
            )
        parameters = {name: float(getattr(model, name)) for name in row.defaults}
        saved = cls(family, parameters, y0, shift, units, bool(historical))
        return dataclasses.replace(saved, y0=(y0 - saved.shift_at(0)).tolist())

    @property
    def row(self) -> BuiltIn:
        return BUILT_IN[self.family]

    def built(self) -> tuple[Any, Any]:
        """The model and the start of y, both checked."""
        model, start = (
            self.row.cls(**self.parameters),
            np.add(self.y0, self.shift_at(0)),
        )
        model.check(np.asarray(start))
        return model, start if start.ndim else float(start)

    def shift_at(self, t: Any) -> Any:
        """In NumPy, which keeps the file's digits if JAX is in float32."""
        if not isinstance(self.shift, Shift):
            return self.shift
        return self.shift.values[np.searchsorted(self.shift.times[:-1], t)]

    def mean(self, t: Any) -> Any:
        """That of r, or NaN if it has no closed form, as for CKLS with γ > 1."""
        model, start = self.built()
        try:
            return np.asarray(model.mean(start, t)) - self.shift_at(t)
        except (AttributeError, ValueError):
            return np.full(np.shape(t), np.nan)

    def in_units(self, units: Units) -> Self:
        """The same law for a rate, whose own units must be known."""
        if units == self.units:
            return self
        unit, shift = 0.01 if units == "percent" else 100, self.shift
        parameters = self.row.rescaled(self.parameters, unit)
        if isinstance(shift, Shift):
            shift = Shift(shift.times, shift.values / unit)
        else:
            shift /= unit
        return dataclasses.replace(
            self, parameters=parameters, y0=self.y0 / unit, shift=shift, units=units
        )

    def numbers(self) -> dict[str, Any]:
        """The entries that the file shares with the commands' JSON reports."""
        shift = self.shift
        if isinstance(shift, Shift):
            shift = {"times": shift.times.tolist(), "values": shift.values.tolist()}
        return {"parameters": self.parameters, "y0": self.y0, "shift": shift}

    def save(self, path: Path) -> None:
        """Write the oldest version that holds the model.

        A reader of version 1 passes over "historical", and gets every number right.
        """
        plain = self.family == "igbm" and not isinstance(self.shift, Shift)
        document = {
            "format": _FORMAT,
            "version": 1 if plain else 2,
            "model": self.family,
            **self.numbers(),
            "units": self.units,
            "time_unit": "years",
        } | ({"historical": True} if self.historical else {})
        with atomic(path) as file:
            file.write(json.dumps(document, indent=2, allow_nan=False).encode() + b"\n")

    @classmethod
    def load(cls, path: Path) -> Self:
        file = _ModelFile(path)
        document = file.document
        if (version := file.number(document, "version")) not in range(1, _NEWEST + 1):
            raise ValueError(
                f"{path} has format version {version:g}, and this jaxpoly reads up to "
                f"version {_NEWEST}: upgrade jaxpoly"
            )
        family = file.choice(document, "model", list(BUILT_IN))
        file.choice(document, "time_unit", ["years"])
        historical = bool(file.choice(document, "historical", [True, False, None]))
        table, row = document.get("parameters", {}), BUILT_IN[family]
        parameters = {name: file.number(table, name) for name in row.defaults}
        if version > 1 and (extra := sorted({*table} - {*parameters})):
            raise file.error(extra[0], f"{family} has no parameter {extra[0]}")
        if not row.is_scalar:
            file.choice(document, "units", [None])
            file.choice(document, "shift", [0.0, 0])
            y0 = file.numbers(document, "y0", len(row.y0))
            return cls(family, parameters, y0, historical=historical)
        units = file.choice(document, "units", [*get_args(Units), None])
        y0, shift = file.number(document, "y0"), _shift(file, document)
        return cls(family, parameters, y0, shift, units, historical)


class _ModelFile:
    """The `document` in a file that someone may have edited. Errors give the line."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
        self.path, self.document = path, {}
        self._text = raw.decode(json.detect_encoding(raw), "replace")
        try:
            if len(raw) <= _MAX_BYTES and self._text.lstrip().startswith("{"):
                self.document = json.loads(self._text, object_pairs_hook=self._table)
        except json.JSONDecodeError as error:
            raise self._syntax_error(error) from None
        except RecursionError:
            pass
        if self.document.get("format") != _FORMAT:
            raise ValueError(f"{path} is not a model saved by jaxpoly")

    def _at(self, position: int, cause: str) -> ValueError:
        line = self._text.count("\n", 0, position) + 1
        return ValueError(f"{self.path}, line {line}: {cause}")

    def _syntax_error(self, error: json.JSONDecodeError) -> ValueError:
        # Python points at a trailing comma from 3.13, and before that at the bracket.
        for comma in re.finditer(r",\s*[]}]", self._text):
            if comma.start() <= error.pos < comma.end():
                cause = f"JSON allows no trailing comma before {comma[0][-1]}"
                return self._at(comma.start(), cause)
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        return self._at(error.pos, f"not valid JSON at column {error.colno}: {cause}")

    def _table(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table = {}
        for name, value in pairs:
            if name in table:
                raise self.error(name, f"{name} is given twice")
            table[name] = value
        return table

    def error(self, name: str, cause: str) -> ValueError:
        """An error on the line that has the key `name`, if there is one."""
        keys = list(re.finditer(rf'"{re.escape(name)}"\s*:', self._text))
        if not keys:
            return ValueError(f"{self.path}: {cause}")
        return self._at(keys[-1].start(), cause)

    def _refusal(self, table: Any, name: str, wanted: str) -> ValueError:
        given = isinstance(table, dict) and name in table
        found = f"got {json.dumps(table[name]):.60}" if given else "and is missing"
        return self.error(name, f"{name} must be {wanted}, {found}")

    def choice(self, table: dict, name: str, allowed: Sequence[Any]) -> Any:
        value = table.get(name)
        if not any(value == x and type(value) is type(x) for x in allowed):
            listed = json.dumps([x for x in allowed if x is not None or name in table])
            raise self._refusal(table, name, f"one of {listed}")
        return value

    def number(self, table: Any, name: str) -> float:
        if not isinstance(table, dict) or not _is_number(table.get(name)):
            raise self._refusal(table, name, "a finite number")
        return float(table[name])

    def numbers(self, table: dict, name: str, count: int | None) -> list[float]:
        """A list of `count` numbers, or of one or more."""
        values = table.get(name)
        fits = isinstance(values, list) and len(values) == (count or len(values) or 1)
        if not (values and fits and all(map(_is_number, values))):
            wanted = f"a list of {count or 'one or more'} finite numbers"
            raise self._refusal(table, name, wanted)
        return list(map(float, values))


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _shift(file: _ModelFile, document: dict) -> float | Shift:
    if not isinstance(table := document.get("shift"), dict):
        return file.number(document, "shift")
    times = file.numbers(table, "times", None)
    if (np.diff(times, prepend=0) <= 0).any():
        raise file.error("times", "times must be above 0 and strictly increasing")
    return Shift(times, file.numbers(table, "values", len(times)))


def _storable(shift: Any) -> float | Shift:
    if isinstance(shift, Shift):
        return shift
    if callable(shift):
        raise TypeError(
            "A model file cannot hold any function as its shift: give a number, or "
            "the shift that fit_curve(exact=True) found"
        )
    _checks.scalar("shift", shift)
    _checks.finite("shift", shift)
    return float(shift)
