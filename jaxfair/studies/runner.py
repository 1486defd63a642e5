"""Runs a study, saving as it goes."""

import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from jaxfair.checks import is_sequence, one_of, real_number, whole_number
from jaxfair.errors import InputError
from jaxfair.io.stored.destinations import write_atomically
from jaxfair.model.instance import Instance, checked_instance
from jaxfair.report.plots import figure_bytes
from jaxfair.studies import approximations, exact, probabilities, stock, timing_effect
from jaxfair.studies.design import COLUMNS, Record, Run, Settings, Size, Study
from jaxfair.studies.folder import Folder, stored_settings
from jaxfair.studies.statistics import PAIRED_COLUMNS, SUMMARY_COLUMNS, compare, summarise

STUDIES = {
    "exact": exact.STUDY,
    "timing-effect": timing_effect.STUDY,
    "probabilities": probabilities.STUDY,
    "approximations": approximations.STUDY,
    "stock": stock.STUDY,
}
_SAVE_SECONDS = 20.0  # How often results.csv is rewritten during a study.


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
) -> list[Record]:
    """Runs one of the paper's experiments.

    An amount that is left as `None` is that of the folder, or else the study's own.

    Args:
        name: `"exact"`, `"timing-effect"`, `"probabilities"`, `"approximations"` or `"stock"`.
        output: a folder for the results, their summary, the figures and the settings. The study
            resumes from what is there.
        quick: use the study's small amounts, which take about a minute.
        sizes: pairs of a number of agents and a number of objects.
        instances: the number of random instances of each size.
        time_limit: seconds for each search.
        max_steps: in place of `time_limit`. It makes all but the times repeatable.
        seed: of the instances and the searches.
        instance: an `Instance` to study in place of the random ones.
        progress: called before each run, with the number of runs done and their total.

    Returns:
        A dictionary for each measurement, with the keys `agents`, `objects`, `instance`,
        `variant`, `measure`, `x` and `value`.

    Example:
        >>> from jaxfair.studies import run_study
        >>> records = run_study("timing-effect", sizes=[(2, 2)], instances=1)
        >>> [record["measure"] for record in records]
        ['solved', 'best_ucp', 'best_uca', 'timing_effect', 'ex_ante_loss']
    """
    name = one_of("The study", str(name).replace("_", "-"), STUDIES)
    study = STUDIES[name]
    base = stored_settings(output, study.quick if quick else study.default)
    settings = _settings(base, sizes, instances, time_limit, max_steps, seed, instance)
    runs = {run.key: run for run in study.runs(settings)}
    folder = None if output is None else Folder(Path(output), name, settings)
    finished = folder.finished if folder else {}
    saved_at = time.perf_counter()
    pending = [run for key, run in runs.items() if key not in finished]
    try:
        for n_done, run in enumerate(pending, len(runs) - len(pending)):
            if progress:
                progress(n_done, len(runs))
            finished[run.key] = _measure(run)
            if folder:
                folder.record(run.key, finished[run.key])
                if time.perf_counter() - saved_at > _SAVE_SECONDS:
                    folder.write_table("results.csv", COLUMNS, _in_order(finished, runs))
                    saved_at = time.perf_counter()
    finally:
        records = _in_order(finished, runs)
        if folder:
            folder.write_table("results.csv", COLUMNS, records)
    if folder:
        _write_analysis(folder, study, records)
    return records


def _in_order(finished: dict[str, list[Record]], runs: dict[str, Run]) -> list[Record]:
    """The records in the order of the runs, however often the study was resumed."""
    # Folders of release 0.1 hold races against the clock, which must not mix with replays.
    races = [
        record | {"variant": f"race: {record['variant']}"}
        for key, records in finished.items()
        if key not in runs
        for record in records
    ]
    return races + [record for key in runs for record in finished.get(key, ())]


def _write_analysis(folder: Folder, study: Study, records: list[Record]) -> None:
    folder.write_table("summary.csv", SUMMARY_COLUMNS, summary := summarise(records))
    if study.pairs:
        folder.write_table("paired.csv", PAIRED_COLUMNS, compare(records, study.pairs))
    for title, figure in study.figures(summary).items():
        for kind in ("png", "svg"):
            write_atomically(folder.path / f"{title}.{kind}", figure_bytes(figure, kind))


def _measure(run: Run) -> list[Record]:
    head = (*run.case.size, run.case.number, run.variant)
    return [
        dict(zip(COLUMNS, (*head, name, x, float(value)), strict=True))
        for name, x, value in run.measure()
    ]


def _settings(
    base: Settings, sizes: Any, instances: Any, time_limit: Any, max_steps: Any, seed: Any, own: Any
) -> Settings:
    """The checked arguments of `run_study`, with the amounts of `base` for those left out."""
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
