"""Scenarios, chances, outcomes and totals, in the shapes that services export. All are made up."""

import io
import json
import logging

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfair as jf
from jaxfair.cli import run

REQUESTS = "object,Ana,Bo\nAlps,4,1\nBrest,2,3\n"
CLEAR = [[0.75, 0], [1, 0.5]]  # Two days, at Alps and at Brest.
SITES = "location_id,latitude,longitude,elevation,utc_offset_seconds,timezone\n"
HOURLY = (
    "\nlocation_id,time,temperature_2m (°C),cloud_cover_low (%),cloud_cover (%)\n"
    "0,2026-04-01T00:00,4.5,5,25\n0,2026-04-01T01:00,-3.5,0,0\n"
    "1,2026-04-01T00:00,9.0,80,100\n1,2026-04-01T01:00,8.5,10,50\n"
)
OPEN_METEO = SITES + "0,46.5,9.75,1800.0,0,GMT\n1,48.375,-4.5,40.0,0,GMT\n" + HOURLY
XARRAY = (
    "number,latitude,longitude,time,step,surface,valid_time,t2m,tcc\n"
    "0,46.5,9.75,2026-04-01,1 days,0.0,2026-04-02,275.1,0.25\n"
    "0,48.5,355.5,2026-04-01,1 days,0.0,2026-04-02,281.0,1.0000076\n"
    "1,46.5,9.75,2026-04-01,1 days,0.0,2026-04-02,274.2,-1.1e-16\n"
    "1,48.5,355.5,2026-04-01,1 days,0.0,2026-04-02,280.3,0.5\n"
)
LONG = "date,site,cloud cover\nd1,Alps,25\nd1,Brest,100\nd2,Alps,0\nd2,Brest,50\n"
WIDE = "day,Alps,Brest\nd1,25,100\nd2,0,50\n"
TURNED = "object,wet year,dry year\nAlps,25,0\nBrest,100,50\n"


def load(requests=REQUESTS, **options):
    for name in ("scenarios", "probability", "endowments"):
        if isinstance(options.get(name), str):
            options[name] = io.StringIO(options[name])
    return jf.load(io.StringIO(requests), **options)


def cloud(text, requests=REQUESTS, unit="percent", **options):
    return load(requests, scenarios=text, cloud_cover=unit, **options).quality.tolist()


def at_sites(alps, brest):
    return f"object,site,Ana,Bo\nx,{alps},4,1\ny,{brest},2,3\n"


