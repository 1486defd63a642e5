import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxfair as jf
from jaxfair.studies import approximations, run_study
from jaxfair.studies.design import Case, Settings
from jaxfair.studies.replays import best_stocked
from jaxfair.studies.statistics import agreement, compare, mean_interval, summarise
from tests import oracle
from tests.examples import make

TINY = {"sizes": [(2, 5)], "instances": 2, "max_steps": 100}


def untimed(rows):
    return [row for row in rows if "second" not in row["measure"] and "time" not in row["measure"]]


def values(rows, measure, variant=None):
    return [
        row["value"]
        for row in rows
        if row["measure"] == measure and variant in (None, row["variant"])
    ]


@pytest.mark.parametrize(
    "name", ["exact", "timing-effect", "probabilities", "approximations", "stock"]
)
@pytest.mark.slow
def test_each_study_writes_its_files_and_right_values(name, tmp_path, monkeypatch):
    monkeypatch.setattr(approximations, "_SET_SIZES", (2, 8))
    monkeypatch.setattr(approximations, "_DRAWS", (16,))
    steps = 2 if name in ("approximations", "stock") else 100
    rows = run_study(name, tmp_path, **TINY | {"max_steps": steps})
    with open(tmp_path / "results.csv") as file:
        assert [float(row["value"]) for row in csv.DictReader(file)] == [
            row["value"] for row in rows
        ]
    assert (
        {path.stem for path in tmp_path.glob("*.png")}
        == {path.stem for path in tmp_path.glob("*.svg")}
        != set()
    )
    cases = [Case(Settings(((2, 5),), 2, 1), (2, 5), number).instance() for number in range(2)]
    best = np.array([oracle.optimum(case) for case in cases])
    if name == "exact":
        assert values(rows, "ucp") == pytest.approx(np.repeat(best, 5))
    elif name == "timing-effect":
        assert values(rows, "timing_effect") == pytest.approx(
            1 - best / [oracle.optimum(c, measure=oracle.uca) for c in cases]
        )
    elif name == "probabilities":
        assert all(0 <= share <= 1 for share in values(rows, "leaves_share"))
        assert values(rows, "solved") == [1] * 14
    else:
        assert sorted(set(values(rows, "reference_ucp"))) == pytest.approx(sorted(best))
    if name == "approximations":
        assert values(rows, "error", "direct: mixed, variance")[1::2] == pytest.approx(
            [0, 0], abs=1e-5
        )


def test_resuming_gives_the_records_of_an_unbroken_run(tmp_path):
    def interrupt(done, total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study("exact", tmp_path, progress=interrupt, **TINY)
    with open(tmp_path / "journal.jsonl", "a") as journal:
        journal.write('{"run": "cut short by a ki')
    started = []
    resumed = run_study("exact", tmp_path, progress=lambda done, _: started.append(done), **TINY)
    assert started == [4, 5, 6, 7, 8, 9]
    assert untimed(resumed) == untimed(run_study("exact", **TINY))
    assert run_study("exact", tmp_path, **TINY) == resumed
    with pytest.raises(jf.InputError, match="other settings: 'seed'"):
        run_study("exact", tmp_path, seed=1, **TINY)


def test_a_folder_of_format_version_1_resumes(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "io" / "formats" / "study-1", tmp_path / "old")
    rows = run_study(
        "timing-effect",
        tmp_path / "old",
        time_limit=10,
        progress=lambda *_: pytest.fail("Nothing is left to run."),
        **TINY,
    )
    assert values(rows, "solved") == [1, 1]


@pytest.mark.slow
def test_runs_that_end_unproven_are_counted():
    rows = run_study("exact", instance=make(5, 17), instances=1, max_steps=1)
    assert values(rows, "solved") == [0] * 5


def test_statistics_on_known_data():
    assert mean_interval([1, 2, 3]) == pytest.approx((2, 1, 3))
    assert mean_interval([0] * 9 + [1])[1] == 0
    assert mean_interval([1] * 10, yes_or_no=True) == pytest.approx((1, 0.7225, 1), abs=1e-4)
    head = {"agents": 2, "objects": 5, "variant": "v", "measure": "m", "x": None}
    (row,) = summarise([head | {"value": value} for value in (1, 3)])
    assert (row["count"], row["mean"]) == (2, 2)
    exact = np.arange(1.0, 9)
    assert list(agreement(exact + 0.9, exact, 4, 1).values()) == pytest.approx([0.2, 0.2, 1, 1])
    assert agreement(-exact, exact, 4, 3)["survival"] == 0
    assert agreement(np.array([1, 2, 3, 4, 8, 7, 6, 5.0]), exact, 4, 1)["survival"] == 0.5


def test_pairs_show_what_the_spread_between_instances_hides():
    head = {"agents": 2, "objects": 5, "x": None}
    rows = [
        head | {"instance": n, "variant": variant, "measure": measure, "value": value}
        for n in range(1, 20)
        for variant, measure, value in (
            ("new", "ucp", 100 * n + 1),
            ("old", "ucp", 100 * n),
            ("new", "nodes", n),
            ("old", "nodes", 4 * n),
        )
    ]
    gain, effort = compare(rows, [("new", "old")])
    assert (gain["low"], gain["high"]) == (1, 1)
    assert (effort["low"], effort["high"]) == pytest.approx((0.25, 0.25))


def test_a_replay_evaluates_only_the_best_distinct_of_each_period():
    rough, exact = np.array([9, 9, 5, 1, 2, 3.0]), np.array([1, 1, 4, 8, 6, 2.0])
    identities = np.array([0, 0, 2, 3, 4, 5])
    how = jf.Greedy(stock_size=2, exact_interval=2)
    assert [best_stocked(identities[:n], rough, exact, how) for n in (2, 4, 6)] == [1, 4, 6]


def test_a_folder_of_races_keeps_its_records_and_its_settings(tmp_path):
    old = {"agents": 2, "objects": 5, "instance": 0, "variant": "phi 0.1", "measure": "shortfall"}
    old |= {"x": 0.3, "value": 0.25}
    sample = Path(__file__).parents[1] / "io" / "formats" / "study-1" / "settings.json"
    head = json.loads(sample.read_text())
    head["settings"] |= {"study": "stock", "instances": 1, "time_limit": 0.002, "max_steps": None}
    (tmp_path / "settings.json").write_text(json.dumps(head))
    (tmp_path / "journal.jsonl").write_text(
        json.dumps({"run": "2x5/0/phi 0.1", "rows": [old]}) + "\n"
    )
    rows = run_study("stock", tmp_path)
    assert rows[0] == old | {"variant": "race: phi 0.1"}
    assert len(values(rows, "ucp", "phi 0.1")) == 1
