"""What may be mixed into a column: other series, and codes for missing values."""

import re
import shlex
from typing import Any

import numpy as np
import pandas as pd

from .cells import fold
from .grid import MISSING, NUMBER
from .options import as_texts, listing, quote
from .table import Table

_SERIES_NAME = re.compile(
    r"(?i)series|symbol|ticker|countr|tenor|maturit|(?<![a-z])(?:id|code|name|key)$"
)
_FLAG_NAME = re.compile(r"(?i)flag|status|note|comment|remark|qualit|conf|revis")
_FLAG = re.compile(
    r"(?i)(?:prov|prel|final|revis|estim|actual|break|holiday)\w*|[epr*]?"
    r"|(?:mon|tue|wed|thu|fri|sat|sun)(?:\w*day)?"
)
_CODES = (0, 9.99, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.99, 99999, 999999)


def select(table: Table) -> None:
    """Keep the rows that `where` asks for."""
    for name, wanted in (table.options.where or {}).items():
        if len(found := table.find(name)) != 1:
            raise ValueError(f"where takes one of {listing(table.names)}, not {name!r}")
        groups, labels = pd.factorize(table.body[:, found[0]].astype(object))
        keep, folded = np.zeros(len(labels), bool), np.array(list(map(fold, labels)))
        for value in as_texts(wanted) or [""]:
            same = labels == value if value in labels else folded == fold(value)
            if value != "*" and not same.any():
                choices = f"choose from {listing(list(labels))}"
                raise ValueError(f"no {value!r} in column {name!r}; {choices}")
            keep |= same | (value == "*")
        if "" in labels[~keep]:
            table.notes.append(f"rows with nothing in {name!r} are left out")
        table.body = table.body.take(keep[groups])


def require_one_series(table: Table, dates: Any, keys: list, values: list) -> None:
    """Refuse to splice the series that a column other than these tells apart."""
    rows = (table.body.kinds[:, values] > MISSING).any(1)
    times = np.arange(rows.sum()) if dates is None else np.sort(dates[rows].view(int))
    stacked = (np.diff(times) == 0).sum() > 0.3 * rows.sum()
    keys = keys + [j for name in table.options.where or {} for j in table.find(name)]
    for j in sorted({*range(len(table.names))} - {*keys, *values}):
        name, numeric = table.names[j], table.body.has(NUMBER, ..., j).any()
        named = bool(_SERIES_NAME.search(name))
        plain = not numeric or (table.body.kinds[rows, j] > MISSING).all()
        if _FLAG_NAME.search(name) or (numeric and not (plain and (named or stacked))):
            continue
        labels = list(pd.unique(table.body[rows, j].astype(object)))
        # Labels recur. Only text that evidently names series need not.
        evident = stacked or (named and dates is not None)
        most = 0.5 if numeric else 1 if evident else 0.9
        notes = "" in labels and not stacked and j > min(keys + values)
        flags = notes or all(map(_FLAG.fullmatch, labels))
        if 1 < len(labels) <= most * rows.sum() and (named or not flags):
            label = next(filter(None, labels))
            raise ValueError(
                f"column {quote(name)} tells apart the series {listing(labels)}; "
                f"choose one, as in where={ {name: label} } (--where "
                f"{shlex.quote(f'{name}={label}')}), or give '*' to read them as one"
            )


def suspect_codes(values: np.ndarray, missing: Any) -> list[str]:
    """A sentence on each code such as -99.99 or 0 that is far from its neighbours."""
    coded = np.flatnonzero(np.isin(abs(values), _CODES))
    rest, codes = np.delete(values, coded), values[coded]
    steps, after = abs(np.diff(rest[-100_000:])), coded - np.arange(len(coded))
    if (missing is not None and not as_texts(missing)) or not steps.any():
        return []
    gaps = abs(codes - rest[np.clip([after - 1, after], 0, len(rest) - 1)]).min(0)
    far = pd.Series(gaps > 5 * np.quantile(steps[steps > 0], 0.9)).groupby(codes)
    return [
        f"{code:g} is far from its neighbours ({len(each)} found) and may mean no "
        f"value; leave it out with missing=[{code:g}] (--missing {code:g}), or keep it "
        "with missing=[] (--missing none)"
        for code, each in far
        if each.mean() > 0.5 and (code or 1 < len(each) < len(rest) / 4)
    ]
