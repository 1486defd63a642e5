"""Starts one of our scripts in a child process, which finds the packages that this one found."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np


def start_child(script: str, *arguments: object, stderr: int) -> "subprocess.Popen[bytes]":
    """Runs a file of this folder, with pipes for its input and output. Raises `OSError`.

    The script must end when its input does. That is how, on any system, it ends with its parent.
    """
    if not sys.executable or getattr(sys, "frozen", False):
        raise OSError("this program has no Python interpreter to start")
    # The program may have added to its path, or taken away from it since it imported us.
    folders = [*filter(None, sys.path), Path(np.__file__).parents[1]]
    return subprocess.Popen(
        [sys.executable, "-P", str(Path(__file__).with_name(script)), *map(str, arguments)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stderr,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))},
        # Ctrl-C is for the parent. The first setting is for POSIX, and the second for Windows.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
