"""From bytes to text."""

import codecs
import re

import charset_normalizer

from .messages import option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's mark, with which it starts
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Most common first: a few words of header seldom tell them apart.
_CODE_PAGES = [
    "cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253",
    "cp1254", "cp1255", "cp1256", "mac_roman", "cp850",
]  # fmt: skip
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_MARKUP = re.compile(
    r"\s*<(?:!|\?xml|(?:html|head|body|meta|title|script|table|div|h1|p)\b)", re.I
)
_JSON = re.compile(r'\s*(?:\[\s*)?\{\s*"')


def decode(data: bytes, encoding: str | None, wanted: str | None) -> tuple[str, bool]:
    """The text of a file, and whether its code page is a guess.

    `wanted` is a column name that the text is expected to hold.
    """
    encoding = encoding or _evident_encoding(data)
    try:
        text = data.decode(encoding or _code_page(data, wanted))
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known text encoding") from None
    except UnicodeError:
        raise ValueError(
            f"the file is not valid {encoding or 'text'}; name its encoding, "
            f"as in {option('encoding', 'cp1252')}"
        ) from None
    _require_plain(text)
    return text.rstrip("\x1a"), encoding is None


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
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


def _code_page(data: bytes, wanted: str | None) -> str:
    """The likeliest code page, judged by the words that are not ASCII."""
    pieces = dict.fromkeys(re.split(rb"[\r\n\t,;]", data))
    words = b" ".join([piece for piece in pieces if not piece.isascii()][:200])
    if wanted and not wanted.isascii():
        for page in _CODE_PAGES:
            if wanted.casefold() in words.decode(page, "replace").casefold():
                return page
    matches = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES)
    chaos = {page: m.chaos for m in matches for page in m.could_be_from_charset}
    return min(_CODE_PAGES, key=lambda page: chaos.get(page, 1))


def _require_plain(text: str) -> None:
    head = text[:4096]
    if "\0" in text or len(_CONTROL.findall(head)) > len(head) / 50:
        raise ValueError("the file is binary; give a CSV, text or .xlsx file")
    if _MARKUP.match(head.lstrip("\ufeff")):
        raise ValueError(
            "the file is an HTML or XML page, perhaps an error page; "
            "download the data again as CSV"
        )
    if _JSON.match(head):
        raise ValueError("the file is JSON; download the data again as CSV")
