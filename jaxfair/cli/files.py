"""What the commands read and write besides the instance."""

import importlib.resources
import io
import sys
from pathlib import Path
from typing import Any

import jaxfair as jf
from jaxfair.errors import InputError
from jaxfair.io import writing
from jaxfair.io.destinations import check_destination, write_atomically
from jaxfair.io.loading import errors_named_after, log
from jaxfair.io.options import Options
from jaxfair.io.outcomes import read_outcome, totals_document, totals_rows
from jaxfair.report.summary import Summary
from jaxfair.text import number, printable

COMPARISON_SECONDS = 5.0


def open_example() -> io.StringIO:
    path = importlib.resources.files("jaxfair") / "examples" / "satellite.csv"
    return io.StringIO(path.read_text("utf-8"))


def check_outputs(output: Path | None, report: Path | None, *inputs: str | None) -> None:
    if inputs.count("-") > 1:
        raise InputError("Only one input can come from standard input. Put the other in a file.")
    paths = ["/dev/stdin" if path == "-" else path for path in inputs]
    if output:
        check_destination(output, writing.DATA_SUFFIXES, paths)
    if report:
        check_destination(report, (".html", ".htm"), [*paths, output])


def deliver(
    summary: Summary, solution: jf.Solution | None, as_json: bool, output: Path | None
) -> None:
    try:
        if output:
            writing.save_allocation(output, summary, solution)
    finally:  # A full disk must not cost the result of the search.
        if as_json:
            print(writing.json_text(writing.allocation_document(summary, solution)), end="")
            for line in (*summary.warnings(), *(solution.notes if solution else ())):
                print(line, file=sys.stderr)
        else:
            print(summary.text())


def deliver_totals(
    instance: jf.Instance, allocation: Any, outcome: str, as_json: bool, output: Path | None
) -> None:
    with errors_named_after(outcome):
        qualities = read_outcome(outcome, instance.objects, Options(log.warning))
        totals = jf.realised(instance, allocation, qualities)
    document = writing.json_text(totals_document(totals))
    if output:
        is_json = writing.is_json(output)
        write_atomically(output, document if is_json else writing.csv_text(totals_rows(totals)))
    if as_json:
        print(document, end="")
        return
    for agent, (name, total) in enumerate(totals.items()):
        before = 0 if instance.endowments is None else instance.endowments[agent]
        got = number(max(0, round(total - before, 9)))
        print(f"{printable(name)} got {got}, and has {number(total)} in all.")


def write_report(path: Path, *subject: Any, **settings: Any) -> None:
    from jaxfair.report import html_report

    sys.stdout.flush()
    write_atomically(path, html_report(*subject, **settings))