EXPORTS = {
    "Visual Crossing": "name,datetime,temp,precipprob,cloudcover,conditions,stations\n"
    '"Alps, Suisse",2026-04-01,4,0,25,Clear,"A,B"\n"Alps, Suisse",2026-04-02,5,0,0,Clear,A\n'
    '"Brest,France",2026-04-01,9,100,100,Rain,C\n"Brest,France",2026-04-02,9,0,50,Clear,C\n',
    "named sites above": "location_id,name\n0,Alps\n1,Brest\n" + HOURLY,
    "three series": "location_id,name\n0,Alps\n1,Brest\n\nlocation_id,time,cloud_cover (%)\n"
    f"0,2026-03-31T23:15,9\n1,2026-03-31T23:15,9\n{HOURLY}\n"
    "location_id,time,a,b,c,d\n0,2026-04-01,1,2,3,4\n1,2026-04-01,1,2,3,4\n",
    "members": "site,time,temperature_2m,cloud_cover (%),temperature_2m_member01,"
    "cloud_cover_member01 (%)\nAlps,noon,4,25,5,0\nBrest,noon,9,100,8,50\n",
    "the date in parts": "YEAR,MO,DY,station,CLOUD_AMT\n2025,4,1,ALPS,25\n2025,4,1,BREST,100\n"
    "2026,4,1,ALPS,0\n2026,4,1,BREST,50\n2026,4,2,ALPS,-999\n2026,4,2,BREST,7\n",
    "a title like a header": "Cloud cover, spring\n\n" + LONG,
    "sites above runs": "site,lat,lon\nAlps,46,9\nBrest,48,-4\n\n"
    "site,run 1,run 2\nAlps,25,0\nBrest,100,50\n",
    "totals": LONG + "Total,,175\nMean,Alps,12.5\nMean,Brest,75\n\nSource: the station\n",
    "a header again": LONG.replace("d2,Alps", "date,site,cloud cover\nd2,Alps"),
    "other sites": LONG + "d1,Dover,none at all\nd3,Dover,5\n",
    "unknown headers": LONG.replace("date,site", "Tag,Ort"),
    "wide with gaps": WIDE + "d3,,5\nd4,7,NaN\nAverage,12.5,75\n",
    "wide in shares": "Spring\n;Alps (%);brest cloud\n1;25%;100\n2;0%;50,0\n",
    "turned": TURNED + "Total,125,50\n",
    "turned by pandas": ",site,elevation,1,2,Mean\n0,Alps,9,25,0,12.5\n1,Brest,4,100,50,75\n",
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_of_cloud(name):
    assert cloud(EXPORTS[name]) == CLEAR


@pytest.mark.parametrize(
    "requests",
    [
        at_sites(0, 1),
        at_sites("0.0", "1.0"),
        "target,site,Ana\nx,0,4\ny,1,2\n",
        at_sites("46.53 9.8", '"48.39, -4.49"'),
        "object,lat,lon,Ana\nx,46.53,9.8,4\ny,48.39,-4.49,2\n",
        "agent,target,location,weight\nAna,x,0,4\nBo,x,,1\nBo,y,1,3\n",
        "agent,x,y\nAna,4,2\nsite,0,1\n",
    ],
)
def test_objects_find_their_sites(requests):
    assert cloud(OPEN_METEO, requests) == CLEAR


def test_grid_points_through_xarray():
    requests = "object,latitude,longitude,Ana\nx,46.53,9.8,4\ny,48.39,-4.49,2\n"
    assert cloud(XARRAY, requests, "fraction") == CLEAR
    frame = pd.read_csv(io.StringIO(XARRAY), parse_dates=["time"], index_col=[0, 1, 2])
    assert cloud(frame, requests, "fraction") == CLEAR
    with pytest.raises(jf.InputError, match=r"'y'.*'48\.5 355\.5'"):
        cloud(XARRAY, requests.replace("48.39", "51"), "fraction")


def test_a_long_frame():
    hours = pd.date_range("2026-01-01", periods=1500, freq="h")
    cover = np.random.default_rng(0).integers(10, 101, (1500, 2)).astype(float)
    cover[-1, 0] = np.nan
    columns = {
        "time": hours.repeat(2).to_numpy(),
        "site": ["Alps", "Brest"] * 1500,
        "tcc": cover.ravel(),
    }
    for frame in (pd.DataFrame(columns).set_index("time"), pl.DataFrame(columns)):
        assert cloud(frame) == (1 - cover[:-1] / 100).tolist()


def test_many_objects_under_one_sky():
    requests = "site,name,Ana\nBrest,x,1\nAlps,y,2\nBrest,z,3\n"
    assert cloud(LONG, requests) == cloud(WIDE, requests) == [[0, 0.75, 0], [0.5, 1, 0.5]]
    one_site = "latitude,longitude\n46.5,9.75\n\ntime,cloud_cover (%)\nd1,25\nd2,0\n"
    assert cloud(one_site, at_sites("Alps", "Alps")) == [[0.75, 0.75], [1, 1]]
    with pytest.raises(jf.InputError, match="column 'site'"):
        cloud(one_site)


def test_sites_give_way_to_scenarios_by_object():
    assert cloud("day,x,y\nd1,25,100\nd2,0,50\n", at_sites("Alps", "Alps")) == CLEAR


@pytest.mark.parametrize(
    "text",
    [
        SITES + "0,1,2,3,0,GMT\n\ntime,cloud_cover_mean (%),cloud_cover_mean_member01 (%),"
        "cloud_cover_max (%)\n2026-04-01,25,0,90\n2026-04-02,100,50,100\n2026-04-03,1,2,3\n",
        "number,step,time,valid_time,tcc\n"
        "0,1 days,2026-03-31,2026-04-01 00:00:00,25\n0,2 days,2026-03-31,2026-04-02 00:00:00,100\n"
        "1,1 days,2026-03-31,2026-04-01 00:00:00,0\n1,2 days,2026-03-31,2026-04-02 00:00:00,50\n",
        "time,cloud_cover,cloud_cover_member01\n2026-04-01T00:00,50,0\n2026-04-01T12:00,0,0\n"
        "2026-04-02T00:00,100,25\n2026-04-02T12:00,100,75\n",
    ],
)
def test_objects_that_are_dates(text):
    assert cloud(text, "night,Ana\n2026-04-01,1\n2026-04-02,2\n") == CLEAR


@pytest.mark.parametrize("unit", [None, "oktas"])
@pytest.mark.parametrize(
    "text",
    [
        "#DEBUG: Format Typ -> comma\nstation,valid,tmpf,skyc1,skyc2,skyl1,peak_wind_time\n"
        "ALP,2026-04-01 00:51,40,FEW,BKN,900,M\nALP,2026-04-01 01:20,40,CLR,M,M,M\n"
        "ALP,2026-04-01 01:51,40,OVC,   ,300,2026-04-01 01:30\nALP,2026-04-01 02:51,M,M,M,M,M\n"
        "BRE,2026-04-01 00:56,50,VV ,M,100,M\nBRE,2026-04-01 01:56,50,SCT,M,800,M\n"
        "BRE,2026-04-01 02:56,50,CLR,M,M,M\n",
        "STATION,DATE,NAME,HourlySkyConditions\n"
        "1,2026-04-01T00:51:00,ALP,FEW:02 70 BKN:07 200\n1,2026-04-01T01:20:00,ALP,CLR:00\n"
        "1,2026-04-01T01:51:00,ALP,OVC:08 3\n1,2026-04-01T23:59:00,ALP,\n"
        "2,2026-04-01T00:56:00,BRE,VV:09 1\n2,2026-04-01T01:56:00,BRE,SCT:04 80\n",
    ],
)
def test_airports_report_layers_at_their_own_minutes(text, unit):
    assert cloud(text, at_sites("ALP", "BRE"), unit) == [[0.25, 0], [0.5, 1 - 3.5 / 8]]


def test_the_hour_that_comes_twice_in_autumn():
    rows = [f"{site},2026-10-25T{h:02}:00,50\n" for site in ("Alps", "Brest") for h in range(12)]
    quality = cloud("".join(["name,datetime,cloudcover\n", *rows, "Alps,2026-10-25T02:00,100\n"]))
    assert quality == [[0.25 if hour == 2 else 0.5, 0.5] for hour in range(12)]


@pytest.mark.parametrize(
    "text",
    [
        "day,probability,Alps,Brest\nd1,0.2,25,100\nd2,0.6,0,50\nd3,0.2,1,\n",
        "day,site,cloud,probability\n1,Alps,25,0.25\n1,Brest,100,\n2,Alps,0,0.75\n2,Brest,50,0.75\n",
        TURNED + "probability,25%,75%\n",
    ],
)
def test_the_scenarios_chances(text):
    instance = load(scenarios=text, cloud_cover="percent")
    assert instance.quality.tolist() == CLEAR
    assert instance.scenario_probs.tolist() == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize(
    ("cells", "unit", "better"),
    [("0.5,1", "percent", "fraction"), ("0.5,1", "oktas", "fraction"), ("3,8", "percent", "oktas")],
)
def test_cloud_on_a_smaller_scale_is_noted(cells, unit, better, caplog):
    cloud(WIDE)
    assert "--cloud-cover" not in caplog.text
    cloud(f"day,Alps,Brest\nd1,{cells}\n", unit=unit)
    assert f"--cloud-cover {better}" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG + "d2,Brest,40\n", "Row 6, column 2: 'Brest' is given twice for 'd2'"),
        (LONG.replace("100", "101"), "Row 3, column 3.*'101'"),
        (LONG.replace("100", "yes"), "Row 3, column 3.*'yes'"),
        (LONG.replace("Brest", "Bresd"), "no quality for 'Brest'.*'Bresd'"),
        ("date,site,cloud\nd1,Alps,5\nd2,Brest,5\n", "Every scenario lacks"),
        ("name,datetime,temp,humidity\nAlps,d1,5,80\nBrest,d1,5,90\n", "--column quality="),
        (
            "site,date,cloud low,cloud high\nAlps,d1,5,8\nBrest,d1,5,9\n",
            "--column 'cloud=cloud low",
        ),
        ("day,Alps,Alps,Brest\nd1,1,2,3\n", "Both 'Alps' and 'Alps'"),
        ("Alps,25,0\nBrest,100,50\n", "Add a header"),
        (OPEN_METEO, "'0', '1'.*column 'site'"),
    ],
)
def test_doubtful_weather_is_refused(text, message):
    with pytest.raises(jf.InputError, match=message):
        cloud(text)


