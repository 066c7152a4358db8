"""The JSON file that carries a fitted model from one command to another."""

import bisect
import dataclasses
import itertools
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from .._built_in import BUILT_IN, BuiltIn
from .write import atomic

Units = Literal["percent", "decimal"]

_FORMAT, _NEWEST = "jaxpoly-model", 2
_MAX_BYTES = 2**20  # a model takes a few hundred, so anything larger is another file


class StepShift(NamedTuple):
    """A shift that is `values[i]` up to and at `times[i]`, and then the last value."""

    times: tuple[float, ...]
    values: tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class SavedModel:
    """A quantity r that starts at `y0`, where r + `shift` follows the model.

    It holds plain numbers, so it needs no JAX. `io.models` turns it into a model.

    Attributes:
        family: A key of `BUILT_IN`.
        parameters: By name, with time in years.
        y0: A number, or a tuple if the state is a vector.
        units: Those of r, or None if unknown.
        historical: Whether it was fitted to a history, and so is not risk-neutral.
    """

    family: str
    parameters: dict[str, float]
    y0: Any
    shift: float | StepShift = 0.0
    units: Units | None = None
    historical: bool = False

    @property
    def row(self) -> BuiltIn:
        return BUILT_IN[self.family]

    @property
    def has_mean(self) -> bool:
        """Whether the mean has a closed form, which CKLS's lacks if γ > 1."""
        explosive = self.family == "ckls" and self.parameters["gamma"] > 1
        return hasattr(self.row.cls, "mean") and not explosive

    def shift_at(self, t: float) -> float:
        if not isinstance(self.shift, StepShift):
            return self.shift
        return self.shift.values[bisect.bisect_left(self.shift.times[:-1], t)]

    def to_decimal(self, value: float) -> float:
        return value / 100 if self.units == "percent" else value

    def in_decimals(self) -> "SavedModel":
        if self.units is None:
            raise ValueError(
                f"the model does not say whether its value {self.y0:g} is in percent "
                "or in decimals: add --units percent or --units decimal"
            )
        return self.in_units("decimal")

    def in_units(self, units: Units) -> "SavedModel":
        """The same law for a rate, if its own units are known."""
        if units == self.units:
            return self
        unit, shift = 0.01 if units == "percent" else 100, self.shift
        parameters = self.row.rescaled(self.parameters, unit)
        if isinstance(shift, StepShift):
            shift = shift._replace(values=tuple(x / unit for x in shift.values))
        else:
            shift /= unit
        return dataclasses.replace(
            self, parameters=parameters, y0=self.y0 / unit, shift=shift, units=units
        )

    @property
    def shift_as_json(self) -> Any:
        return self.shift._asdict() if isinstance(self.shift, StepShift) else self.shift

    def save(self, path: Path) -> None:
        """Write the oldest version that holds the model.

        A reader of version 1 passes over "historical", and gets every number right.
        """
        plain = self.family == "igbm" and not isinstance(self.shift, StepShift)
        document = {
            "format": _FORMAT,
            "version": 1 if plain else 2,
            "model": self.family,
            "parameters": self.parameters,
            "y0": self.y0,
            "shift": self.shift_as_json,
            "units": self.units,
            "time_unit": "years",
        } | ({"historical": True} if self.historical else {})
        with atomic(path) as file:
            file.write(json.dumps(document, indent=2, allow_nan=False).encode() + b"\n")

    @classmethod
    def load(cls, path: Path) -> "SavedModel":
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

    def numbers(self, table: dict, name: str, count: int | None) -> tuple[float, ...]:
        """A list of `count` numbers, or of one or more."""
        values = table.get(name)
        fits = isinstance(values, list) and len(values) == (count or len(values) or 1)
        if not (values and fits and all(map(_is_number, values))):
            wanted = f"a list of {count or 'one or more'} finite numbers"
            raise self._refusal(table, name, wanted)
        return tuple(map(float, values))


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _shift(file: _ModelFile, document: dict) -> float | StepShift:
    if not isinstance(table := document.get("shift"), dict):
        return file.number(document, "shift")
    times = file.numbers(table, "times", None)
    if any(early >= late for early, late in itertools.pairwise((0, *times))):
        raise file.error("times", "times must be above 0 and strictly increasing")
    return StepShift(times, file.numbers(table, "values", len(times)))
