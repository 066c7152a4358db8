"""From the bytes of a text file to its rows: the encoding, then the delimiter."""

import csv
import functools
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from operator import itemgetter

import charset_normalizer
import numpy as np

from .cells import DATE, NUMBER, SHAPE, TEXT, Chunk, clean, kind_of
from .options import DecimalMark, option, quote

_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")  # longest first
# Most common first: a few words of header seldom tell them apart.
_CODE_PAGES = [
    "cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253",
    "cp1254", "cp1255", "cp1256", "mac_roman", "cp850",
]  # fmt: skip
_TAGS = "html|head|body|meta|title|script|table|div|h1|p"
_DELIMITERS = "\t;,| "  # the first wins a tie, so a single column counts as tabbed


def decode(data: bytes, encoding: str | None, wanted: str) -> tuple[str, bool]:
    """The text, which should hold `wanted`, and whether its code page is a guess."""
    encoding = encoding or _evident_encoding(data)
    try:
        text = data.decode(encoding or _code_page(data, wanted))
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known text encoding") from None
    except UnicodeError:
        advice = f"name its encoding, as in {option('encoding', 'cp1252')}"
        raise ValueError(f"not valid {encoding or 'text'}; {advice}") from None
    _require_plain(text := text.removeprefix("\ufeff").rstrip("\x1a"))
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding is None


def _evident_encoding(data: bytes) -> str | None:
    for encoding in _MARKED:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    head = data[:4096]
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[start::2].count(0) > len(head) / 4:  # the high bytes of ASCII
            return encoding
    try:
        data.decode("utf-8")
    except UnicodeError:
        _require_plain(head.decode("latin-1"))
        return None
    return "utf-8"


def _code_page(data: bytes, wanted: str) -> str:
    """The likeliest code page, judged by the words that are not ASCII."""
    pieces = dict.fromkeys(re.split(rb"[\r\n\t,;]", data))
    words = b" ".join([piece for piece in pieces if not piece.isascii()][:200])
    for page in () if wanted.isascii() else _CODE_PAGES:
        if wanted.casefold() in words.decode(page, "replace").casefold():
            return page
    matches = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES)
    chaos = {page: m.chaos for m in matches for page in m.could_be_from_charset}
    return min(_CODE_PAGES, key=lambda page: chaos.get(page, 1))


def _require_plain(text: str) -> None:
    head = text[:4096]
    if "\0" in text or len(re.findall(r"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise ValueError("the file is binary; give a text file or a workbook")
    if re.match(rf"(?i)\s*<(?:!|\?xml|(?:{_TAGS})\b)", head):
        kind = "HTML or XML, perhaps an error page"
        if "urn:schemas-microsoft-com:office:spreadsheet" in head:
            kind = "in Excel's 2003 XML format"
        advice = "if a spreadsheet shows its data, save it from there as .xlsx or CSV"
        raise ValueError(f"the file is {kind}; {advice}")
    if re.match(r'\s*(?:\[\s*)?\{\s*"', head):
        raise ValueError("the file is JSON; download the data again as CSV")


def find_delimiter(text: str, decimal: DecimalMark | None) -> str:
    """The declared delimiter, or that under which most text is dates and numbers."""
    if declared := re.match(r'(?i)"?sep=([\t;,| ])"?\W*\n', text):
        return declared[1]
    filled = [line for line in text[:100_000].split("\n") if line.strip()]
    some = filled[:: len(filled) // 50 + 1] + text[100_000:][-2000:].split("\n")[1:]
    bare = [line for line in some if _is_one_number(line)]
    if len(bare) <= 0.6 * sum(bool(re.search(r"\d", line)) for line in some):
        return max(_DELIMITERS, key=lambda delimiter: _score(some, delimiter))
    if decimal == "," or not any("," in line for line in bare):
        return "\t"
    # Lines such as 4,25 are one column or two. The header tells, if there is one.
    if start := next((i for i, line in enumerate(filled) if _is_one_number(line)), 0):
        return "," if next(csv.reader([filled[start - 1]]))[1:] else "\t"
    if decimal is None:
        line = next(line for line in bare if "," in line)
        place = text.count("\n", 0, text.find(line)) + 1
        advice = f"add a header, or give {option('decimal', ',', '.')}"
        raise ValueError(f"line {place}: {quote(line)} is one number or two; {advice}")
    return ","


def split_rows(text: str, delimiter: str) -> Iterator[Chunk]:
    """Rows in chunks. No list is kept for each row, which would busy the collector."""
    lines: Iterable[str] = map(bytes.decode, io.BytesIO(text.encode()))
    if delimiter == " ":
        shapes = map(bytes.decode, io.BytesIO(text.translate(SHAPE).encode()))
        cut = (_cutter(shape)(line) for shape, line in zip(shapes, lines, strict=True))
        lines, delimiter = ("\t".join(cells[2:]) + "\n" for cells in cut), "\t"
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line, size, cells = 1, 1 + 100_000 * text.count("\n") // (len(text) + 1), []
    try:
        while ends := list(map(len, map(cells.__iadd__, islice(reader, size)))):
            starts = np.arange(line, line + len(ends), dtype=np.int32)
            for i, end in enumerate(ends if reader.line_num > starts[-1] else ()):
                row = cells[ends[i - 1] if i else 0 : end]
                inner = [part for cell in row for part in cell.split("\n")[1:]]
                starts[i + 1 :] += len(inner)
                if any(sum(map(_is_value, x.split(delimiter))) > 1 for x in inner):
                    line = starts[i]  # a quoted cell has taken in rows of data
                    raise csv.Error
            yield starts, np.diff(ends, prepend=0), cells
            line, cells = reader.line_num + 1, []
    except csv.Error:
        raise ValueError(f"line {line}: a quotation mark is never closed") from None


def _is_value(cell: str, kinds: int = NUMBER | DATE) -> bool:
    return bool(kind_of(clean(cell).translate(SHAPE)) & kinds)


@functools.lru_cache(1000)
def _cutter(shape: str) -> Callable[[str], tuple[str, ...]]:
    """Wide gaps separate cells; single spaces do so between values, or if alone."""
    pieces, cells = list(re.finditer(r"\S+(?: \S+)*", shape)), []
    for piece in pieces:
        words = list(re.compile(r"\S+").finditer(shape, *piece.span()))
        apart = len(pieces) == 1 or not any(_is_value(w[0], TEXT) for w in words)
        cells += words if apart and not _is_value(piece[0], DATE) else [piece]
    # Two blanks come first, since itemgetter gives no tuple for fewer items.
    return itemgetter(slice(0), slice(0), *(slice(*cell.span()) for cell in cells))


def _is_one_number(line: str) -> bool:
    return not re.search(r"\d[ \t]+\d", line) and _is_value(line, NUMBER)


def _score(lines: list[str], delimiter: str) -> int:
    """The characters in dates and numbers, and one more for each of them."""
    lines = [line[:1000] for line in lines if delimiter != " " or "\t" not in line]
    cells = [c for x in lines for *_, row in split_rows(x, delimiter) for c in row]
    return sum(len(cell.replace(" ", "")) + 1 for cell in cells if _is_value(cell))
