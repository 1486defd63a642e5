"""From bytes to text, in whatever encoding a spreadsheet saved them."""

import codecs
import itertools
import re

from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.text import quoted

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The encodings among which charset_normalizer may choose.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "mac_roman", "cp850"]
# For each Latin code page, the accented letters of the languages that tell it from the others.
_LATIN_PAGES = {
    "cp1252": ("áéíóúýþæöð", "áéíóúýæøð", "åæøé"),
    "cp1250": ("áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "ąćęłńóśźż", "čćđšž", "áéíóöőúüű"),
    "cp1257": ("āčēģīķļņšūž", "ąčęėįšųūž", "äöõüšž"),
    "cp1254": ("çğıi̇öşü",),
    "mac_roman": (),
    "cp850": (),
}
# What the letters of other pages look like when they are read as Western.
_NOT_WESTERN = re.compile(r"[ðþý]|ç[^aouãõ]|[ìòù][a-z]|^[ a-z]*([âîû][ a-z]*){3,}$")
_SAMPLE_BYTES = 2**20  # How much of a file is looked at to guess its code page.


def decode_text(data: bytes, encoding: str | None) -> str:
    """Decodes by `encoding`, by a byte-order mark, as UTF-8, or else by a noted guess."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark))
    encoding = encoding or next(marked, None)
    # In UTF-16, every other byte of Latin text is 0.
    if not encoding and (head := data[:2000]).count(0) > len(head) // 5:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        log.warning(f"The text has no byte-order mark and was read as {encoding}.")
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
        log.warning(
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
    """A code page would garble every accent of a UTF-8 file that has one stray byte."""
    text = data.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 3 * bad:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(
            f"Line {line} has a byte that is not UTF-8, unlike the rest. Retype it, or give "
            "--encoding."
        )


def _code_page(data: bytes) -> str:
    """The likeliest legacy encoding.

    charset_normalizer knows other scripts, but errs on Latin text with a few accents.
    """
    import charset_normalizer

    lines = data[: data.rfind(b"\n", 0, _SAMPLE_BYTES) + 1]
    if _is_japanese(lines):
        return "cp932"
    words = re.findall(rb"[A-Za-z\x80-\xff]+", data[:_SAMPLE_BYTES])
    accented = b" ".join(word for word in words if not word.isascii())[:20_000]
    is_latin = sum(byte > 127 for byte in accented) < 0.7 * len(accented.replace(b" ", b""))
    if is_latin and (page := _latin_page(accented)):
        return page
    for sample in (lines, accented):
        if best := charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "cp1252"


def _latin_page(words: bytes) -> str | None:
    """The page in which these words look like words, preferably all of one language."""
    readings = {page: words.decode(page, "replace") for page in _LATIN_PAGES}
    plausible = [page for page, text in readings.items() if not _looks_garbled(text)]
    if "cp1252" in plausible and not _NOT_WESTERN.search(readings["cp1252"].lower()):
        return "cp1252"
    may_be_mac_or_dos = "mac_roman" in plausible or "cp850" in plausible
    for page, text in readings.items():
        letters = {letter for letter in text.lower() if not letter.isascii()}
        is_one_language = any(letters <= set(alphabet) for alphabet in _LATIN_PAGES[page])
        if is_one_language and (page in plausible or not may_be_mac_or_dos or len(letters) > 4):
            return page
    return plausible[0] if plausible else None


def _is_japanese(data: bytes) -> bool:
    """Whether this is Shift JIS.

    Other scripts, read that way, give half-width kana, rare kanji, or kanji amid Latin letters.
    """
    try:
        text = data.decode("cp932")
    except UnicodeError:
        return False
    wide = [letter.encode("cp932", "replace") for letter in text if not letter.isascii()]
    common = sum(len(code) == 2 and code[0] <= 0x98 for code in wide)
    beside_latin = len(re.findall(r"[^\x00-\x7f][a-z]|[A-Za-z][^\x00-\x7f]", text))
    return common > 0.8 * len(wide) and beside_latin < 0.3 * len(wide)


def _looks_garbled(words: str) -> bool:
    """Whether the words have symbols or accented capitals inside them, or runs of accents."""
    symbol_in_word = r"[A-Za-z][^\w\s’–—·°´][A-Za-z]|[a-z][–—][a-z]|(?<!\S)[^\w\s‘“«¿¡€][a-z]"
    unlikely = r"[^\x00-\x7f\s]{4}|[\ufffd³¹ƒ‡†‰ˆ˜]"
    has_inner_capital = any(
        a.islower() and b.isupper() and not b.isascii() for a, b in itertools.pairwise(words)
    )
    return has_inner_capital or bool(re.search(f"{symbol_in_word}|{unlikely}", words))
