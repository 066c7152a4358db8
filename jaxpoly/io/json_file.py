"""A small JSON file that someone may have edited, with errors that give the line."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_MAX_BYTES = 2**20


class JsonFile:
    """The `document` in a file, which is None if the file does not look like JSON."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
        self.path, self.document = path, None
        self._text = raw.decode(json.detect_encoding(raw), "replace")
        if len(raw) > _MAX_BYTES or not self._text.lstrip().startswith("{"):
            return
        try:
            self.document = json.loads(self._text, object_pairs_hook=self._table)
        except json.JSONDecodeError as error:
            raise self._syntax_error(error) from None
        except RecursionError:
            return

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
