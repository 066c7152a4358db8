"""Printing: text that stays text, tables, and strict JSON."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table


def plain(text: Any) -> str:
    """One line with no control characters, which a terminal would obey."""
    line = " ".join(str(text).split())
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


def say(text: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(plain(text).encode(encoding, "backslashreplace").decode(encoding))


def complain(kind: str, message: Any) -> None:
    print(f"{kind}: {plain(message)}", file=sys.stderr)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for i, name in enumerate(header):
        drawn.add_column(name, justify="right" if i else "left", overflow="fold")
    for row in rows:
        drawn.add_row(*row)
    say()
    say(title)
    Console(markup=False, emoji=False, highlight=False).print(drawn)


def number(value: float, spec: str = ".6g") -> str:
    return format(value, spec) if math.isfinite(value) else "-"


def with_error(value: float, stderr: float, spec: str = ".6g") -> str:
    return f"{number(value, spec)} ± {number(stderr, '.2g')}"


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(report: dict[str, Any]) -> None:
    """Print a report, with null for what is not finite."""
    print(json.dumps(_strict(report), indent=2, allow_nan=False))
