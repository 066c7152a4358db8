"""From a workbook to CSV text, with this file run as a script.

calamine allocates a sheet's whole rectangle, so a small file can take gigabytes, and
only a process of its own can be stopped.
"""

import csv
import io
import json
import re
import sys
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from subprocess import DEVNULL
from time import sleep
from typing import NamedTuple
from xml.etree import ElementTree

import psutil
from python_calamine import CalamineWorkbook, SheetVisibleEnum

MAX_UNPACKED_BYTES, MAX_CELLS, MAX_MEMORY, MAX_SECONDS = 10**8, 10**7, 5 * 10**8, 20
_CELL = (  # a number in one of some styles: its tag, style, any formula, and value
    rb'(<(?:\w+:)?c(?![^>]* t="[^n])[^<>]*? s="(%s)"[^<>/]*)'
    rb"(>\s*(?:<[\w:]*f\b[^<]*(?:</[^<]*)?)?<[\w:]*v>)([^<]+)"
)
_LITERAL = r'"[^"]*"|\\.|\[[^]]*]'  # what a number format shows without scaling
# The mark of the 1904 date system in each format's part: an attribute in .xlsx and
# .ods, the lowest bit of the first BrtWbProp in .xlsb, and the first Date1904 in .xls.
_ODD = re.escape(bytes(range(1, 256, 2)))
_FROM_1904 = {
    "xl/workbook.xml": rb"""date1904=["'](?:1|true)""",
    "content.xml": rb"""null-date[^>]*["']1904-""",
    "xl/workbook.bin": rb"(?s)\A(?>.*?\x99\x01.)[%s]" % _ODD,
    "": rb"(?s)\A(?>.*?\x22\0\x02\0)\x01\0",
}


class Source(NamedTuple):
    """What is known of a file apart from its cells."""

    delimiter: str = ""  # of a text file
    hidden: Sequence[str] = ()  # the names of sheets
    from_1904: bool = False  # whether date serials count from then
    formats_unseen: bool = False  # whether a percent format would go unnoticed


def read_sheets(data: bytes) -> tuple[dict[str, str], Source]:
    command = [sys.executable, "-P", __file__, str(MAX_UNPACKED_BYTES), str(MAX_CELLS)]
    with tempfile.TemporaryFile() as source, tempfile.TemporaryFile() as result:
        source.write(data)
        source.seek(0)
        child = psutil.Popen(command, stdin=source, stdout=result, stderr=DEVNULL)
        with child:
            while child.poll() is None:
                _enforce_limits(child)
                sleep(0.01)
        result.seek(0)
        answer = f"needs over the limit of {MAX_MEMORY // 10**6} MB or {MAX_SECONDS} s"
        answer = answer if child.returncode else json.load(result)
    if isinstance(answer, str):
        raise ValueError(f"the workbook {answer}; save the series alone as CSV")
    return answer[0], Source(*answer[1])


def _enforce_limits(child: psutil.Process) -> None:
    """In a venv on Windows the child is a launcher, and its own child does the work."""
    with suppress(psutil.NoSuchProcess):
        for each in [*child.children(recursive=True), child]:
            memory, seconds = each.memory_info().rss, sum(each.cpu_times()[:2])
            if memory > MAX_MEMORY or seconds > MAX_SECONDS:
                each.kill()


def _convert(data: bytes, max_bytes: int, max_cells: int) -> tuple[dict, Source] | str:
    """The sheets as CSV, or why they cannot be had."""
    too_large = f"unpacks to more than the limit of {max_bytes // 10**6} MB"
    parts = {"": data}
    if data.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > max_bytes:
            return too_large
        parts = {name: archive.read(name) for name in archive.namelist()}
    from_1904 = any(re.search(_FROM_1904[x], parts.get(x, b"")) for x in _FROM_1904)
    data = _as_shown(parts) if (styled := "xl/styles.xml" in parts) else data
    del parts
    book, sheets, cells = CalamineWorkbook.from_filelike(io.BytesIO(data)), {}, 0
    for sheet in map(book.get_sheet_by_name, book.sheet_names):
        cells += (sheet.end[0] + 1) * (sheet.end[1] + 1) if sheet.end else 0
        if cells > max_cells:
            return f"has more than the limit of {max_cells:,} cells"
        rows, text = sheet.to_python(skip_empty_area=False), io.StringIO()
        csv.writer(text).writerows(map(_text, row) for row in rows)
        sheets[sheet.name] = text.getvalue().replace("\0", "")
    if sum(map(len, sheets.values())) > max_bytes:
        return too_large
    shown = SheetVisibleEnum.Visible
    hidden = [each.name for each in book.sheets_metadata if each.visible != shown]
    return sheets, Source("", hidden, from_1904, not styled)


def _text(value: object) -> str:
    text = " ".join(str(value).split())
    return text.removesuffix(".0") if isinstance(value, float) else text


def _as_shown(parts: dict[str, bytes]) -> bytes:
    """An .xlsx with 4.25% and #REF! as text, for calamine gives 0.0425 and nothing."""
    styles = ElementTree.fromstring(parts["xl/styles.xml"])
    codes = {"9": "0%", "10": "0.00%"}  # built in
    for each in styles.findall("{*}numFmts/*"):
        # _x leaves a space as wide as x, and *x fills the cell: neither is a sign.
        code = re.sub(rf"({_LITERAL})|[_*].", r"\1", each.get("formatCode", ""))
        codes[each.get("numFmtId", "")] = code
    ids = (each.get("numFmtId", "") for each in styles.findall("{*}cellXfs/*"))
    used = {b"%d" % s: codes[i] for s, i in enumerate(ids) if "%" in codes.get(i, "")}
    scaled = {s: "%" in re.sub(_LITERAL, "", used[s]) for s in used}

    def show(cell: re.Match[bytes]) -> bytes:
        shown = f"{Decimal(str(float(cell[4]))).scaleb(2 * scaled[cell[2]]):f}%"
        return cell[1].replace(b' t="n"', b"") + b' t="str"' + cell[3] + shown.encode()

    number, result = re.compile(_CELL % b"|".join(used)), io.BytesIO()
    with zipfile.ZipFile(result, "w") as copy:
        for name, part in parts.items():
            part = part.replace(b' t="e"', b' t="str"')
            copy.writestr(name, number.sub(show, part) if used else part)
    return result.getvalue()


if __name__ == "__main__":
    try:
        outcome = _convert(sys.stdin.buffer.read(), *map(int, sys.argv[1:]))
    except BaseException as error:  # calamine's panics are not Exceptions
        outcome = "is damaged, has a password, or is another kind of archive"
        if isinstance(error, MemoryError) or "limit" in str(error):
            outcome = "is over the limit of cells or memory"
    json.dump(outcome, sys.stdout)
