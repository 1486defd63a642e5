"""`jaxfair evaluate`."""

from typing import Annotated

from typer import Argument, Option

from jaxfair.cli import options as opt
from jaxfair.cli.console import print_table
from jaxfair.cli.reading import Reading, reads
from jaxfair.errors import InputError


@reads
def evaluate(
    file: Annotated[str, Argument(metavar="FILE", help=opt.FILE_HELP)],
    allocation: Annotated[
        str, Argument(metavar="ALLOCATION", help="A table, JSON, or a .npy batch.")
    ],
    outcome: Annotated[
        str | None,
        Option(metavar="TABLE", help="How the objects turned out. --output then gets the totals."),
    ] = None,
    welfare: opt.Welfare = "min",
    as_json: opt.Json = False,
    output: opt.Output = None,
    report: opt.Report = None,
    devices: opt.Devices = None,
    coordinator: opt.Coordinator = None,
    processes: opt.Processes = None,
    process_id: opt.ProcessId = None,
    *,
    reading: Reading,
) -> None:
    """Show the values and risks of an allocation, or the values of a batch."""
    from jaxfair.cli.files import (
        COMPARISON_SECONDS,
        check_outputs,
        deliver,
        deliver_totals,
        write_report,
    )
    from jaxfair.io import writing
    from jaxfair.io.allocations import load_allocations
    from jaxfair.io.batches import BatchValues
    from jaxfair.io.destinations import write_atomically
    from jaxfair.model.welfare import parse_welfare, resolve_welfare
    from jaxfair.report.summary import Summary

    check_outputs(output, report, file, allocation, outcome, reading.scenarios, reading.endowments)
    instance = reading.load(file)
    measure = resolve_welfare(parse_welfare(welfare), instance.n_agents)
    allocations = load_allocations(allocation, instance, reading.encoding)
    if outcome is not None:
        if allocations.ndim > 1 or report:
            raise InputError("--outcome takes one allocation and no --report. Leave one out.")
        deliver_totals(instance, allocations, outcome, as_json, output)
        return
    if allocations.ndim > 1 and report:
        raise InputError("--report is for one allocation, and this is a batch. Leave it out.")
    with opt.chosen_devices(devices, coordinator, processes, process_id) as where:
        batch = (
            BatchValues.of(instance, allocations, measure, where) if allocations.ndim > 1 else None
        )
    if process_id:
        return
    if batch:
        print_table(writing.json_text(batch.document()) if as_json else batch.csv())
        if output:
            text = writing.json_text(batch.document()) if writing.is_json(output) else batch.csv()
            write_atomically(output, text)
        return
    deliver(Summary.of(instance, allocations.astype(int), measure), None, as_json, output)
    if report:
        write_report(report, instance, allocations, welfare=measure, time_limit=COMPARISON_SECONDS)
