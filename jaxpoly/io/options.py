"""The options that settle what a file leaves open, and how messages point to them."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

Units = Literal["percent", "decimal"]
DateOrder = Literal["day", "month", "year"]
DecimalMark = Literal[".", ","]
Duplicates = Literal["first", "last"]
OneOrMore = str | float | Iterable[str | float]
_CHOICES = {"decimal": DecimalMark, "date_order": DateOrder, "duplicates": Duplicates}


@dataclass(frozen=True)
class Options:
    sheet: str | None = None
    encoding: str | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    duplicates: Duplicates | None = None
    where: Mapping[str, OneOrMore] | None = None
    missing: OneOrMore | None = None

    def __post_init__(self) -> None:
        for name, kind in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *get_args(kind)):
                raise ValueError(f"{name} must be one of {get_args(kind)}: {value!r}")
        if not isinstance(self.where, Mapping | None):
            raise TypeError(f"where must be like {{'Series': 'B'}}, got {self.where!r}")


def as_texts(cells: Any) -> list[str]:
    several = isinstance(cells, Iterable) and not isinstance(cells, str)
    return [str(cell) for cell in (cells if several else [cells]) if cell is not None]


def quote(cell: str, limit: int = 40) -> str:
    """`cell` in quotes, cut short and with control characters escaped."""
    return repr(cell if len(cell) <= limit else cell[:limit] + "...")


def listing(names: Sequence[str], limit: int = 20) -> str:
    listed = ", ".join(quote(name, 200) for name in names[:limit])
    return f"{listed} and {len(names) - limit} more" if names[limit:] else listed


def option(name: str, *values: str) -> str:
    """Ways to set an option, each like `date_order="day" (--date-order day)`."""
    flag = name.replace("_", "-")
    return " or ".join(f'{name}="{v}" (--{flag} {shlex.quote(v)})' for v in values)
