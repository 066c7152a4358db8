"""The options that settle what a file leaves open."""

from dataclasses import dataclass
from typing import Literal, get_args

DateOrder = Literal["day", "month", "year"]
DecimalMark = Literal[".", ","]
Duplicates = Literal["first", "last"]


@dataclass(frozen=True)
class Options:
    """None means: decide from the file, or raise if it cannot be decided."""

    sheet: str | None
    encoding: str | None
    decimal: DecimalMark | None
    date_order: DateOrder | None
    duplicates: Duplicates | None

    def __post_init__(self) -> None:
        for name, kind in (
            ("decimal", DecimalMark),
            ("date_order", DateOrder),
            ("duplicates", Duplicates),
        ):
            value, allowed = getattr(self, name), get_args(kind)
            if value is not None and value not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, got {value!r}")
