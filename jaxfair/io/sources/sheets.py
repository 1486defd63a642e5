"""Scans a workbook's XML for what calamine, which reads its values, does not report.

That is its size once expanded, cells without a value, merged cells and percent formats. An xlsx
sheet can be hundreds of megabytes, so it is searched with regular expressions and not parsed.
"""

import collections
import dataclasses
import itertools
import re
import zipfile
from typing import Any
from xml.parsers import expat

from jaxfair.errors import InputError
from jaxfair.io import sizes

Position = tuple[int, int]  # A row and a column, from 0.
_BYTES_AT_ONCE = 2**22  # An xlsx sheet is searched in pieces of this size,
_OVERLAP_BYTES = 4096  # which overlap so that no cell is cut in two.
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)>')
_FORMULA = rb'<c (?![^>]*t="str")([^>]*)><f(?:[^<]*</f>|[^<>]*/>)'
_EMPTY_FORMULA = re.compile(_FORMULA + rb"(?:<v ?/>|<v></v>)?</c>")
_FILLED_FORMULA = re.compile(_FORMULA + rb"<v>([^<]+)</v>")
_MERGE = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3}\d{1,7}):([A-Z]{1,3}\d{1,7})"')
_SHARED_STRING = re.compile(rb"<(?:\w+:)?si[\s/>]")
# A cell that holds a shared string, with that string's number unless it is written unusually.
_STRING_CELL = re.compile(rb"""t\s*=\s*["']s["'][^>]*(?<!/)>(?:\s*<(?:\w+:)?v>(\d{1,9})<)?""")
_SHORT_STRING_BYTES = 64  # If no shared string is longer, the limit on cells bounds their text.
_TEXT_ATTRIBUTES = "office:string-value", "office:date-value", "office:time-value", "table:formula"
_AN_ERROR, _UNCALCULATED = "an error such as #DIV/0!", "a formula that was never calculated"


@dataclasses.dataclass
class SheetScan:
    """What was found in one sheet. A merge is given by its first and last cell."""

    unreadable: tuple[str, str] | None = None  # The first such cell, and what it holds.
    merges: set[tuple[Position, Position]] = dataclasses.field(default_factory=set)
    percentages: set[Position] = dataclasses.field(default_factory=set)


