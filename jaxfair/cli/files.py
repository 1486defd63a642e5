"""What the commands read and write besides the instance."""

import importlib.resources
import io
import sys
from pathlib import Path
from typing import Any

import jaxfair as jf
from jaxfair.cli.console import print_table
from jaxfair.cli.reading import Inputs
from jaxfair.errors import InputError
from jaxfair.io.messages import errors_named_after
from jaxfair.io.stored.destinations import check_destination, write_atomically
from jaxfair.io.stored.serialising import DATA_SUFFIXES, is_json
from jaxfair.io.stored.totals import totals_text
from jaxfair.io.stored.values import BatchValues
from jaxfair.solving.files import allocation_text
from jaxfair.summary.allocation import Summary
from jaxfair.text import number, printable

COMPARISON_SECONDS = 5.0  # For each search that a report runs to compare a plan with.


def open_example() -> io.StringIO:
    path = importlib.resources.files("jaxfair") / "examples" / "satellite.csv"
    return io.StringIO(path.read_text("utf-8"))


def check_outputs(output: Path | None, report: Path | None, *inputs: str | None) -> None:
    """Refuses, before any work, outputs that cannot be written or that would replace an input."""
    if inputs.count("-") > 1:
        raise InputError("Only one input can come from standard input. Put the other in a file.")
    paths = ["/dev/stdin" if path == "-" else path for path in inputs]
    if output:
        check_destination(output, DATA_SUFFIXES, paths)
    if report:
        check_destination(report, (".html", ".htm"), [*paths, output])


def deliver(
    summary: Summary, solution: jf.Solution | None, as_json: bool, output: Path | None
) -> None:
    """Prints an allocation, and writes it to `output`."""
    try:
        if output:
            write_atomically(output, allocation_text(summary, solution, is_json(output)))
    finally:  # A full disk must not cost the result of the search.
        if as_json:
            print(allocation_text(summary, solution, as_json=True), end="")
            for line in (*summary.warnings(), *(solution.notes if solution else ())):
                print(line, file=sys.stderr)
        else:
            print(summary.text())


def deliver_values(values: BatchValues, as_json: bool, output: Path | None) -> None:
    """Prints the values of a batch, and writes them to `output`."""
    print_table(text := values.text(as_json))
    if output:
        write_atomically(output, text if is_json(output) == as_json else values.text(not as_json))


def deliver_outcome(inputs: Inputs, outcome: str, as_json: bool, output: Path | None) -> None:
    """Prints what each agent got in the outcome, and writes the running totals to `output`."""
    instance = inputs.instance
    with errors_named_after(outcome):
        totals = jf.realised(instance, inputs.allocations, inputs.outcome)
    if output:
        write_atomically(output, totals_text(totals, is_json(output)))
    if as_json:
        print(totals_text(totals, as_json=True), end="")
        return
    for agent, (name, total) in enumerate(totals.items()):
        before = 0 if instance.endowments is None else instance.endowments[agent]
        got = number(max(0, round(total - before, 9)))
        print(f"{printable(name)} got {got}, and has {number(total)} in all.")


def write_report(path: Path, *subject: Any, **settings: Any) -> None:
    """Writes `html_report` of the other arguments."""
    from jaxfair.report import html_report

    sys.stdout.flush()  # The result need not wait for the page.
    write_atomically(path, html_report(*subject, **settings))
