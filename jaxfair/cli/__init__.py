"""The command line: arguments and exit codes.

Each command has a module of its name. They share `options` and `reading` for their flags, `files`
and `console` for their output, and `cache` for compiled code. Whatever needs JAX is imported inside
a command, so that `--help` answers at once.
"""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

import jaxfair
from jaxfair.cli import console, evaluate, generate, inspect, solve, study
from jaxfair.errors import HostLostError, InputError

BAD_INPUT = 2
HOST_LOST = 3

app = typer.Typer(
    help="Share indivisible goods fairly when each may turn out worthless.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (solve.solve, evaluate.evaluate, inspect.inspect, generate.generate, study.study):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(jaxfair.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool | None,
        typer.Option("--version", callback=_show_version, help="Show the version and exit."),
    ] = False,
) -> None:
    pass  # Only declares --version, whose callback does the work.


def run(arguments: Sequence[str]) -> int:
    """Runs one command, and returns its exit code."""
    with console.session():
        try:
            app(list(arguments), prog_name="jaxfair")
        except SystemExit as stop:
            return int(stop.code or 0)
        except (InputError, HostLostError, MemoryError) as error:
            message = str(error) or "Out of memory. Use a smaller input."
            print(f"Error: {message}", file=sys.stderr)
            return HOST_LOST if isinstance(error, HostLostError) else BAD_INPUT
    return 0
