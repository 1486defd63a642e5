"""A study's folder: its settings, and a journal from which a run resumes."""

import dataclasses
import hashlib
import importlib.metadata
import json
import os
import platform
from pathlib import Path
from typing import Any

import jax

from jaxfair.errors import InputError
from jaxfair.io.stored.destinations import write_atomically
from jaxfair.io.stored.formats import STUDY_FORMAT, check_format, stamped
from jaxfair.io.stored.instances import instance_document
from jaxfair.io.stored.serialising import csv_text, json_text
from jaxfair.runtime.devices import core_count
from jaxfair.studies.design import Record, Settings
from jaxfair.text import listing, quoted

_RESULT_SUFFIXES = (".csv", ".jsonl", ".png", ".svg")  # A study could overwrite such files.


class Folder:
    """A folder that is claimed for one study with one set of settings.

    Its journal has a line for each finished run. A line that a kill cut short does not count.

    Attributes:
        finished: the records that the journal held at the start, by the key of their run.
    """

    def __init__(self, path: Path, name: str, settings: Settings) -> None:
        self.path = path
        self._journal = path / "journal.jsonl"
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._claim(_described(name, settings))
            self.finished = self._read_journal()
        except OSError as error:
            raise InputError(
                f"Cannot use the folder {quoted(path)}: {error.strerror}. Choose another."
            ) from None
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"The study files in {quoted(path)} are damaged. Choose another folder."
            ) from None

    def record(self, key: str, records: list[Record]) -> None:
        try:
            with open(self._journal, "a", encoding="utf-8") as journal:
                journal.write(json.dumps({"run": key, "rows": records}) + "\n")
        except OSError as error:
            raise InputError(
                f"Cannot write in {quoted(self.path)}: {error.strerror}. Mend that and resume."
            ) from None

    def write_table(self, name: str, columns: tuple[str, ...], records: list[Record]) -> None:
        cells = [[record[column] for record in records] for column in columns]
        write_atomically(self.path / name, csv_text(columns, cells))

    def _claim(self, settings: dict[str, Any]) -> None:
        """Writes the settings in a fresh folder, or checks that a used one has the same."""
        file = self.path / "settings.json"
        if file.exists():
            stored = json.loads(file.read_text("utf-8"))
            check_format(stored, STUDY_FORMAT)
            if changed := [key for key in settings if stored["settings"][key] != settings[key]]:
                raise InputError(
                    f"{quoted(self.path)} holds results of other settings: {listing(changed)}. "
                    "Choose another folder, or repeat the settings in its settings.json."
                )
        elif names := [
            path.name for path in self.path.iterdir() if path.suffix in _RESULT_SUFFIXES
        ]:
            raise InputError(
                f"{quoted(self.path)} already holds {listing(names)}. Choose an empty folder."
            )
        else:
            fields = {"settings": settings, "environment": _environment()}
            write_atomically(file, json_text(stamped(STUDY_FORMAT, fields)))

    def _read_journal(self) -> dict[str, list[Record]]:
        if not self._journal.exists():
            return {}
        data = self._journal.read_bytes()
        complete = data[: data.rfind(b"\n") + 1]
        finished = {entry["run"]: entry["rows"] for entry in map(json.loads, complete.splitlines())}
        os.truncate(self._journal, len(complete))
        return finished


def stored_settings(path: str | os.PathLike[str] | None, default: Settings) -> Settings:
    """The amount of work that a folder began with, so that it resumes whatever the defaults are."""
    if path is None:
        return default
    try:
        stored = json.loads(Path(path, "settings.json").read_text("utf-8"))["settings"]
        amounts = {key: stored[key] for key in ("instances", "time_limit")}
        return dataclasses.replace(default, sizes=tuple(map(tuple, stored["sizes"])), **amounts)
    except (OSError, ValueError, KeyError, TypeError):  # `Folder` says what is wrong.
        return default


def _described(name: str, settings: Settings) -> dict[str, Any]:
    """The settings as they are stored. A user's instance is known by its hash."""
    own = settings.own and json_text(instance_document(settings.own)).encode()
    return {
        "study": name,
        "sizes": [list(size) for size in settings.sizes],
        **{key: getattr(settings, key) for key in ("instances", "time_limit", "max_steps", "seed")},
        "instance_sha256": hashlib.sha256(own).hexdigest() if own else None,
    }


def _environment() -> dict[str, Any]:
    packages = "jaxfair", "jax", "jaxlib", "numpy", "scipy"
    return {
        **{name: importlib.metadata.version(name) for name in packages},
        "python": platform.python_version(),
        "devices": [device.device_kind for device in jax.local_devices()],
        "cores": core_count(),
    }
