"""From bytes to text."""

import re

import charset_normalizer

from .options import option

_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")  # longest first
# Most common first: a few words of header seldom tell them apart.
_CODE_PAGES = [
    "cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253",
    "cp1254", "cp1255", "cp1256", "mac_roman", "cp850",
]  # fmt: skip
_TAGS = "html|head|body|meta|title|script|table|div|h1|p"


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
        raise ValueError("the file is HTML or XML, perhaps an error page; get a CSV")
    if re.match(r'\s*(?:\[\s*)?\{\s*"', head):
        raise ValueError("the file is JSON; download the data again as CSV")
