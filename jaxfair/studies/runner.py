"""Runs a study, saving as it goes."""

import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from jaxfair.checks import is_sequence, one_of, real_number, whole_number
from jaxfair.errors import InputError
from jaxfair.io.destinations import write_atomically
from jaxfair.model.instance import Instance, checked_instance
from jaxfair.report.plots import figure_bytes
from jaxfair.studies import approximations, exact, probabilities, stock, timing_effect
from jaxfair.studies.design import COLUMNS, Row, Run, Settings, Size
from jaxfair.studies.folder import Folder, stored_settings
from jaxfair.studies.statistics import PAIRED_COLUMNS, SUMMARY_COLUMNS, compare, summarise

STUDIES = {
    "exact": exact.STUDY,
    "timing-effect": timing_effect.STUDY,
    "probabilities": probabilities.STUDY,
    "approximations": approximations.STUDY,
    "stock": stock.STUDY,
}
_SAVE_SECONDS = 20.0


def run_study(
    name: str,
    output: str | os.PathLike[str] | None = None,
    *,
    quick: bool = False,
    sizes: Iterable[Size] | None = None,
    instances: int | None = None,
    time_limit: float | None = None,
    max_steps: int | None = None,
    seed: int = 0,
    instance: Instance | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> list[Row]:
    """Runs a study and returns one dictionary per measurement.

    With `output` it also writes the rows, a summary, the figures and the settings to that folder,
    and resumes from what is there. What is left as `None` takes the folder's setting, or else the
    study's default or `quick` one.
    `max_steps` replaces `time_limit`, which makes all but the times repeatable.
    `instance` replaces the random instances. `progress` gets the runs done and their total.
    """
    study = STUDIES[one_of("The study", str(name).replace("_", "-"), STUDIES)]
    settings = _settings(
        stored_settings(output, study.quick if quick else study.default),
        sizes,
        instances,
        time_limit,
        max_steps,
        seed,
        instance,
    )
    runs = list(study.runs(settings))
    folder = None if output is None else Folder(Path(output), name.replace("_", "-"), settings)
    finished, saved = folder.finished if folder else {}, time.perf_counter()

    keys = {run.key for run in runs}
    # Folders of release 0.1 hold races against the clock, which must not mix with replays.
    races = [
        row | {"variant": f"race: {row['variant']}"}
        for key, stored in finished.items()
        if key not in keys
        for row in stored
    ]
    finished = {key: stored for key, stored in finished.items() if key in keys}

    def rows() -> list[Row]:
        return races + [row for run in runs for row in finished.get(run.key, ())]

    try:
        for run in (run for run in runs if run.key not in finished):
            if progress:
                progress(len(finished), len(runs))
            finished[run.key] = _measure(run)
            if folder:
                folder.record(run.key, finished[run.key])
                if time.perf_counter() - saved > _SAVE_SECONDS:
                    folder.write_table("results.csv", COLUMNS, rows())
                    saved = time.perf_counter()
    finally:
        if folder:
            folder.write_table("results.csv", COLUMNS, rows())
    if folder:
        folder.write_table("summary.csv", SUMMARY_COLUMNS, summary := summarise(rows()))
        if study.pairs:
            folder.write_table("paired.csv", PAIRED_COLUMNS, compare(rows(), study.pairs))
        for title, figure in study.figures(summary).items():
            for kind in ("png", "svg"):
                write_atomically(folder.path / f"{title}.{kind}", figure_bytes(figure, kind))
    return rows()


def _measure(run: Run) -> list[Row]:
    head = (*run.case.size, run.case.number, run.variant)
    return [
        dict(zip(COLUMNS, (*head, name, x, float(value)), strict=True))
        for name, x, value in run.measure()
    ]


def _settings(
    base: Settings, sizes: Any, instances: Any, time_limit: Any, max_steps: Any, seed: int, own: Any
) -> Settings:
    if own is not None:
        if sizes is not None:
            raise InputError("Both sizes and an instance of your own are given. Keep one.")
        own = checked_instance(own)
        sizes = [own.weights.shape]
    sizes = list(base.sizes if sizes is None else sizes)
    if not sizes or not all(is_sequence(size) and len(size) == 2 for size in sizes):
        raise InputError(f"sizes is {sizes!r}. Give pairs of (agents, objects).")
    checked = [(whole_number("agents", n), whole_number("objects", m, n, 10**5)) for n, m in sizes]
    instances = base.instances if instances is None else instances
    time_limit = base.time_limit if time_limit is None else time_limit
    return Settings(
        sizes=tuple(dict.fromkeys(checked)),
        instances=whole_number("instances", instances, 1, 10**5),
        time_limit=real_number("time_limit", time_limit, 1e-3),
        max_steps=None if max_steps is None else whole_number("max_steps", max_steps),
        seed=whole_number("seed", seed, 0),
        own=own,
    )
