import json
import os
import pty
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import jaxfair as jf
from jaxfair.cli import run
from tests import oracle
from tests.examples import COMMAND, batch, even, make

INPUTS = Path(__file__).parents[1] / "io" / "inputs"
EXPECTED = json.loads((INPUTS / "expected.json").read_text("utf-8"))
CLEAN = INPUTS / "clean.csv"


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")  # Leaves this process's JAX as it is.
    return lambda *arguments: (run([str(argument) for argument in arguments]), *capsys.readouterr())


@pytest.mark.parametrize("name", EXPECTED)
def test_sample_files(cli, name):
    status, output, errors = cli("solve", INPUTS / name, "--json", "--time-limit", 120)
    assert all(text in errors for text in EXPECTED[name].get("mentions", []))
    if "refused" in EXPECTED[name]:
        assert (status, output, errors.count("Error:")) == (2, "", 1)
    else:
        result = json.loads(output)
        assert (status, result["optimal"]) == (0, True)
        assert result["ucp"] == pytest.approx(EXPECTED[name]["ucp"], rel=1e-9)
        assert "Read " in errors


@pytest.mark.parametrize("name", ["plan.csv", "plan.json"])
def test_generate_solve_evaluate(cli, name):
    assert cli("generate", "--agents", 3, "--objects", 7, "--output", "in.csv")[0] == 0
    options = ["--json", "--welfare", "owa:0.6,0.3,0.1"]
    solved = json.loads(cli("solve", "in.csv", "--output", name, "--time-limit", 120, *options)[1])
    evaluated = json.loads(cli("evaluate", "in.csv", name, *options)[1])
    assert evaluated == {key: solved[key] for key in evaluated}
    assert solved["ucp"] == pytest.approx(
        oracle.optimum(jf.load("in.csv"), jf.OWA([0.6, 0.3, 0.1]))
    )


def test_a_batch_is_evaluated_in_float64_or_bracketed(cli):
    instance, large = jf.load(CLEAN), make(2, 100, real=True)
    np.save("rows.npy", rows := batch(instance, 3000))
    result = json.loads(cli("evaluate", CLEAN, "rows.npy", "--json", "--output", "values.csv")[1])
    np.testing.assert_allclose(result["ucp"], oracle.ucp(instance, rows), rtol=1e-10)
    assert np.loadtxt("values.csv", delimiter=",", skiprows=1, usecols=1).tolist() == result["ucp"]
    jf.save(large, "large.json")
    np.save("rows.npy", even(large, 2))
    _, output, errors = cli("evaluate", "large.json", "rows.npy", "--json")
    assert json.loads(output)["ucp_kind"] == "bracket"
    assert "bracket" in errors


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_what_is_written_keeps_the_fields_of_format_version_1(cli, suffix):
    def fields(path):
        text = Path(path).read_text()
        return set(json.loads(text) if suffix == "json" else text.splitlines()[0].split(","))

    formats = CLEAN.parents[1] / "formats"
    np.save("rows.npy", [[-1, 1, 0], [0, 1, 1]])
    cli("solve", formats / "instance-1.json", "--output", f"allocation.{suffix}")
    cli("evaluate", formats / "instance-1.json", "rows.npy", "--output", f"values.{suffix}")
    for kind in ("allocation", "values"):
        assert fields(f"{kind}.{suffix}") >= fields(formats / f"{kind}-1.{suffix}") > {"format"}


def test_evaluate_names_each_broken_constraint(cli):
    options = {
        "capacities": [1, 3],
        "forbidden": [(0, 0)],
        "conflicts": [(0, 2)],
        "bundle_conflicts": [(0, 1)],
    }
    jf.save(make(2, 3, **options), "in.json")
    Path("plan.json").write_text("[0, 0, 1]")
    output = cli("evaluate", "in.json", "plan.json")[1]
    assert output.count("Broken constraint") == 4
    assert all(
        word in output for word in ("capacity of 1", "forbidden to", "both are", "holds both")
    )


@pytest.mark.parametrize(
    ("arguments", "mention"),
    [
        (["solve", "missing.csv"], "missing.csv"),
        (["solve", "."], "directory"),
        (["solve"], "--example"),
        (["solve", CLEAN, "--time-limit", "soon"], "--time-limit"),
        (["solve", CLEAN, "--time-limit", "-1"], "--time-limit"),
        (["solve", CLEAN, "--method", "best"], "--method"),
        (["solve", CLEAN, "--welfare", "owa:1,2"], "3 agents"),
        (["solve", CLEAN, "--probability", "0.5"], "--probability"),
        (["solve", CLEAN, "--holdout", "0.2"], "scenarios"),
        (["solve", CLEAN, "--devices", "99"], "--devices"),
        (["solve", CLEAN, "--processes", "2"], "--coordinator"),
        (["solve", CLEAN, "--output", CLEAN], "is an input"),
        (["solve", CLEAN, "--output", "nowhere/plan.csv"], "Cannot write"),
        (["solve", CLEAN, "--report", "plan.pdf"], ".html"),
        (["evaluate", CLEAN, "missing.npy"], "missing.npy"),
        (["generate", "--agents", "0", "--objects", "3"], "--agents"),
        (["study", "other", "--output", "out"], "timing-effect"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(cli, arguments, mention):
    status, output, errors = cli(*arguments)
    assert (status, output, errors.count("Error:"), os.listdir()) == (2, "", 1, [])
    assert mention in errors


def test_names_cannot_steer_the_terminal(cli):
    Path("in.csv").write_text("object,probability,\x1b[2J[red]A\n\x07x,0.5,1\n")
    _, output, _ = cli("solve", "in.csv")
    assert r"\x1b[2J[red]A: 1 object, expected utility 0.5, chance of nothing 50.0%" in output
    assert "Expected utility of the worst-off agent (ucp): 0.5" in output
    assert not {"\x1b", "\x07"} & set(output)


@pytest.mark.slow
def test_a_pipe_gets_no_bar_and_compiled_code_is_cached(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("TF_CPP_MIN_LOG_LEVEL", None)  # Importing JAX here has set it.
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command, table = [*COMMAND, "solve", "-", "--json"], CLEAN.read_bytes()
    entry = None
    for stage in ("compiling", "from a cache with an entry cut short"):
        done = subprocess.run(
            command, input=table, capture_output=True, env=environment, check=True
        )
        assert json.loads(done.stdout)["ucp"] == pytest.approx(26.67925575)
        assert done.stderr.startswith(
            b"Read 3 agents and 7 objects, one row per object. The agents"
        )
        assert done.stderr.count(b"\n") == 1
        entry = entry or max(tmp_path.glob("jaxfair/*-cache"), key=lambda path: path.stat().st_size)
        if stage == "compiling":
            entry.write_bytes(entry.read_bytes()[:100])
    assert entry.stat().st_size > 100


def test_a_terminal_gets_a_bar_and_ctrl_c_prints_the_best(tmp_path):
    jf.save(make(8, 60), tmp_path / "in.csv")
    screen, terminal = pty.openpty()
    command = [*COMMAND, "solve", tmp_path / "in.csv", "--json", "--time-limit", "100"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(terminal)
        while b"best " not in os.read(screen, 4096):
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        result = json.loads(process.communicate(timeout=60)[0])
    os.close(screen)
    assert result["ucp"] > 0
    assert "interrupted" in result["notes"][0]
