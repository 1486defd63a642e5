"""How a command ends when its output is gone, or when it is told to stop."""

import os
import signal
import subprocess
import sys

import pytest

from tests.examples import COMMAND

SOLVE = ["solve", "--example", "--time-limit", "0", "--output", "plan.csv"]


@pytest.mark.parametrize(
    ("redirection", "status", "complaint"),
    [
        ("", 141, ""),
        pytest.param(">&- <&-", 0, "", marks=pytest.mark.slow),
        pytest.param("--report page.html 2>&1", 141, "", marks=pytest.mark.slow),
        pytest.param(">/dev/full", 1, "No space left on device\n", marks=pytest.mark.slow),
    ],
)
def test_files_are_written_although_nothing_can_be_printed(
    redirection, status, complaint, tmp_path
):
    reader, writer = os.pipe()
    os.close(reader)  # As `head` does once it has its lines.
    done = subprocess.run(
        ["sh", "-c", f'exec "$@" {redirection}', "sh", *COMMAND, *SOLVE],
        stdout=writer,
        stderr=subprocess.PIPE,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    os.close(writer)
    assert done.returncode == status
    assert done.stderr.partition("\n")[2].rpartition("] ")[2] == complaint  # After "Read ...".
    assert (tmp_path / "plan.csv").read_text("utf-8").count("\n") > 5
    assert (tmp_path / "page.html").exists() == ("--report" in redirection)


TERMINATED = """
import os, pathlib, signal, sys
from jaxfair.io.stored import destinations
os.fsync = lambda _: signal.raise_signal(signal.SIGTERM)
destinations.write_atomically(pathlib.Path(sys.argv[1]), "whole")
"""


def test_sigterm_waits_for_a_file_and_leaves_no_temporary_one(tmp_path):
    done = subprocess.run([sys.executable, "-c", TERMINATED, tmp_path / "plan.csv"])
    assert done.returncode == -signal.SIGTERM
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("plan.csv", "whole")]
