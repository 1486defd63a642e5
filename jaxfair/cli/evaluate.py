"""`jaxfair evaluate`."""

from typing import Annotated

from typer import Argument

from jaxfair.cli import options as opt
from jaxfair.cli.options import option
from jaxfair.cli.reading import Reading
from jaxfair.errors import InputError


@opt.with_option_groups
def evaluate(
    file: opt.InstanceFile,
    allocation: Annotated[
        str, Argument(metavar="ALLOCATION", help="A table, JSON, or a .npy batch.")
    ],
    outcome: Annotated[
        str | None, option("TABLE", "How the objects turned out. --output then gets the totals.")
    ] = None,
    welfare: opt.Welfare = "min",
    as_json: opt.Json = False,
    output: opt.Output = None,
    report: opt.Report = None,
    *,
    hardware: opt.Hardware,
    reading: Reading,
) -> None:
    """Show the values and risks of an allocation, or the values of a batch."""
    from jaxfair.cli import files
    from jaxfair.model.welfare import parse_welfare, resolve_welfare
    from jaxfair.summary.allocation import Summary
    from jaxfair.summary.batch import evaluate_batch

    files.check_outputs(output, report, file, allocation, outcome, *reading.files)
    instance, allocations, _ = inputs = reading.read(file, allocation, outcome)
    measure = resolve_welfare(parse_welfare(welfare), instance.n_agents)
    is_batch = allocations.ndim > 1
    if outcome is not None:
        if is_batch or report:
            raise InputError("--outcome takes one allocation and no --report. Leave one out.")
        files.deliver_outcome(inputs, outcome, as_json, output)
        return
    if is_batch and report:
        raise InputError("--report is for one allocation, and this is a batch. Leave it out.")
    with hardware.chosen() as where:
        values = evaluate_batch(instance, allocations, measure, where) if is_batch else None
    if hardware.process_id:  # Process 0 speaks for the cluster.
        return
    if values:
        files.deliver_values(values, as_json, output)
        return
    files.deliver(Summary.of(instance, allocations.astype(int), measure), None, as_json, output)
    if report:
        seconds = files.COMPARISON_SECONDS
        files.write_report(report, instance, allocations, welfare=measure, time_limit=seconds)
