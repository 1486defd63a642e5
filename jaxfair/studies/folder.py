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
from jaxfair.io.destinations import write_atomically
from jaxfair.io.documents import VERSION, check_format, instance_document
from jaxfair.io.writing import csv_text, json_text
from jaxfair.runtime.devices import core_count
from jaxfair.studies.design import Row, Settings
from jaxfair.text import listing, quoted

STUDY_FORMAT = "jaxfair-study"


class Folder:
    """The journal has one line per finished run. A line that a kill cut short does not count."""

    def __init__(self, path: Path, name: str, settings: Settings) -> None:
        self.path, self._journal = path, path / "journal.jsonl"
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

    def record(self, key: str, rows: list[Row]) -> None:
        try:
            with open(self._journal, "a", encoding="utf-8") as journal:
                journal.write(json.dumps({"run": key, "rows": rows}) + "\n")
        except OSError as error:
            raise InputError(
                f"Cannot write in {quoted(self.path)}: {error.strerror}. Mend that and resume."
            ) from None

    def write_table(self, name: str, columns: tuple[str, ...], rows: list[Row]) -> None:
        write_atomically(
            self.path / name, csv_text([columns, *([row[c] for c in columns] for row in rows)])
        )

    def _claim(self, settings: dict[str, Any]) -> None:
        file = self.path / "settings.json"
        if file.exists():
            stored = json.loads(file.read_text("utf-8"))
            check_format(stored, STUDY_FORMAT)
            if changed := [
                key for key, value in settings.items() if stored["settings"][key] != value
            ]:
                raise InputError(
                    f"{quoted(self.path)} holds results of other settings: {listing(changed)}. "
                    "Choose another folder, or repeat the settings in its settings.json."
                )
        elif ours := [
            p.name for p in self.path.iterdir() if p.suffix in (".csv", ".jsonl", ".png", ".svg")
        ]:
            raise InputError(
                f"{quoted(self.path)} already holds {listing(ours)}. Choose an empty folder."
            )
        else:
            head = {"format": STUDY_FORMAT, "version": VERSION}
            write_atomically(
                file, json_text(head | {"settings": settings, "environment": _environment()})
            )

    def _read_journal(self) -> dict[str, list[Row]]:
        if not self._journal.exists():
            return {}
        data = self._journal.read_bytes()
        whole = data[: data.rfind(b"\n") + 1]
        finished = {entry["run"]: entry["rows"] for entry in map(json.loads, whole.splitlines())}
        os.truncate(self._journal, len(whole))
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
    own = (
        settings.own
        and hashlib.sha256(json_text(instance_document(settings.own)).encode()).hexdigest()
    )
    plain = {
        key: getattr(settings, key) for key in ("instances", "time_limit", "max_steps", "seed")
    }
    return {
        "study": name,
        "sizes": [list(size) for size in settings.sizes],
        **plain,
        "instance_sha256": own,
    }


def _environment() -> dict[str, Any]:
    versions = {
        name: importlib.metadata.version(name)
        for name in ("jaxfair", "jax", "jaxlib", "numpy", "scipy")
    }
    devices = [device.device_kind for device in jax.local_devices()]
    return versions | {
        "python": platform.python_version(),
        "devices": devices,
        "cores": core_count(),
    }