def test_flags_reach_the_weather():
    text = "Q,where,N,cloud top\n1,Alps,25,9\n1,Brest,100,9\n2,Alps,0,9\n2,Brest,50,9\n"
    assert cloud(text, columns={"cloud": "N", "day": "Q", "site": "where"}) == CLEAR
    assert cloud("object,a,b,c\nAlps,25,7,0\nBrest,100,7,50\n", ignore="b") == CLEAR
    assert cloud(LONG, "object,date,Ana\nAlps,2026,1\nBrest,2026,2\n", ignore="date") == CLEAR
    with pytest.raises(jf.InputError, match=r"No column is headed 'M'.*'Ana'.*'cloud cover'"):
        cloud(LONG, columns={"cloud": "M"})


def test_a_workbook_of_cloud():
    book = openpyxl.Workbook()
    for row in (["day", "Alps", "Brest"], ["d1", 25, 1], ["d2", 0, 50], ["d3", 0, 1]):
        book.active.append(row)
    book.active["C2"].number_format = "0%"
    book.save(file := io.BytesIO())
    assert cloud(io.BytesIO(file.getvalue())) == [*CLEAR, [1, 0.99]]


@given(st.integers(0, 99), st.sampled_from([3, 1100]), st.sampled_from(["", "\n", "Total\n"]))
def test_rows_in_any_order_give_the_matrix(seed, n_days, extra):
    rng = np.random.default_rng(seed)
    cover = rng.integers(10, 101, (n_days, 2))
    cells = list(np.ndindex(cover.shape))
    cells = [cells[index] for index in rng.permutation(len(cells))]
    gap, _ = cells.pop()
    lines = [f"d{day},{('Alps', 'Brest')[site]},{cover[day, site]}\n" for day, site in cells]
    lines.insert(-2, extra)
    days = [day for day in dict.fromkeys(day for day, _ in cells) if day != gap]
    assert cloud("date,site,cloud\n" + "".join(lines)) == (1 - cover[days] / 100).tolist()


