"""`jaxfair solve`."""

import math
from typing import Annotated, Any

from typer import Argument, Option

import jaxfair as jf
from jaxfair.cli import options as opt
from jaxfair.cli.console import progress_bar
from jaxfair.cli.options import option
from jaxfair.cli.reading import Reading
from jaxfair.errors import HostLostError, InputError


@opt.with_option_groups
def solve(
    file: Annotated[str | None, Argument(metavar="FILE", help=opt.FILE_HELP)] = None,
    example: Annotated[
        bool, Option("--example", help="Solve the built-in satellite example.")
    ] = False,
    time_limit: Annotated[float | None, option("S", "Seconds. By default 10.")] = None,
    max_steps: opt.MaxSteps = None,
    gap: Annotated[
        float | None, option("G", "Stop once no plan can be this much better: 0.2.")
    ] = None,
    seed: opt.Seed = 0,
    method: Annotated[str, option("M", "auto, greedy, local, exact or branch-and-bound.")] = "auto",
    objective: Annotated[str, option("O", "ex-post or ex-ante.")] = "ex-post",
    welfare: opt.Welfare = "min",
    start: Annotated[str | None, option("FILE", "An allocation to improve on.")] = None,
    holdout: Annotated[
        float | None, option("SHARE", "Keep the last scenarios for a check.")
    ] = None,
    memory_limit: Annotated[float, option("BYTES", "For a proof's tables.")] = 4e9,
    as_json: opt.Json = False,
    output: opt.Output = None,
    report: opt.Report = None,
    *,
    hardware: opt.Hardware,
    reading: Reading,
) -> None:
    """Find the allocation that is best for whoever ends up worst off."""
    from jaxfair.checks import one_of, real_number, whole_number
    from jaxfair.cli import files
    from jaxfair.model.welfare import parse_welfare
    from jaxfair.search.strategies import METHODS
    from jaxfair.solving.solution import summary_of

    if example == (file is not None):
        raise InputError("Give either a file to solve, or --example.")
    files.check_outputs(output, report, file, start, *reading.files)
    goal = one_of("--objective", objective.replace("_", "-"), ("ex-post", "ex-ante"))
    chosen = one_of("--method", method.replace("_", "-"), [m.replace("_", "-") for m in METHODS])
    # `solve` checks these too, but its messages would not name the flags.
    settings: dict[str, Any] = {
        "method": chosen.replace("-", "_"),
        "objective": goal.replace("-", "_"),
        "welfare": parse_welfare(welfare),
        "time_limit": time_limit and real_number("--time-limit", time_limit),
        "max_steps": max_steps and whole_number("--max-steps", max_steps),
        "gap": gap and real_number("--gap", gap),
        "seed": whole_number("--seed", seed, 0),
        "holdout": holdout,
        "memory_limit": memory_limit,
    }
    instance, settings["start"], _ = reading.read(files.open_example() if example else file, start)
    with hardware.chosen() as where:
        try:
            solution = _solve_with_bar(instance, not hardware.process_id, devices=where, **settings)
        except HostLostError as error:
            if isinstance(error.solution, jf.Solution):  # Whichever process is left must speak.
                files.deliver(summary_of(error.solution), error.solution, as_json, output)
            raise
    if not hardware.process_id:  # Process 0 speaks for the cluster.
        files.deliver(summary_of(solution), solution, as_json, output)
        if report:
            seconds = min(files.COMPARISON_SECONDS, time_limit or math.inf)
            files.write_report(report, solution, time_limit=seconds, seed=seed)


def _solve_with_bar(instance: Any, shown: bool, **settings: Any) -> Any:
    from jaxfair.model.welfare import resolve_welfare
    from jaxfair.summary.sentences import idle_value, progress_label

    idle = idle_value(instance, resolve_welfare(settings["welfare"], instance.n_agents))
    with progress_bar(shown) as bar:

        def show(share: float, best: float, upper_bound: float) -> None:
            if bar:
                bar(share, progress_label(best, upper_bound, idle))

        return jf.solve(instance, progress=show, **settings)
