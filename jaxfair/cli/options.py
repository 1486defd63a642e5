"""Options that several commands share."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxfair.cli.cache import cache_compiled_code
from jaxfair.errors import InputError
from jaxfair.text import quoted


def option(metavar: str, meaning: str) -> Any:
    return Option(metavar=metavar, help=meaning)


FILE_HELP = "CSV, TSV, xlsx, ods or JSON; - for standard input."
InstanceFile = Annotated[str, Argument(metavar="FILE", help=FILE_HELP)]
Welfare = Annotated[str, option("W", "min, sum, nash, power:Q or owa:W1,W2,...")]
Seed = Annotated[int, option("N", "Seeds the random numbers.")]
MaxSteps = Annotated[int | None, option("N", "A fixed amount of work in place of the clock.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Output = Annotated[Path | None, option("FILE", "Also write a .csv or .json file.")]
Report = Annotated[Path | None, option("FILE.html", "Also write a report page.")]


@dataclasses.dataclass(frozen=True)
class Hardware:
    """The options that say where the work runs."""

    devices: Annotated[
        str | None, option("0,1,...", "The local JAX devices to use. By default all.")
    ] = None
    coordinator: Annotated[
        str | None,
        option("HOST:PORT", "Run over several processes. Process 0 listens here, unauthenticated."),
    ] = None
    processes: Annotated[int | None, option("N", "How many processes take part.")] = None
    process_id: Annotated[int | None, option("I", "This process's number, from 0.")] = None

    @contextlib.contextmanager
    def chosen(self) -> Iterator[Any]:
        """Gives what to pass as `devices=`. It also turns on the cache, and joins any cluster."""
        import jax

        from jaxfair.checks import whole_number
        from jaxfair.runtime.hosts import Cluster

        cache_compiled_code()
        cluster_options: list[Any] = [self.coordinator, self.processes, self.process_id]
        if None not in cluster_options and not self.devices:
            with Cluster(*cluster_options) as cluster:
                yield cluster
        elif any(given is not None for given in cluster_options):
            raise InputError(
                "Give --coordinator, --processes and --process-id together, without --devices."
            )
        elif self.devices is not None:
            local, parts = jax.local_devices(), self.devices.split(",")
            if not all(part.strip().isdecimal() for part in parts):
                raise InputError(f"--devices is {quoted(self.devices)}. Give numbers such as 0,1.")
            yield [local[whole_number("--devices", int(part), 0, len(local) - 1)] for part in parts]
        else:
            yield None


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces each keyword-only parameter, a dataclass, by an option for each of its fields.

    Typer finds the options in a function's signature, so this rewrites the signature.
    """
    own = inspect.signature(command).parameters.values()
    groups = {entry.name: entry.annotation for entry in own if entry.kind == entry.KEYWORD_ONLY}

    @functools.wraps(command)
    def with_options(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(*(given.pop(field.name) for field in dataclasses.fields(group)))
        command(**given)

    listed = [entry for entry in own if entry.name not in groups]
    for group in groups.values():
        listed += inspect.signature(group).parameters.values()
    vars(with_options)["__signature__"] = inspect.Signature(listed)
    with_options.__annotations__ = {entry.name: entry.annotation for entry in listed}
    return with_options
