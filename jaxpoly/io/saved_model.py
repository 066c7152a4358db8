"""The JSON file that carries a fitted model from one command to another."""

import bisect
import dataclasses
import itertools
import json
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from .families import FAMILIES
from .json_file import JsonFile
from .write import atomic

Units = Literal["percent", "decimal"]

_FORMAT, _NEWEST = "jaxpoly-model", 2


class Steps(NamedTuple):
    """A shift that is `values[i]` up to and at `times[i]`, and then the last value."""

    times: tuple[float, ...]
    values: tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class SavedModel:
    """A quantity r that starts at `y0`, where r + `shift` follows the model.

    It holds plain numbers, so it needs no JAX. `io.models` turns it into a model.

    Attributes:
        family: A key of `FAMILIES`.
        parameters: By name, with time in years.
        y0: A number, or Heston's price and variance.
        units: Those of r, or None if unknown.
        historical: Whether it was fitted to a history, and so is not risk-neutral.
    """

    family: str
    parameters: dict[str, float]
    y0: Any
    shift: float | Steps = 0.0
    units: Units | None = None
    historical: bool = False

    @property
    def has_mean(self) -> bool:
        """Whether the mean has a closed form."""
        return self.parameters.get("gamma", 1) <= 1

    def shift_at(self, t: float) -> float:
        if not isinstance(self.shift, Steps):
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

        def convert(value: float) -> float:
            return value * 100 if units == "percent" else value / 100

        parameters, shift = dict(self.parameters), self.shift
        elasticity = parameters.get("gamma", FAMILIES[self.family].elasticity or 0)
        parameters["sigma"] *= convert(1) ** (1 - elasticity)
        if "b" in parameters:
            parameters["b"] = convert(parameters["b"])
        if isinstance(shift, Steps):
            shift = Steps(shift.times, tuple(map(convert, shift.values)))
        else:
            shift = convert(shift)
        return dataclasses.replace(
            self, parameters=parameters, y0=convert(self.y0), shift=shift, units=units
        )

    @property
    def shift_as_json(self) -> Any:
        return self.shift._asdict() if isinstance(self.shift, Steps) else self.shift

    def save(self, path: Path) -> None:
        """Write the oldest version that holds the model.

        A reader of version 1 passes over "historical", and gets every number right.
        """
        plain = self.family == "igbm" and not isinstance(self.shift, Steps)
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
        file = JsonFile(path)
        document = file.document
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise ValueError(f"{path} is not a model saved by jaxpoly")
        if (version := file.number(document, "version")) not in range(1, _NEWEST + 1):
            raise ValueError(
                f"{path} has format version {version:g}, and this jaxpoly reads up to "
                f"version {_NEWEST}: upgrade jaxpoly"
            )
        family = file.choice(document, "model", list(FAMILIES))
        file.choice(document, "time_unit", ["years"])
        historical = bool(file.choice(document, "historical", [True, False, None]))
        table, names = document.get("parameters"), FAMILIES[family].parameters
        parameters = {name: file.number(table, name) for name in names}
        if version > 1 and (extra := sorted(set(document["parameters"]) - set(names))):
            raise file.error(extra[0], f"{family} has no parameter {extra[0]}")
        if family == "heston":
            file.choice(document, "units", [None])
            file.choice(document, "shift", [0.0, 0])
            y0 = file.numbers(document, "y0", 2)
            return cls(family, parameters, y0, historical=historical)
        units = file.choice(document, "units", [*get_args(Units), None])
        y0, shift = file.number(document, "y0"), _shift(file, document)
        return cls(family, parameters, y0, shift, units, historical)


def _shift(file: JsonFile, document: dict) -> float | Steps:
    if not isinstance(table := document.get("shift"), dict):
        return file.number(document, "shift")
    times = file.numbers(table, "times", None)
    if any(early >= late for early, late in itertools.pairwise((0, *times))):
        raise file.error("times", "times must be above 0 and strictly increasing")
    return Steps(times, file.numbers(table, "values", len(times)))
