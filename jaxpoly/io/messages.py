"""Pieces of the readers' one-line messages."""

import shlex
from collections.abc import Sequence


def quote(cell: str, limit: int = 40) -> str:
    """`cell` in quotes, cut short and with control characters escaped."""
    return repr(cell if len(cell) <= limit else cell[:limit] + "...")


def listing(names: Sequence[str], limit: int = 20) -> str:
    """The first `limit` names, each long enough to be typed back."""
    listed = ", ".join(quote(name, 200) for name in names[:limit])
    return f"{listed} and {len(names) - limit} more" if names[limit:] else listed


def option(name: str, *values: str) -> str:
    """Ways to set an option, each as a keyword and as a flag.

    >>> option("date_order", "day")
    'date_order="day" (--date-order day)'
    """
    flag = name.replace("_", "-")
    return " or ".join(f'{name}="{v}" (--{flag} {shlex.quote(v)})' for v in values)
