"""Two real processes, on loopback only."""

import json
import socket
import subprocess
import time

import numpy as np
import pytest

import jaxfair as jf
from tests import oracle
from tests.examples import COMMAND, batch, make


@pytest.fixture
def launch(tmp_path):
    started = []
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def start(*arguments):
        for number in "01":
            hosts = ["--coordinator", address, "--processes", "2", "--process-id", number]
            own = [str(argument).format(number) for argument in arguments]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            started.append(
                subprocess.Popen(
                    [*COMMAND, *own, "--json", *hosts], cwd=tmp_path, text=True, **pipes
                )
            )
        return started

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_a_batch_is_shared_and_only_one_process_prints(launch, tmp_path):
    instance = make(3, 8)
    jf.save(instance, tmp_path / "in.json")
    np.save(tmp_path / "rows.npy", rows := batch(instance, 101))
    first, second = (
        process.communicate(timeout=120)[0] for process in launch("evaluate", "in.json", "rows.npy")
    )
    np.testing.assert_allclose(json.loads(first)["ucp"], oracle.ucp(instance, rows), rtol=1e-10)
    assert second == ""


@pytest.mark.slow
def test_both_stop_when_one_has_a_proof(launch, tmp_path):
    jf.save(instance := make(3, 8), tmp_path / "in.json")
    processes = launch("solve", "in.json", "--time-limit", 3600, "--output", "out{}.json")
    first, second = (process.communicate(timeout=120)[0] for process in processes)
    assert json.loads(first)["ucp"] == pytest.approx(oracle.optimum(instance))
    assert (second, [process.returncode for process in processes]) == ("", [0, 0])
    assert [path.name for path in tmp_path.glob("out*")] == ["out0.json"]


@pytest.mark.slow
def test_different_input_is_refused_by_both(launch, tmp_path):
    for seed in range(2):
        jf.save(make(3, 8, seed), tmp_path / f"in{seed}.json")
    for process in launch("solve", "in{}.json"):
        assert "different input" in process.communicate(timeout=120)[1]
        assert process.returncode == 2


@pytest.mark.parametrize("victim", [0, 1])
@pytest.mark.slow
def test_the_survivor_of_a_kill_says_so_and_keeps_the_best(launch, tmp_path, victim):
    jf.save(instance := make(8, 60), tmp_path / "in.json")
    processes = launch("solve", "in.json", "--time-limit", 3600, "--output", "out.json")
    while "have joined" not in (line := processes[victim].stderr.readline()):
        assert line
    time.sleep(2)
    processes[victim].kill()
    output, errors = processes[1 - victim].communicate(timeout=120)
    assert processes[1 - victim].returncode == 3
    assert "lost contact" in errors
    assert "Traceback" not in errors
    saved = json.loads((tmp_path / "out.json").read_text())
    assert saved == json.loads(output)
    assert saved["ucp"] == pytest.approx(float(jf.ucp(instance, saved["allocation"])), rel=1e-5)
