"""The JSON file that carries a fitted model from one command to another."""

import dataclasses
import json
from pathlib import Path
from typing import Any, Literal, get_args

from .write import atomic

Units = Literal["percent", "decimal"]

_FORMAT, _VERSION = "jaxpoly-model", 1
_MAX_BYTES = 2**16


@dataclasses.dataclass(frozen=True)
class SavedModel:
    """A quantity r that starts at `y0`, where r + `shift` is IGBM(a, b, sigma).

    Time is in years. `b`, `y0` and `shift` are in `units`, which is None if unknown.
    """

    a: float
    b: float
    sigma: float
    y0: float
    shift: float = 0.0
    units: Units | None = None

    def in_decimals(self) -> "SavedModel":
        if self.units is None:
            raise ValueError(
                f"the model does not say whether its value {self.y0:g} is in percent "
                "or in decimals: add --units percent or --units decimal"
            )
        b, y0, shift = map(self.to_decimal, (self.b, self.y0, self.shift))
        return SavedModel(self.a, b, self.sigma, y0, shift, "decimal")

    def to_decimal(self, value: float) -> float:
        return value / 100 if self.units == "percent" else value

    @property
    def parameters(self) -> dict[str, float]:
        return {"a": self.a, "b": self.b, "sigma": self.sigma}

    def save(self, path: Path) -> None:
        document = {
            "format": _FORMAT,
            "version": _VERSION,
            "model": "igbm",
            "parameters": self.parameters,
            "y0": self.y0,
            "shift": self.shift,
            "units": self.units,
            "time_unit": "years",
        }
        with atomic(path) as file:
            file.write(json.dumps(document, indent=2, allow_nan=False).encode() + b"\n")

    @classmethod
    def load(cls, path: Path) -> "SavedModel":
        with path.open("rb") as file:
            text = file.read(_MAX_BYTES)
        try:
            document = json.loads(text)
        except (ValueError, RecursionError):
            document = None
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise ValueError(f"{path} is not a model saved by `jaxpoly fit --out`")
        if document.get("version") != _VERSION:
            raise ValueError(
                f"{path} has format version {document.get('version')!r}, and this "
                f"jaxpoly reads version {_VERSION}: upgrade jaxpoly"
            )
        for name, allowed in [
            ("model", ["igbm"]),
            ("time_unit", ["years"]),
            ("units", [*get_args(Units), None]),
        ]:
            if document.get(name) not in allowed:
                raise ValueError(f"{path}: {name} must be one of {json.dumps(allowed)}")

        def number(table: Any, name: str) -> float:
            value = table.get(name) if isinstance(table, dict) else None
            if not isinstance(value, int | float) or not abs(value) < 1e300:
                raise ValueError(
                    f"{path}: {name} must be a finite number, got {value!r}"
                )
            return float(value)

        a, b, sigma = (
            number(document.get("parameters"), x) for x in ("a", "b", "sigma")
        )
        y0, shift = number(document, "y0"), number(document, "shift")
        return cls(a, b, sigma, y0, shift, document.get("units"))
