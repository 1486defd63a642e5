import csv
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import jaxfair as jf
from jaxfair.io import sizes

INPUTS = Path(__file__).parent / "inputs"
TEXT = (INPUTS / "clean.csv").read_text("utf-8")
ROWS = list(csv.reader(io.StringIO(TEXT)))
CLEAN = jf.load(INPUTS / "clean.csv")


def load(text, encoding="utf-8", **options):
    return jf.load(io.BytesIO(text.encode(encoding)), **options)


def assert_clean(instance):
    assert (instance.agents, instance.objects) == (CLEAN.agents, CLEAN.objects)
    assert instance.weights.tolist() == CLEAN.weights.tolist()
    assert instance.probs.tolist() == CLEAN.probs.tolist()


def joined(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def test_the_clean_file():
    assert CLEAN.agents == ("France", "España", "Österreich")
    assert (CLEAN.objects[4], CLEAN.weights[0, 4], CLEAN.probs[4]) == ("Etna", 22.5, 0.65)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
)
def test_encodings(encoding):
    assert_clean(load(TEXT, encoding))


@pytest.mark.parametrize(
    ("name", "encoding"), [("Россия и Беларусь", "cp1251"), ("Łódź Południe", "cp1250")]
)
def test_other_code_pages_are_guessed_aloud_or_named(name, encoding, caplog):
    data = f"object,probability,{name}\nx,0.5,1\n".encode(encoding)
    jf.load(io.BytesIO(data))
    assert "--encoding" in caplog.text
    assert jf.load(io.BytesIO(data), encoding=encoding).agents == (name,)


