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
_LATIN_PAGES = {  # With the alphabets that tell them apart.
    "cp1252": ("áéíóúýþæöð", "áéíóúýæøð", "åæøé"),
    "cp1250": ("áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "ąćęłńóśźż", "čćđšž", "áéíóöőúüű"),
    "cp1257": ("āčēģīķļņšūž", "ąčęėįšųūž", "äöõüšž"),
    "cp1254": ("çğıi̇öşü",),
    "mac_roman": (),
    "cp850": (),
}
# What the letters of other pages look like when they are read as Western.
_NOT_WESTERN = re.compile(r"[ðþý]|ç[^aouãõ]|[ìòù][a-z]|^[ a-z]*([âîû][ a-z]*){3,}$")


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
    """A detector knows other scripts, but errs on a few accents, where alphabets do better."""
    import charset_normalizer

    found = re.findall(rb"[A-Za-z\x80-\xff]+", data[: 2**20])
    words = b" ".join(word for word in found if not word.isascii())[:20_000]
    if _is_japanese(data[: data.rfind(b"\n", 0, 2**20) + 1]):
        return "cp932"
    if sum(byte > 127 for byte in words) < 0.7 * len(words.replace(b" ", b"")):
        readings = {page: words.decode(page, "replace") for page in _LATIN_PAGES}
        tidy = [page for page, text in readings.items() if not _looks_garbled(text)]
        if "cp1252" in tidy and not _NOT_WESTERN.search(readings["cp1252"].lower()):
            return "cp1252"
        for page, text in readings.items():
            letters = {letter for letter in text.lower() if not letter.isascii()}
            fits = any(letters <= set(alphabet) for alphabet in _LATIN_PAGES[page])
            if fits and (
                page in tidy or not {"mac_roman", "cp850"} & set(tidy) or len(letters) > 4
            ):
                return page
        if tidy:
            return tidy[0]
    for sample in (data[: data.rfind(b"\n", 0, 2**20) + 1], words):
        if best := charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "cp1252"


def _is_japanese(data: bytes) -> bool:
    """Other scripts, read as Japanese, give half-width kana, rare kanji, or kanji amid Latin."""
    try:
        text = data.decode("cp932")
    except UnicodeError:
        return False
    wide = [letter.encode("cp932", "replace") for letter in text if not letter.isascii()]
    common = sum(len(code) == 2 and code[0] <= 0x98 for code in wide)
    beside_latin = len(re.findall(r"[^\x00-\x7f][a-z]|[A-Za-z][^\x00-\x7f]", text))
    return common > 0.8 * len(wide) and beside_latin < 0.3 * len(wide)


def _looks_garbled(words: str) -> bool:
    symbol_in_word = r"[A-Za-z][^\w\s’–—·°´][A-Za-z]|[a-z][–—][a-z]|(?<!\S)[^\w\s‘“«¿¡€][a-z]"
    unlikely = r"[^\x00-\x7f\s]{4}|[\ufffd³¹ƒ‡†‰ˆ˜]"
    has_inner_capital = any(
        a.islower() and b.isupper() and not b.isascii() for a, b in itertools.pairwise(words)
    )
    return has_inner_capital or bool(re.search(f"{symbol_in_word}|{unlikely}", words))
