"""Tables with two plausible readings, and the options that settle them."""

import datetime
import io
import subprocess
import sys

import numpy as np
import openpyxl
import pytest

import jaxfair as jf
from jaxfair.cli import run


def table(text, **options):
    return jf.load(io.StringIO(text), **options)


def with_chance(head):
    return f"site,{head},Ana,Bo\nAlps,0.25,4,1\nBrest,0.5,2,3\n"


@pytest.mark.parametrize(
    "head",
    ["P(cloud)", "chance of rain", "p_cancel", "P(not clear)", "probability of frost", "rain"],
)
def test_a_doubtful_chance_is_refused_until_it_is_named(head):
    with pytest.raises(jf.InputError, match=r"--column '?failure="):
        table(with_chance(head))
    assert table(with_chance(head), columns={"failure": head}).probs.tolist() == [0.75, 0.5]
    assert table(with_chance(head), columns={"probability": head}).probs.tolist() == [0.25, 0.5]


@pytest.mark.parametrize("head", ["P(clear)", "probability of no cloud", "Chance of success", "p"])
def test_a_chance_of_success_is_read(head):
    assert table(with_chance(head)).probs.tolist() == [0.25, 0.5]


def test_a_row_of_failures_is_named_like_a_column():
    text = "agent,x,y\nAna,1,2\nBo,3,4\nP(rain),0.25,0.5\n"
    assert table(text, columns={"failure": "P(rain)"}).probs.tolist() == [0.75, 0.5]


@pytest.mark.parametrize(
    ("head", "cells"),
    [
        ("Latitude", (46.5, 48.4)),
        ("Year", (2021, 2021)),
        ("Staff no", (7, 9)),
        ("Ref", (9041, 9077)),
    ],
)
def test_numbers_that_are_no_weights(head, cells):
    text = "person,{},x,y\nAna,{},4,1\nBo,{},2,3\n".format(head, *cells)
    with pytest.raises(jf.InputError, match="--ignore"):
        table(text, probability=1)
    assert table(text, probability=1, ignore=[head]).weights.tolist() == [[4, 1], [2, 3]]
    assert table(text, probability=1, columns={"weight": head}).objects == (head, "x", "y")


def test_goods_named_like_keywords():
    text = "heir,Photos,Shares\nAna,4,1\nBo,2,3\n"
    for options, flag in (({}, "--layout"), ({"layout": "agents"}, "entitlement=Shares")):
        with pytest.raises(jf.InputError, match=flag):
            table(text, probability=1, **options)
    instance = table(text, probability=1, layout="agents", columns={"weight": "Shares"})
    assert instance.objects == ("Photos", "Shares")


@pytest.mark.parametrize("heads", ["country,agent", "student id,student name"])
def test_the_closest_header_names_the_agents(heads):
    text = f"{heads},object,weight,capacity\nP1,Ana,x,4,1\nP2,Bo,x,2,2\nP2,Bo,y,3,\n"
    instance = table(text, probability=1)
    assert (instance.agents, instance.capacities) == (("Ana", "Bo"), (1, 2))


@pytest.mark.parametrize("heads", ["student id,name", "agent id,agent name"])
def test_a_name_beats_an_id(heads):
    instance = table(f"{heads},x,y\n5,Ana,1,2\n9,Bo,3,4\n", probability=1)
    assert (instance.agents, instance.objects) == (("Ana", "Bo"), ("x", "y"))


def test_two_synonyms_that_disagree_are_refused():
    with pytest.raises(jf.InputError, match="--column agent=student"):
        table("country,student,object,weight\nPeru,Ana,x,4\nPeru,Bo,y,2\n", probability=1)


def test_ranks(caplog):
    text = "agent,w,x,y,z\nAna,1,2,3,\nBo,4,1,3,2\n"
    table(text, probability=1)
    assert "--ranks" in caplog.text
    assert table(text, probability=1, ranks=True).weights.tolist() == [[4, 3, 2, 0], [1, 4, 2, 3]]
    worse = table(text.replace("4", "9").replace("3,2", "3,1.5"), probability=1, ranks=True)
    assert worse.weights.tolist() == [[9, 8, 7, 0], [1, 9, 7, 8.5]]