def test_a_second_series_below_a_long_one():
    rows = [f"{hour},25,100\n" for hour in range(2500)]
    text = "".join(["time,Alps,Brest\n", *rows, "\ntime,a,b,c\n", *["1,2,3,4\n"] * 3])
    assert cloud(text) == [[0.75, 0]] * 2500


@pytest.mark.parametrize(
    ("chances", "options"),
    [
        ("Forecast\n\nsite;chance (%);notes\nDover;junk;\nbrest;50;x\nAlps;25;\nMean;37,5;\n", {}),
        ("Alps,Brest,Dover\n0.25,0.5,0.9\n", {}),
        ("course,runs\nAlps,0.25\nBrest,0.5\n", {}),
        ("site,P(rain)\nAlps,0.75\nBrest,0.5\n", {"columns": {"failure": "P(rain)"}}),
        ({"Alps": 0.25, "Brest": 0.5, "Dover": 1}, {}),
        (pd.DataFrame({"p": [0.5, 0.25]}, ["Brest", "Alps"]), {}),
    ],
)
def test_chances_in_a_second_table(chances, options):
    assert load(probability=chances, **options).probs.tolist() == [0.25, 0.5]


@pytest.mark.parametrize(
    ("chances", "message"),
    [
        ("object,probability\nAlps,0.5\n", "no probability for 'Brest'"),
        ("object,probability\nAlps,0.5\nBrest,\n", "Row 3, column 2"),
        ("object,probability\nAlps,0.5\nBrest,1\nAlps,1\n", "'Alps' is given twice"),
        ("object,P(rain)\nAlps,0.5\nBrest,1\n", "--column 'failure="),
        ("object,risk\nAlps,0.5\nBrest,1\n", "--column"),
    ],
)
def test_bad_chances_are_named(chances, message):
    with pytest.raises(jf.InputError, match=message):
        load(probability=chances)


@pytest.mark.parametrize(
    "totals",
    [
        "So far\n\nName;Points;Notes\nBO;2,5;late\nana;1;\nTotal;3,5;\n",
        ",student,total\n0,Ana,1\n1,Bo,2.5\n",
        "Ana,Bo\n1,2.5\n",
    ],
)
def test_totals_as_people_keep_them(totals):
    assert load(probability=1, endowments=totals).endowments.tolist() == [1, 2.5]
    assert (
        load(probability=1, endowments='agent,total\nAna,"1,400"\nBo,0.5\n').endowments[0] == 1400
    )
    with pytest.raises(jf.InputError, match="Did you mean 'Ana'"):
        load(probability=1, endowments="agent,total\nAnna,1\nBo,2\n")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command, in which an argument of several lines stands for a file that holds them."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        files = {text: f"{number}.csv" for number, text in enumerate(arguments) if "\n" in text}
        for text, name in files.items():
            (tmp_path / name).write_text(text, "utf-8")
        status = run([files.get(argument, argument) for argument in arguments])
        return status, *capsys.readouterr()

    yield command
    assert logging.getLogger("jaxfair").level == logging.NOTSET