def scan_sheets(archive: zipfile.ZipFile) -> dict[str, SheetScan]:
    """A scan of each sheet, by name. Refuses a workbook that would expand too far."""
    sizes.refuse_over(
        sum(m.file_size for m in archive.infolist()), sizes.MOST_UNPACKED_BYTES, "unpacked bytes"
    )
    parts = archive.namelist()
    if any(name.endswith(".bin") and "worksheets/sheet" in name for name in parts):
        raise InputError("This is an xlsb file. Save it as xlsx or CSV.")
    if "content.xml" in parts:
        with archive.open("content.xml") as part:
            return _OdsScanner().run(part)
    book, links = (
        _elements(archive, f"xl/{p}") for p in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    is_stale = any(e.get("fullCalcOnLoad") in ("1", "true") for e in book["calcPr"])
    styles = _percent_styles(_elements(archive, "xl/styles.xml"))
    shared = _SharedStrings(archive)
    found = {}
    targets = {link.get("Id"): link.get("Target", "") for link in links["Relationship"]}
    for sheet in book["sheet"]:
        path = targets.get(sheet.get("id"), "").removeprefix("/").removeprefix("xl/")
        for name in (name for name in parts if name.lower() == f"xl/{path}".lower()):
            with archive.open(name) as part:
                found[sheet.get("name", "")] = _scan_xlsx(part, is_stale, styles, shared)
    return found


def _elements(archive: zipfile.ZipFile, name: str) -> dict[str, list[dict[str, str]]]:
    """The attributes of a small XML part's elements, by tag and without namespaces.

    An `xf` element, which is a format, is filed under the section that it is in, such as `cellXfs`.
    """
    found: dict[str, list[dict[str, str]]] = collections.defaultdict(list)
    section = ""

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal section
        tag = tag.rpartition(":")[2]
        section = tag if tag.endswith("Xfs") else section
        if not tag.endswith("Xfs"):
            local = {key.rpartition(":")[2]: value for key, value in attributes.items()}
            found[section if tag == "xf" else tag].append(local)

    if name in archive.namelist():
        parser = expat.ParserCreate()
        parser.StartElementHandler = start
        with archive.open(name) as part:
            parser.ParseFile(part)
    return found


def _percent_styles(styles: dict[str, list[dict[str, str]]]) -> set[bytes]:
    """The numbers of the cell styles that show a percentage."""
    formats = {"9", "10"} | {  # The two that are built in. A quoted % is mere text.
        entry.get("numFmtId")
        for entry in styles["numFmt"]
        if "%" in re.sub(r'"[^"]*"|\\.', "", entry.get("formatCode", ""))
    }
    return {b"%d" % n for n, xf in enumerate(styles["cellXfs"]) if xf.get("numFmtId") in formats}


def _refuse_much_text(characters: int) -> None:
    sizes.refuse_over(characters, sizes.MOST_BYTES, "characters in its cells")


class _SharedStrings:
    """An xlsx file stores a string once, but the reader copies it into each cell that holds it."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        names = [name for name in archive.namelist() if name.lower().endswith("sharedstrings.xml")]
        text = b"".join(map(archive.read, names))
        starts = [found.start() for found in _SHARED_STRING.finditer(text)]
        self._lengths = [end - start for start, end in itertools.pairwise([*starts, len(text)])]
        self._longest = max(self._lengths, default=0)
        self._copied = 0

    def count_in(self, sheet: bytes) -> None:
        """Adds the copies that this piece of a sheet asks for, and refuses too many."""
        if self._longest <= _SHORT_STRING_BYTES:
            return
        for number, cells in collections.Counter(_STRING_CELL.findall(sheet)).items():
            is_known = number and int(number) < len(self._lengths)
            self._copied += cells * (self._lengths[int(number)] if is_known else self._longest)
        _refuse_much_text(self._copied)


def _scan_xlsx(
    part: Any, is_stale: bool, percent_styles: set[bytes], shared: _SharedStrings
) -> SheetScan:
    """Scans one sheet. `is_stale` says that the workbook asks to be recalculated."""
    scan = SheetScan()
    rows = columns = 0
    overlap = b""
    results: dict[bytes, str] = {}  # The formulas' stored results, each with its first address.
    while piece := part.read(_BYTES_AT_ONCE):
        text, overlap = overlap + piece, piece[-_OVERLAP_BYTES:]
        if b'"e"' in text and (found := _ERROR_CELL.search(text)):
            scan.unreadable = scan.unreadable or (_address(found[1]), _AN_ERROR)
        if b"<f" in text and (found := _EMPTY_FORMULA.search(text)):
            scan.unreadable = scan.unreadable or (_address(found[1]), _UNCALCULATED)
        if is_stale and len(results) < 2 and b"<f" in text:
            for attributes, result in _FILLED_FORMULA.findall(text):
                results.setdefault(result, _address(attributes))
        if b"mergeCell" in text:
            scan.merges |= {(_position(a), _position(b)) for a, b in _MERGE.findall(text)}
        if percent_styles:
            styled = re.findall(rb'c r="([A-Z]{1,3}\d{1,7})"[^>]*? s="(\d+)"', text)
            scan.percentages |= {_position(at) for at, style in styled if style in percent_styles}
        shared.count_in(text)
        # One cell far away makes the reader allocate the whole rectangle up to it.
        if addresses := re.findall(rb" r=[\"']([A-Za-z]+)(\d+)[\"'][^>]*(?<!/)>", text):
            letters, numbers = map(set, zip(*addresses, strict=True))
            rows = max(rows, *(int(digits[:12]) for digits in numbers))
            last = max(letters, key=lambda name: (len(name), name.upper())).upper()[:8]
            columns = max(columns, _position(last + b"1")[1] + 1)
        sizes.refuse_over(rows * columns, sizes.MOST_CELLS, "cells")
    if set(results) == {b"0"}:  # Libraries write 0, and ask the spreadsheet to calculate.
        scan.unreadable = scan.unreadable or (results[b"0"], _UNCALCULATED)
    return scan


def _position(address: bytes) -> Position:
    """The position of an address such as `B7`."""
    letters = address.rstrip(b"0123456789")
    column = sum((code - 64) * 26**i for i, code in enumerate(letters[::-1]))
    return int(address[len(letters) :]) - 1, column - 1


def _address(attributes: bytes) -> str:
    found = re.search(rb"\br=[\"'](\w+)", attributes)
    return found[1].decode() if found else "?"


class _OdsScanner:
    """Parses an ods file without expanding it: a few bytes can repeat a cell a billion times."""

    def __init__(self) -> None:
        self.top = self.row = 0  # The current row element stands for the rows from `top` to `row`.
        self.column = 0  # Where the next cell starts.
        self.rows = self.columns = 0  # The extent of the sheet's cells that have a value.
        self.earlier_cells = 0  # Of the sheets before. The reader expands them all at once.
        self.copies = 0  # How many cells the current cell element stands for.
        self.characters = 0  # In all the cells so far.
        self.scan = SheetScan()
        self.found: dict[str, SheetScan] = {}

    def run(self, part: Any) -> dict[str, SheetScan]:
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._element
        parser.CharacterDataHandler = lambda text: self._add_text(len(text))
        parser.ParseFile(part)
        return self.found

    def _element(self, name: str, attributes: dict[str, str]) -> None:
        if name == "table:table":
            self.earlier_cells += self.rows * self.columns
            self.row = self.rows = self.columns = 0
            self.scan = self.found.setdefault(attributes.get("table:name", ""), SheetScan())
        elif name == "table:table-row":
            self.top, self.column = self.row, 0
            self.row += _count(attributes, "table:number-rows-repeated")
        elif name == "text:s":
            sizes.refuse_over(spaces := _count(attributes, "text:c"), 1000, "spaces in a row")
            self._add_text(spaces)
        elif name.endswith("table-cell"):
            self._cell(attributes)

    def _add_text(self, length: int) -> None:
        self.characters += length * self.copies
        _refuse_much_text(self.characters)

    def _cell(self, attributes: dict[str, str]) -> None:
        scan = self.scan
        left = self.column
        self.column += _count(attributes, "table:number-columns-repeated")
        address = f"{left + 1} of row {self.top + 1}"
        if attributes.get("calcext:value-type") == "error":
            scan.unreadable = scan.unreadable or (address, _AN_ERROR)
        has_value = any(key.startswith(("office:", "table:formula")) for key in attributes)
        self.copies = has_value * (self.row - self.top) * (self.column - left)
        if has_value:
            self.rows, self.columns = max(self.rows, self.row), max(self.columns, self.column)
            cells = self.earlier_cells + self.rows * self.columns
            sizes.refuse_over(cells, sizes.MOST_CELLS, "cells")
            self._add_text(sum(len(attributes.get(key, "")) for key in _TEXT_ATTRIBUTES))
        if attributes.get("office:value-type") == "percentage":
            rows, columns = range(self.top, self.row), range(left, self.column)
            scan.percentages |= {(row, column) for row in rows for column in columns}
        down, across = (
            _count(attributes, f"table:number-{a}-spanned") for a in ("rows", "columns")
        )
        if has_value and down * across > 1:
            scan.merges.add(((self.top, left), (self.top + down - 1, left + across - 1)))


def _count(attributes: dict[str, str], key: str) -> int:
    text = attributes.get(key, "1").strip().lstrip("+")
    return int(text[:18]) if text.isdecimal() else 1
