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
from contextlib import suppress
from decimal import Decimal
from subprocess import DEVNULL
from time import sleep
from xml.etree import ElementTree

import psutil
from python_calamine import CalamineWorkbook

MAX_UNPACKED_BYTES, MAX_CELLS, MAX_MEMORY, MAX_SECONDS = 10**8, 10**7, 5 * 10**8, 20
_CELL = (  # a number in one of some styles: its tag, style, any formula, and value
    rb'(<(?:\w+:)?c(?![^>]* t="[^n])[^<>]*? s="(%s)"[^<>/]*)'
    rb"(>\s*(?:<[\w:]*f\b[^<]*(?:</[^<]*)?)?<[\w:]*v>)([^<]+)"
)


def read_sheets(data: bytes) -> dict[str, str]:
    command = [sys.executable, "-P", __file__, str(MAX_UNPACKED_BYTES), str(MAX_CELLS)]
    with tempfile.TemporaryFile() as source, tempfile.TemporaryFile() as result:
        source.write(data)
        source.seek(0)
        child = psutil.Popen(command, stdin=source, stdout=result, stderr=DEVNULL)
        with child, suppress(psutil.NoSuchProcess):
            while child.poll() is None:
                memory, seconds = child.memory_info().rss, sum(child.cpu_times()[:2])
                if memory > MAX_MEMORY or seconds > MAX_SECONDS:
                    child.kill()
                sleep(0.01)
        result.seek(0)
        answer = f"needs over the limit of {MAX_MEMORY // 10**6} MB or {MAX_SECONDS} s"
        answer = answer if child.returncode else json.load(result)
    if isinstance(answer, str):
        raise ValueError(f"the workbook {answer}; save the series alone as CSV")
    return answer


def _convert(data: bytes, max_bytes: int, max_cells: int) -> dict[str, str] | str:
    too_large = f"unpacks to more than the limit of {max_bytes // 10**6} MB"
    if data.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > max_bytes:
            return too_large
        data = _as_shown(archive) if "xl/styles.xml" in archive.namelist() else data
    book, sheets, cells = CalamineWorkbook.from_filelike(io.BytesIO(data)), {}, 0
    for sheet in map(book.get_sheet_by_name, book.sheet_names):
        cells += (sheet.end[0] + 1) * (sheet.end[1] + 1) if sheet.end else 0
        if cells > max_cells:
            return f"has more than the limit of {max_cells:,} cells"
        rows, text = sheet.to_python(skip_empty_area=False), io.StringIO()
        csv.writer(text).writerows(map(_text, row) for row in rows)
        sheets[sheet.name] = text.getvalue().replace("\0", "")
    return too_large if sum(map(len, sheets.values())) > max_bytes else sheets


def _text(value: object) -> str:
    text = " ".join(str(value).split())
    return text.removesuffix(".0") if isinstance(value, float) else text


def _as_shown(archive: zipfile.ZipFile) -> bytes:
    """An .xlsx with 4.25% and #REF! as text, for calamine gives 0.0425 and nothing."""
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    codes = {"9": "0%", "10": "0.00%"}  # built in
    for each in styles.findall("{*}numFmts/*"):
        codes[each.get("numFmtId", "")] = each.get("formatCode", "")
    ids = (each.get("numFmtId", "") for each in styles.findall("{*}cellXfs/*"))
    used = {b"%d" % s: codes[i] for s, i in enumerate(ids) if "%" in codes.get(i, "")}
    scaled = {s: "%" in re.sub(r'"[^"]*"|\\.', "", used[s]) for s in used}  # no literal

    def show(cell: re.Match[bytes]) -> bytes:
        shown = f"{Decimal(str(float(cell[4]))).scaleb(2 * scaled[cell[2]]):f}%"
        return cell[1].replace(b' t="n"', b"") + b' t="str"' + cell[3] + shown.encode()

    number, result = re.compile(_CELL % b"|".join(used)), io.BytesIO()
    with zipfile.ZipFile(result, "w") as copy:
        for name in archive.namelist():
            part = archive.read(name).replace(b' t="e"', b' t="str"')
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