@pytest.mark.parametrize("text", ["4,3,1\n2,5,6\n", "Ana,4,3,1\nBo,2,5,6\n"])
def test_a_matrix_without_a_header(text):
    with pytest.raises(jf.InputError, match="--no-header"):
        table(text, probability=1, layout="agents")
    instance = table(text, probability=1, layout="agents", header=False)
    assert instance.weights.tolist() == [[4, 3, 1], [2, 5, 6]]


def test_a_form():
    text = "Timestamp,Your name,How keen? [Art],How keen? [Photos],Remarks?\n9:10,Ana,4,1,no\n"
    instance = table(text, probability=1)
    assert (instance.agents, instance.objects) == (("Ana",), ("Art", "Photos"))


@pytest.mark.parametrize(
    ("days", "unit"),
    [
        ("DATE,ALPS_cloud_cover,DE_BILT_cloud_cover\n1,2,8\n2,0,4\n", "oktas"),
        ("day,site,cloud (%)\n1,Alps,25\n1,De Bilt,100\n2,de bilt,50\n2,Alps,0\n", "percent"),
    ],
)
def test_cloud_cover(days, unit):
    weights = "site,Ana\nAlps,4\nDe Bilt,2\n"
    with pytest.raises(jf.InputError, match="--cloud-cover"):
        table(weights, scenarios=io.StringIO(days))
    instance = table(weights, scenarios=io.StringIO(days), cloud_cover=unit)
    assert instance.quality.tolist() == [[0.75, 0], [1, 0.5]]


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp932", ("佐藤", "鈴木", "さくら")),
        ("cp1257", ("Šarūnas", "Žilvinas", "Eglė")),
        ("cp1257", ("Jānis", "Līga", "Bērziņš")),
        ("cp1250", ("Jiří", "Kroměříž", "Čeněk")),
        ("cp1252", ("José", "Søren", "Müller")),
        ("cp1251", ("Иванов", "Мария", "Светлана")),
    ],
)
def test_code_pages(page, names):
    text = f"object,probability,{','.join(names)}\nx,0.5,1,2,3\n"
    assert jf.load(io.BytesIO(text.encode(page))).agents == names


def workbook(change):
    book = openpyxl.Workbook()
    for row in (["object", "probability (%)", "Ana", "Bo"], ["x", 40, 1, 2], ["y", 50, 3, 4]):
        book.active.append(row)
    change(book.active)
    book.save(file := io.BytesIO())
    return jf.load(io.BytesIO(file.getvalue()))


def test_workbooks_as_people_keep_them():
    def change(sheet):
        sheet["B2"], sheet["C3"] = 0.4, "1,200"
        sheet["B2"].number_format = "0%"
        sheet.merge_cells("C2:D2")
        sheet.parent.create_sheet("scratch")["A1"] = "#DIV/0!"

    instance = workbook(change)
    assert (instance.probs.tolist(), instance.weights.tolist()) == ([0.4, 0.5], [[1, 1200], [1, 4]])


@pytest.mark.parametrize("cell", [True, datetime.timedelta(hours=3), "=1+1"])
def test_cells_that_are_no_weights(cell):
    with pytest.raises(jf.InputError, match=r"Row 3, column 3|Cell C3"):
        workbook(lambda sheet: sheet.__setitem__("C3", cell))


@pytest.mark.parametrize("gap", ["", ",,\n", "\n"])
def test_a_long_file_reads_like_a_short_one(gap):
    weights = np.random.default_rng(0).integers(9, size=(3, 1500))
    lines = [f"a{a}, o{o} ,{w}\n" for (a, o), w in np.ndenumerate(weights)]
    text = "".join(["agent,object,weight\n", *lines[:3000], gap, *lines[3000:]])
    np.testing.assert_array_equal(table(text, probability=1).weights, weights)
    with pytest.raises(jf.InputError, match=f"Row {4502 + len(gap[:1])}, column 3"):
        table(text + "a0,last,much\n", probability=1)


def test_inspect_shows_each_column(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("person,lat,x,capacity\nAna,4,1,1\nBo,2,3,1\n")
    assert run(["inspect", str(tmp_path / "t.csv"), "--ignore", "lat"]) == 0
    assert capsys.readouterr().out.splitlines()[:4] == [
        "Column 1, 'person': agent",
        "Column 2, 'lat': skipped",
        "Column 3, 'x': an object's weights",
        "Column 4, 'capacity': capacity",
    ]


def test_help_needs_no_jax():
    code = (
        "import sys, jaxfair.cli as c; c.run(['solve', '--help']); sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
