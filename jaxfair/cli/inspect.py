"""`jaxfair inspect`."""

import dataclasses
import logging
import logging.handlers
from typing import Annotated

from typer import Argument

from jaxfair.cli import options as opt
from jaxfair.cli.reading import Reading, reads
from jaxfair.errors import NoProbabilitiesError
from jaxfair.text import listing, number

_MOST_NAMES = 50


@reads
def inspect(
    file: Annotated[str, Argument(metavar="FILE", help=opt.FILE_HELP)], *, reading: Reading
) -> None:
    """Show how a file is understood: each column's role, the names, and what is skipped."""
    import io

    from jaxfair.io.sources import read_bytes

    log, kept = logging.getLogger("jaxfair"), logging.handlers.BufferingHandler(10**9)
    piped = read_bytes(file) if file == "-" else None  # It may have to be read twice.
    handlers, log.handlers = log.handlers, [kept]
    log.setLevel(logging.DEBUG)
    try:
        for attempt in (reading, dataclasses.replace(reading, probability=1.0)):
            kept.buffer.clear()
            try:
                instance = attempt.load(io.BytesIO(piped) if isinstance(piped, bytes) else file)
                break
            except NoProbabilitiesError:
                continue
    finally:
        log.handlers = handlers
        for record in sorted(kept.buffer, key=lambda record: record.levelno):
            print(record.getMessage())
    print(f"Agents: {listing(instance.agents, _MOST_NAMES)}")
    print(f"Objects: {listing(instance.objects, _MOST_NAMES)}")
    print(f"Weights: {number(instance.weights.min())} to {number(instance.weights.max())}")
    if attempt is reading:
        print(f"Chances: {number(instance.probs.min())} to {number(instance.probs.max())}")
    else:
        print("There are no probabilities. To solve, give --probability or --scenarios.")
