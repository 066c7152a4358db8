"""From a workbook to CSV text, with this file run as a script.

calamine allocates a sheet's whole rectangle, and aborts if it cannot. So a small file
can take any amount of memory, and only a process of its own can be stopped.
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
_CELL = rb"(<(?:\w+:)?c [^<>/]*)(>(?:<[\w:]*f\b[^<]*(?:</[^<]*)?)?<[\w:]*v>)([^<]+)"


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
    percent = {str(s): codes[i] for s, i in enumerate(ids) if "%" in codes.get(i, "")}

    def show(cell: re.Match[bytes]) -> bytes:
        given = dict(re.findall(r"\b([st])=.(\w+)", cell[1].decode()))
        if given.get("t", "n") != "n" or given.get("s") not in percent:
            return cell[0]
        scaled = "%" in re.sub(r'"[^"]*"|\\.', "", percent[given["s"]])  # no literal %
        shown = f"{Decimal(str(float(cell[3]))).scaleb(2 * scaled):f}%".encode()
        return re.sub(rb" t=.n.", b"", cell[1]) + b' t="str"' + cell[2] + shown

    with zipfile.ZipFile(result := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            part = archive.read(name).replace(b' t="e"', b' t="str"')
            copy.writestr(name, re.sub(_CELL, show, part) if percent else part)
    return result.getvalue()


if __name__ == "__main__":
    outcome = "is damaged, has a password, or is another kind of archive"
    with suppress(BaseException):  # calamine's panics are not Exceptions
        outcome = _convert(sys.stdin.buffer.read(), *map(int, sys.argv[1:]))
    json.dump(outcome, sys.stdout)