@pytest.mark.parametrize(
    "arguments",
    [
        ["Monday\n\nnight,good\nx,yes\nY,0.5\nz,no\nTotal,1.5\n"],
        ["date,x,y\nMon,clear,50%\n"],
        ["site,result\nAlps,OK\nBrest,0.5\n"],
        ["what,seen\nx,TRUE\ny,0.5\n", "--column", "quality=seen"],
        ["name,datetime,cloudcover\nAlps,d2,0\nBrest,d2,50\n", "--cloud-cover", "percent"],
    ],
)
def test_outcomes_as_people_keep_them(cli, arguments):
    plan = "Plan\n\nwho,objects\nana,X\nBo,y\nTotal,2\n"
    options = "--probability", "50%", "--json", "--column", "agent=who", "--outcome"
    _, output, _ = cli("evaluate", at_sites("Alps", "Brest"), plan, *options, *arguments)
    assert json.loads(output)["totals"] == {"Ana": 4, "Bo": 1.5}


def test_an_outcome_that_may_be_the_opposite_is_refused(cli):
    status, _, errors = cli("inspect", REQUESTS, "--outcome", "object,closed\nAlps,yes\nBrest,no\n")
    assert (status, "--column quality=closed" in errors) == (2, True)


def test_inspect_shows_every_table(cli):
    options = (
        "--scenarios",
        OPEN_METEO,
        "--cloud-cover",
        "percent",
        "--endowments",
        "agent,total\nBo,1\n",
    )
    assert cli("inspect", at_sites(0, 1), *options)[1].splitlines()[1:11] == [
        "Column 2, 'site': site",
        "Column 3, 'Ana': an agent's weights",
        "Column 4, 'Bo': an agent's weights",
        "Scenarios: Column 1, 'location_id': names",
        "Scenarios: Column 2, 'time': scenario",
        "Scenarios: Column 3, 'temperature_2m (°C)': skipped",
        "Scenarios: Column 4, 'cloud_cover_low (%)': skipped",
        "Scenarios: Column 5, 'cloud_cover (%)': cloud",
        "Totals: Column 1, 'agent': names",
        "Totals: Column 2, 'total': endowment",
    ]


def test_the_chances_are_not_overwritten(cli):
    chances = "object,p\nAlps,1\nBrest,1\n"
    status, _, errors = cli("solve", REQUESTS, "--probability", chances, "--output", chances)
    assert (status, "is an input" in errors) == (2, True)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (LONG.replace("cloud cover", "cloud_cover_low"), "'cloud_cover_low' was read as the cloud"),
        (LONG.replace("d2,Alps", "d2,").replace("d2,Brest", "d2,"), "2 rows without a name"),
        (WIDE + "Max,25,100\n", "'Max' was read as a scenario"),
        ("day,Alps,Brest\nd1,2,10\nd2,0,5\n", "tenths"),
    ],
)
def test_doubtful_weather_is_noted(text, note, caplog):
    cloud(LONG)
    assert not caplog.records
    cloud(text)
    assert note in caplog.text


def test_chances_under_any_header_are_noted(caplog):
    text = "site,overcast\nAlps,0.25\nBrest,0.5\n"
    assert load(probability=text).probs.tolist() == [0.25, 0.5]
    assert "--column failure=overcast" in caplog.text
    assert load(probability=text, columns={"failure": "overcast"}).probs.tolist() == [0.75, 0.5]


def test_a_date_beside_a_site_is_not_passed_over_in_silence(caplog):
    nights = "site,date,Ana,Bo\nAlps,2026-04-01,4,1\nBrest,2026-04-02,2,3\n"
    weather = LONG.replace("d1", "2026-04-01").replace("d2", "2026-04-02")
    assert cloud(weather, nights, columns={"object": ["site", "date"]}) == [[0.75, 0.5]]
    assert "its site alone" not in caplog.text
    assert cloud(weather, nights.replace("date", "object")) == CLEAR
    assert "its site alone" in caplog.text


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (WIDE + "d2,0,50\n", "several rows, each of which is a scenario: 'd2'"),
        (WIDE.replace("25", "0.25"), "of 'Alps' was read in percent"),
        (LONG.replace("cloud cover", "quality"), "'quality' was read as cloud"),
        (
            LONG.replace("d1,Brest", 'd1,"Brest, France"').replace(
                "d2,Brest", 'd2,"Brest, Belarus"'
            ),
            "were read as 'Brest'",
        ),
    ],
)
def test_a_doubtful_reading_gets_a_note_that_a_plain_table_does_not(text, note, caplog):
    cloud(WIDE)
    cloud(LONG)
    assert not caplog.text
    cloud(text)
    assert note in caplog.text