VARIANTS = {
    "carriage returns": TEXT.replace("\n", "\r"),
    "windows": TEXT.replace("\n", "\r\n"),
    "decimal commas": joined(ROWS, ";").replace(".", ","),
    "tabs and commas": joined(ROWS, "\t").replace(".", ","),
    "declared delimiter": "sep=|\n" + joined(ROWS, "|"),
    "spaces": joined(ROWS, " , "),
    "headers": TEXT.replace("object,probability", " ITEMS ,Chances of success"),
    "any order": joined([row[2:4] + row[1::-1] + row[4:] for row in ROWS]),
    "title": "Requests, spring\n\n" + TEXT,
    "empty rows and columns": joined(
        [["", *row[:2], "", *row[2:], ""] for row in [*ROWS[:3], [""] * 5, *ROWS[3:]]]
    ),
    "R": joined([[f'"{i or ""}"', *row] for i, row in enumerate(ROWS)]),
    "R without a corner": joined([ROWS[0]] + [[str(i), *row] for i, row in enumerate(ROWS[1:], 1)]),
    "pandas twice": joined(
        [["", "Unnamed: 0", *ROWS[0]]] + [[str(i), str(i), *row] for i, row in enumerate(ROWS[1:])]
    ),
    "no corner": TEXT.replace("object", ""),
    "totals row": TEXT + "Total,,190.5,199,214\n",
    "means row": TEXT + "Average,0.55,27.2,28.4,30.6\n",
    "totals column": joined(
        [[*row, str(sum(map(float, row[2:]))) if i else "TOTAL"] for i, row in enumerate(ROWS)]
    ),
    "remarks": joined([[*row, "urgent" if i else "Notes"] for i, row in enumerate(ROWS)]),
    "turned, with remarks and a footnote": joined(
        zip(*ROWS, ["Notes", "", "late", "", "ok"], strict=True)
    )
    + "Source: us\n",
    "identifiers": joined([[*row, str(100 + i) if i else "ID"] for i, row in enumerate(ROWS)]),
    "footnote": TEXT + "\nSource: the spring call\n",
    "turned, with totals": joined(zip(*ROWS, ["Total", "", "190.5", "199", "214"], strict=True)),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(name):
    assert_clean(load(VARIANTS[name]))


def test_thousands_percentages_and_names_as_typed():
    instance = load('object,p,NA,1.0\n007,57%,"1,234.5",1 000\nNA,0.5,"2,000",\n')
    assert (instance.agents, instance.objects) == (("NA", "1.0"), ("007", "NA"))
    assert (instance.weights.tolist(), instance.probs.tolist()) == (
        [[1234.5, 2000], [1000, 0]],
        [0.57, 0.5],
    )
    assert load("object;probability;A\nx;0,5;1.234\n").weights[0, 0] == 1234
    assert load("object;probability;A\nx;1;1.234\n", decimal=".").weights[0, 0] == 1.234


@pytest.mark.parametrize(
    ("text", "mentions"),
    [
        ("object;probability;A\nx;1;1.234\n", ["1.234", "--decimal"]),
        ("object;probability;A\nx;0,5;1.5\n", ["0,5", "1.5"]),
        ("thing,A,B\nx,1,2\n", ["--layout"]),
        ("object,probability,A\nx,0.5,abc\n", ["Row 2, column 3", "abc"]),
        ("agent,x,y\nA,1,-2\nprobability,1,1\n", ["Row 2, column 3", "-2"]),
        ("object,probability,A\nx,0,5,3\n", ["Row 2 has 4 cells"]),
        ("object,probability,A\nx,35,3\n", ["35", "%"]),
        ("object,probability (%),A\nx,0.5,3\n", ["says percent"]),
        ("object,cloud probability,A\nx,0.5,3\n", ["failing"]),
        ("object,probability,A,A\nx,0.5,3,3\n", ["'A'", "repeated"]),
        ("object,probability,A,\nx,0.5,3,3\n", ["no agent"]),
        ("agent,object,weight,probability\nA,x,1,0.5\nB,x,1,0.6\n", ["Row 3", "0.6", "0.5"]),
        ("agent,object,weight,probability\nA,x,1,0.5\nA,x,2,0.5\n", ["Rows 2 and 3"]),
        ("object,probability,Shell,BP,Total\nx,0.5,1,2,9\n", ["'Total'", "rename"]),
        ("object,probability,A,capacity\nx,0.5,1,2\n", ["capacity", "in a row"]),
        ("", ["empty"]),
        ("object,probability,A\n", ["below the header"]),
        ('{"valuations": {"A": {"x": 1}}, "probabilities": {"x": 1}, "budget": 3}', ["budget"]),
        (
            '{"valuations": {"A": {"x": 1}}, "probs": 1, "item_capacities": {"x": -2}}',
            ["copies", "'x'"],
        ),
        ('{"valuations": {"A": {"x": 1, "x": 2}}}', ["twice"]),
        ('{"valuations": {"A": {"x": 1}}, "probabilities": {"y": 1}}', ["'x'", "no probability"]),
        ('{"format": "jaxfair-instance", "version": 4}', ["Upgrade"]),
        ('{"valuations": ', ["line 1"]),
        ('{"weights": ' + "[" * 100_000, ["nesting"]),
    ],
    ids=lambda value: str(value)[:40],
)
def test_what_is_wrong_or_ambiguous_is_refused(text, mentions):
    with pytest.raises(jf.InputError) as error:
        load(text)
    assert all(mention in str(error.value) for mention in mentions)


def test_totals_under_another_name_are_not_passed_in_silence(caplog):
    load("object,probability,A,B,Both\nx,0.5,1,2,3\ny,0.5,4,2,6\n")
    assert "'Both' are the sum" in caplog.text


def test_names_that_differ_by_a_slip_are_not_passed_in_silence(caplog):
    load("agent,object,weight,probability\nAna,x,1,0.5\nANA.,y,1,0.5\n")
    assert "'Ana' and 'ANA.' were read as two agents" in caplog.text


def test_one_bad_byte_does_not_garble_every_name():
    with pytest.raises(ValueError, match=r"Line 9.*--encoding"):
        jf.load(io.BytesIO(TEXT.encode() + b"N\xeemes,0.5,1,2,3\n"))


def test_constraints_in_a_table_and_in_fairpyx_terms():
    table = load(
        "object,probability,A,B,conflicts\nx,1,1,forbidden,y\ny,1,2,3,\nCapacity,,1,\nEntitlement,,25%,75%\n"
    )
    assert (table.forbidden, table.conflicts, table.capacities) == (((1, 0),), ((0, 1),), (1, 2))
    assert table.entitlements.tolist() == pytest.approx([0.5, 1.5])
    document = {
        "valuations": {"A": {"x": 1}, "B": {"y": 2}},
        "agent_capacities": 1,
        "item_capacities": {"x": 1},
        "agent_conflicts": {"B": ["x"]},
        "item_conflicts": {"x": ["y"], "y": ["x"]},
    }
    read = load(json.dumps(document), probability=0.5)
    assert (read.forbidden, read.conflicts, read.bundle_conflicts) == (((1, 0),), (), ((0, 1),))
    assert (read.capacities, read.probs.tolist()) == ((1, 1), [0.5, 0.5])


def test_a_table_of_scenarios():
    weights, days = "object,A\nx,1\ny,2\n", "day,y,x,probability\nMon,1,0.5,0.25\nTue,0,{},0.75\n"
    instance = load(weights, scenarios=io.StringIO(days.format(1)))
    assert (instance.quality.tolist(), instance.scenario_probs.tolist()) == (
        [[0.5, 1], [1, 0]],
        [0.25, 0.75],
    )
    with pytest.raises(ValueError, match=r"Row 3, column 3.*'x' is '1\.2'"):
        load(weights, scenarios=io.StringIO(days.format(1.2)))


def test_frames_and_workbooks(tmp_path):
    frame = pd.read_csv(INPUTS / "clean.csv")
    for name in ("book.xlsx", "book.ods"):
        frame.to_excel(tmp_path / name, startrow=2, startcol=1)
    for source in (
        frame,
        frame.set_index("object"),
        pl.read_csv(INPUTS / "clean.csv"),
        *tmp_path.iterdir(),
    ):
        assert_clean(jf.load(source))


@pytest.mark.parametrize(
    ("cell", "value", "mention"),
    [("C2", "#DIV/0!", "C2"), ("C2", "=1+1", "never calculated"), ("XFD1048576", 1, "limit")],
)
def test_workbook_cells_that_would_be_misread(tmp_path, cell, value, mention):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    book.active[cell] = value
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match=mention):
        jf.load(tmp_path / "book.xlsx")


