"""Printing: text that stays text, tables, and strict JSON."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    from ..io.models import SavedModel


def plain(text: Any) -> str:
    """One line with no control characters, which a terminal would obey."""
    line = " ".join(str(text).split())
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


def say(text: str = "") -> None:
    print(plain(text))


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


def describe(saved: "SavedModel") -> str:
    values = saved.parameters | {"y0": saved.y0}
    parts = [f"{name} = {value:.6g}" for name, value in values.items()]
    if callable(saved.shift):
        parts.append(f"a shift in {len(saved.shift.times)} pieces")
    elif saved.shift:
        parts.append(f"shift = {saved.shift:.6g}")
    units = " (percent)" if saved.units == "percent" else ""
    return f"{saved.row.title} with {', '.join(parts)}{units}"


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
