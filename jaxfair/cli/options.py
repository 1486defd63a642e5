"""Options that several commands share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxfair.cli.cache import cache_compiled_code
from jaxfair.errors import InputError
from jaxfair.text import quoted

FILE_HELP = "CSV, TSV, xlsx, ods or JSON; - for standard input."
InstanceFile = Annotated[str, Argument(metavar="FILE", help=FILE_HELP)]
Welfare = Annotated[str, Option(metavar="W", help="min, sum, nash, power:Q or owa:W1,W2,...")]
Seed = Annotated[int, Option(metavar="N", help="Seeds the random numbers.")]
MaxSteps = Annotated[
    int | None, Option(metavar="N", help="A fixed amount of work in place of the clock.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Output = Annotated[Path | None, Option(metavar="FILE", help="Also write a .csv or .json file.")]
Report = Annotated[Path | None, Option(metavar="FILE.html", help="Also write a report page.")]
Devices = Annotated[
    str | None, Option(metavar="0,1,...", help="The local JAX devices to use. By default all.")
]
Coordinator = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT",
        help="Run over several processes. Process 0 listens here, unauthenticated.",
    ),
]
Processes = Annotated[int | None, Option(metavar="N", help="How many processes take part.")]
ProcessId = Annotated[int | None, Option(metavar="I", help="This process's number, from 0.")]


@contextlib.contextmanager
def chosen_devices(
    devices: str | None, coordinator: str | None, processes: int | None, process_id: int | None
) -> Iterator[Any]:
    """Gives what to pass as `devices=`. It also turns on the cache, and joins any cluster."""
    import jax

    from jaxfair.checks import whole_number
    from jaxfair.runtime.hosts import Cluster

    cache_compiled_code()
    given = [option is not None for option in (coordinator, processes, process_id)]
    if any(given) and (not all(given) or devices):
        raise InputError(
            "Give --coordinator, --processes and --process-id together, without --devices."
        )
    if coordinator is not None and processes is not None and process_id is not None:
        with Cluster(coordinator, processes, process_id) as cluster:
            yield cluster
    elif devices is not None:
        local, parts = jax.local_devices(), devices.split(",")
        if not all(part.strip().isdecimal() for part in parts):
            raise InputError(f"--devices is {quoted(devices)}. Give numbers such as 0,1.")
        yield [local[whole_number("--devices", int(part), 0, len(local) - 1)] for part in parts]
    else:
        yield None
