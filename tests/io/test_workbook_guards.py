"""Small workbooks that would exhaust the memory or crash the reader are refused."""

import io
import subprocess
import zipfile

import pytest

from jaxfair.errors import InputError, TooLargeError
from jaxfair.io import sizes
from jaxfair.io.sources.workbooks import workbook_rows
from tests.examples import COMMAND


def zipped(parts):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return data.getvalue()


def xlsx(rows, strings=("x",), count=1, declaration=""):
    shared = "".join(f"<si><t>{text}</t></si>" for text in strings)
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = (
        f'<Relationships><Relationship Id="a" Type="{kind}/{{}}" Target="{{}}"/></Relationships>'
    )
    return zipped(
        {
            "_rels/.rels": links.format("officeDocument", "xl/workbook.xml"),
            "xl/workbook.xml": f'{declaration}<workbook xmlns:r="{kind}"><sheets>'
            '<sheet name="s" r:id="a"/></sheets></workbook>',
            "xl/_rels/workbook.xml.rels": links.format("worksheet", "worksheets/sheet1.xml"),
            "xl/sharedStrings.xml": f'<sst uniqueCount="{count}">{shared}</sst>',
            "xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{rows}</sheetData></worksheet>",
        }
    )


def ods(text, rows, columns, attributes="", sheets=1):
    table = (
        f'<table:table-row table:number-rows-repeated="{rows}"><table:table-cell {attributes} '
        f'office:value-type="string" table:number-columns-repeated="{columns}">'
        f"<text:p>{text}</text:p></table:table-cell></table:table-row>"
    )
    tables = "".join(f'<table:table table:name="{n}">{table}</table:table>' for n in range(sheets))
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f"<office:spreadsheet>{tables}</office:spreadsheet>",
        }
    )


def shared_cells(rows, columns, cell='<c t="s"><v>0</v></c>'):
    return f"<row>{cell * columns}</row>" * rows


LONG = "x" * 1000
WAYS_TO_REPEAT = {
    "shared": lambda n: xlsx(shared_cells(n, 10), [LONG]),
    "written unusually": lambda n: xlsx(shared_cells(n, 10, "<c t='s' ><v >0</v></c>"), [LONG]),
    "repeated": lambda n: ods(LONG, n, 10),
    "spaces": lambda n: ods('<text:s text:c="1000"/>', n, 10),
    "attribute": lambda n: ods("", n, 10, f'office:string-value="{LONG}"'),
    "sheets": lambda n: ods(LONG, 1, 10, sheets=n),
}


@pytest.mark.parametrize("way", WAYS_TO_REPEAT)
def test_text_counts_once_for_each_cell_that_holds_it(way, monkeypatch):
    monkeypatch.setattr(sizes, "MOST_BYTES", 100_000)
    assert list(map(len, workbook_rows(WAYS_TO_REPEAT[way](9), None)[0])) == [1000] * 10
    with pytest.raises(TooLargeError, match="100,000 characters"):
        workbook_rows(WAYS_TO_REPEAT[way](11), None)


def test_one_long_remark_does_not_count_for_every_cell(monkeypatch):
    monkeypatch.setattr(sizes, "MOST_BYTES", 100_000)
    assert len(workbook_rows(xlsx(shared_cells(100, 10), ["x", LONG]), None)) == 100


def test_the_sheets_of_an_ods_file_count_together(monkeypatch):
    monkeypatch.setattr(sizes, "MOST_CELLS", 1000)
    assert len(workbook_rows(ods("x", 40, 10, sheets=2), None)) == 40
    with pytest.raises(TooLargeError, match="1,000 cells"):
        workbook_rows(ods("x", 40, 10, sheets=3), None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "mention"),
    [
        (lambda: xlsx(shared_cells(3000, 100), ["x" * 30_000]), "characters"),
        (lambda: ods("x" * 30_000, 3000, 100), "characters"),
        (lambda: xlsx(shared_cells(2, 2, '<c t="s"><v>7</v></c>')), "damaged"),
        (lambda: xlsx(shared_cells(1, 1), count=4 * 10**9), "Error"),
        (lambda: xlsx(shared_cells(1, 9) + '<row r="2000000000"><c><v>1</v></c></row>'), "Error"),
    ],
)
def test_the_command_line_exits_with_2_under_a_cap_of_4_gb(build, mention, tmp_path):
    (tmp_path / "book").write_bytes(build())
    capped = ["sh", "-c", f'ulimit -v {4 * 2**20}; exec "$@"', "sh"]
    done = subprocess.run([*capped, *COMMAND, "inspect", tmp_path / "book"], capture_output=True)
    assert (done.returncode, done.stderr.count(b"Error:")) == (2, 1)
    assert mention.encode() in done.stderr and b"panic" not in done.stderr


def test_an_unknown_encoding_is_damage():
    with pytest.raises(InputError, match="damaged"):
        workbook_rows(xlsx("", declaration='<?xml version="1.0" encoding="none"?>'), None)
