"""From bytes to text, in whatever encoding a spreadsheet saved them."""

import codecs
import itertools
import re

from jaxfair.errors import InputError
from jaxfair.io.options import Options
from jaxfair.text import quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "mac_roman", "cp850"]


def decode_text(data: bytes, options: Options) -> str:
    encoding = options.encoding or next(
        (name for mark, name in _MARKS if data.startswith(mark)), None
    )
    if not encoding and (head := data[:2000]).count(0) > len(head) // 5:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        options.note(f"The text has no byte-order mark and was read as {encoding}.")
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"--encoding {quoted(encoding)} is unknown. Try utf-8 or cp1252."
        ) from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"This is not {encoding} text: {error}. Give --encoding.") from None
        _refuse_if_mostly_utf8(data)
        encoding = _code_page(data)
        options.note(
            f"The text is not UTF-8 and was read as {encoding}. If names look wrong, give "
            "--encoding."
        )
        text = data.decode(encoding, "replace")
    if "\0" in text:
        raise InputError(
            "This is not a text file or a workbook. Save it as CSV, xlsx, ods or JSON."
        )
    return text


def _refuse_if_mostly_utf8(data: bytes) -> None:
    text = data.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 3 * bad:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(
            f"Line {line} has a byte that is not UTF-8, unlike the rest. Retype it, or give "
            "--encoding."
        )


def _code_page(data: bytes) -> str:
    """The first Western page in which the words look right: detectors err on a few accents."""
    accented = (
        word for word in re.findall(rb"[A-Za-z\x80-\xff]+", data[: 2**20]) if not word.isascii()
    )
    words = b" ".join(accented)[:20_000]
    for page in ("cp1252", "cp1250", "mac_roman", "cp850"):
        if not _looks_garbled(words.decode(page, "replace")):
            return page
    import charset_normalizer

    best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _looks_garbled(words: str) -> bool:
    symbol_in_word = r"[A-Za-z][^\w\s’–—·°´][A-Za-z]|[a-z][–—][a-z]|(?<!\S)[^\w\s‘“«¿¡€][a-z]"
    unlikely = r"[^\x00-\x7f\s]{4}|[\ufffd³¹ƒ‡†‰ˆ˜]"
    has_inner_capital = any(
        a.islower() and b.isupper() and not b.isascii() for a, b in itertools.pairwise(words)
    )
    return has_inner_capital or bool(re.search(f"{symbol_in_word}|{unlikely}", words))