def archive(name, content):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(name, content)
    return io.BytesIO(data.getvalue())


def test_limits(monkeypatch):
    repeated = (
        '<table:table><table:table-row table:number-rows-repeated="999999">'
        '<table:table-cell table:number-columns-repeated="9999" office:value="1"/>'
        "</table:table-row></table:table>"
    )
    monkeypatch.setattr(sizes, "MOST_UNPACKED_BYTES", 10_000)
    monkeypatch.setattr(sizes, "MOST_BYTES", 10_000)
    sources = (
        archive("content.xml", repeated),
        archive("xl/a.xml", " " * 10_001),
        io.BytesIO(b"," * 10_001),
    )
    for source, unit in zip(sources, ("cells", "unpacked bytes", "bytes"), strict=True):
        with pytest.raises(jf.TooLargeError, match=f"0 {unit}"):
            jf.load(source)


def test_damaged_input_raises_only_input_errors():
    rng, refused = np.random.default_rng(0), 0
    for name in ("clean.csv", "ragged.json", "agents-as-rows.csv", "one-request-per-row.csv"):
        for _ in range(250):
            data = bytearray((INPUTS / name).read_bytes())
            for place in rng.integers(len(data), size=2):
                data[place : place + rng.integers(12)] = bytes(
                    rng.choice(list(b',;"\n%0-[]{}:\xe9 '), 1).tolist()
                )
            try:
                jf.load(io.BytesIO(data))
            except jf.InputError:
                refused += 1
    assert 300 < refused < 1000
