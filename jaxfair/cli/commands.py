"""The four commands."""

import importlib.resources
import io
import re
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxfair as jf
from jaxfair.checks import one_of, real_number, whole_number
from jaxfair.cli import options as opt
from jaxfair.cli.console import progress_bar
from jaxfair.errors import HostLostError, InputError
from jaxfair.eval.summary import Summary
from jaxfair.io import writing
from jaxfair.io.allocations import load_allocations
from jaxfair.io.batches import BatchValues
from jaxfair.search.strategies import METHODS
from jaxfair.text import number, quoted
from jaxfair.welfare import parse_welfare, resolve_welfare

_COMPARISON_SECONDS = 5.0
_FILE_HELP = "CSV, TSV, xlsx, ods or JSON; - for standard input."


def solve(
    file: Annotated[str | None, Argument(metavar="FILE", help=_FILE_HELP)] = None,
    example: Annotated[
        bool, Option("--example", help="Solve the built-in satellite example.")
    ] = False,
    time_limit: Annotated[float | None, Option(metavar="S", help="Seconds. By default 10.")] = None,
    max_steps: opt.MaxSteps = None,
    seed: opt.Seed = 0,
    method: Annotated[
        str, Option(metavar="M", help="auto, greedy, local, exact or branch-and-bound.")
    ] = "auto",
    objective: Annotated[str, Option(metavar="O", help="ex-post or ex-ante.")] = "ex-post",
    welfare: opt.Welfare = "min",
    start: Annotated[
        str | None, Option(metavar="FILE", help="An allocation to improve on.")
    ] = None,
    holdout: Annotated[
        float | None, Option(metavar="SHARE", help="Keep the last scenarios for a check.")
    ] = None,
    memory_limit: Annotated[float, Option(metavar="BYTES", help="For a proof's tables.")] = 4e9,
    as_json: opt.Json = False,
    output: opt.Output = None,
    report: opt.Report = None,
    probability: opt.Probability = None,
    scenarios: opt.Scenarios = None,
    layout: opt.Layout = None,
    decimal: opt.Decimal = None,
    encoding: opt.Encoding = None,
    sheet: opt.Sheet = None,
    devices: opt.Devices = None,
    coordinator: opt.Coordinator = None,
    processes: opt.Processes = None,
    process_id: opt.ProcessId = None,
) -> None:
    """Find the allocation that is best for whoever ends up worst off."""
    if example == (file is not None):
        raise InputError("Give either a file to solve, or --example.")
    _check_outputs(output, report, file, scenarios, start)
    goal = one_of("--objective", objective.replace("_", "-"), ("ex-post", "ex-ante"))
    chosen = one_of("--method", method.replace("_", "-"), [m.replace("_", "-") for m in METHODS])
    settings: dict[str, Any] = {
        "objective": goal.replace("-", "_"),
        "welfare": parse_welfare(welfare),
        "time_limit": time_limit and real_number("--time-limit", time_limit),
        "max_steps": max_steps and whole_number("--max-steps", max_steps),
        "seed": whole_number("--seed", seed, 0),
        "holdout": holdout,
        "memory_limit": memory_limit,
    }
    source = io.StringIO(_example()) if example else file
    instance = jf.load(
        source,
        probability=probability,
        scenarios=scenarios,
        layout=layout,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    settings["start"] = start and load_allocations(start, instance, encoding)
    with opt.chosen_devices(devices, coordinator, processes, process_id) as where:
        try:
            with progress_bar(not process_id) as bar:
                show = (lambda share, best: bar(share, f"best {number(best)}")) if bar else None
                solution = jf.solve(
                    instance, chosen.replace("-", "_"), devices=where, progress=show, **settings
                )
        except HostLostError as error:
            if isinstance(error.solution, jf.Solution):  # Whichever process is left must speak.
                _deliver(error.solution._summary(), error.solution, as_json, output)
            raise
    if not process_id:
        _deliver(solution._summary(), solution, as_json, output)
        if report:
            seconds = min(_COMPARISON_SECONDS, time_limit or _COMPARISON_SECONDS)
            _write_report(report, solution, time_limit=seconds, seed=seed)


def evaluate(
    file: Annotated[str, Argument(metavar="FILE", help=_FILE_HELP)],
    allocation: Annotated[
        str, Argument(metavar="ALLOCATION", help="A table, JSON, or a .npy batch.")
    ],
    welfare: opt.Welfare = "min",
    as_json: opt.Json = False,
    output: opt.Output = None,
    report: opt.Report = None,
    probability: opt.Probability = None,
    scenarios: opt.Scenarios = None,
    layout: opt.Layout = None,
    decimal: opt.Decimal = None,
    encoding: opt.Encoding = None,
    sheet: opt.Sheet = None,
    devices: opt.Devices = None,
    coordinator: opt.Coordinator = None,
    processes: opt.Processes = None,
    process_id: opt.ProcessId = None,
) -> None:
    """Show the values and risks of an allocation, or the values of a batch."""
    _check_outputs(output, report, file, allocation, scenarios)
    instance = jf.load(
        file,
        probability=probability,
        scenarios=scenarios,
        layout=layout,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    measure = resolve_welfare(parse_welfare(welfare), instance.n_agents)
    allocations = load_allocations(allocation, instance, encoding)
    if allocations.ndim > 1 and report:
        raise InputError("--report is for one allocation, and this is a batch. Leave it out.")
    with opt.chosen_devices(devices, coordinator, processes, process_id) as where:
        batch = (
            BatchValues.of(instance, allocations, measure, where) if allocations.ndim > 1 else None
        )
    if process_id:
        return
    if batch:
        print(writing.json_text(batch.document()) if as_json else batch.csv(), end="")
        if output:
            text = writing.json_text(batch.document()) if writing.is_json(output) else batch.csv()
            writing.write_atomically(output, text)
        return
    _deliver(Summary.of(instance, allocations.astype(int), measure), None, as_json, output)
    if report:
        _write_report(
            report, instance, allocations, welfare=measure, time_limit=_COMPARISON_SECONDS
        )


def generate(
    agents: Annotated[int | None, Option(metavar="N", help="The number of agents.")] = None,
    objects: Annotated[int | None, Option(metavar="L", help="The number of objects.")] = None,
    family: Annotated[
        str, Option(metavar="F", help="uniform, common, sparse, cloudy or identical.")
    ] = "uniform",
    seed: opt.Seed = 0,
    example: Annotated[
        bool, Option("--example", help="Write the built-in satellite example.")
    ] = False,
    output: Annotated[
        Path | None, Option(metavar="FILE", help="A .csv or .json file. By default stdout.")
    ] = None,
) -> None:
    """Write a random instance."""
    _check_outputs(output, None)
    if example and agents is None and objects is None:
        instance = jf.load(io.StringIO(_example()))
    elif not example and agents is not None and objects is not None:
        shape = whole_number("--agents", agents), whole_number("--objects", objects)
        instance = jf.random_instance(seed, *shape, family=family)
    else:
        raise InputError("Give both --agents and --objects, or else --example.")
    if output:
        jf.save(instance, output)
    else:
        print(writing.instance_csv(instance), end="")


def study(
    name: Annotated[
        str,
        Argument(
            metavar="NAME", help="exact, timing-effect, probabilities, approximations or stock."
        ),
    ],
    output: Annotated[
        Path, Option(metavar="DIR", help="The folder for the results. A run there resumes.")
    ],
    quick: Annotated[bool, Option("--quick", help="A small run of about a minute.")] = False,
    sizes: Annotated[str | None, Option(metavar="5x12,...", help="Agents by objects.")] = None,
    instances: Annotated[
        int | None, Option(metavar="N", help="Random instances of each size.")
    ] = None,
    time_limit: Annotated[
        float | None, Option(metavar="S", help="Seconds for each search.")
    ] = None,
    max_steps: opt.MaxSteps = None,
    seed: opt.Seed = 0,
    file: Annotated[
        str | None, Option("--file", metavar="FILE", help="Study this instance, not random ones.")
    ] = None,
    probability: opt.Probability = None,
    layout: opt.Layout = None,
    decimal: opt.Decimal = None,
    encoding: opt.Encoding = None,
    sheet: opt.Sheet = None,
) -> None:
    """Rerun one of the paper's experiments."""
    from jaxfair.studies import run_study

    instance = None
    if file is not None:
        instance = jf.load(
            file,
            probability=probability,
            layout=layout,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
        )
    with progress_bar() as bar:
        tenths: set[int] = set()

        def show(done: int, total: int) -> None:
            if bar:
                bar(done / total, f"{done} of {total} runs")
            elif 10 * done // total not in tenths:
                tenths.add(10 * done // total)
                print(f"{done} of {total} runs are done.", file=sys.stderr)

        try:
            run_study(
                name,
                output,
                quick=quick,
                sizes=_sizes(sizes),
                instances=instances,
                time_limit=time_limit,
                max_steps=max_steps,
                seed=seed,
                instance=instance,
                progress=show,
            )
        except KeyboardInterrupt:
            print("Interrupted. Run the same command again to resume.", file=sys.stderr)
            raise SystemExit(130) from None
    print(f"The results, their summary and the figures are in {quoted(output)}.")


def _example() -> str:
    return (importlib.resources.files("jaxfair") / "examples" / "satellite.csv").read_text("utf-8")


def _sizes(text: str | None) -> list[tuple[int, int]] | None:
    if text is None:
        return None
    found = [re.fullmatch(r"\s*(\d{1,9})\s*[xX×]\s*(\d{1,9})\s*", part) for part in text.split(",")]
    if not all(found):
        raise InputError(f"--sizes is {quoted(text)}. Give agents by objects, such as 5x12,7x10.")
    return [(int(size[1]), int(size[2])) for size in found if size]


def _check_outputs(output: Path | None, report: Path | None, *inputs: str | None) -> None:
    if inputs.count("-") > 1:
        raise InputError("Only one input can come from standard input. Put the other in a file.")
    paths = ["/dev/stdin" if path == "-" else path for path in inputs]
    if output:
        writing.check_destination(output, writing.DATA_SUFFIXES, paths)
    if report:
        writing.check_destination(report, (".html", ".htm"), [*paths, output])


def _deliver(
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


def _write_report(path: Path, *subject: Any, **settings: Any) -> None:
    from jaxfair.report import html_report

    sys.stdout.flush()
    writing.write_atomically(path, html_report(*subject, **settings))
