"""`jaxfair inspect`."""

import contextlib
import dataclasses
import io
import logging
import logging.handlers
import sys
from collections.abc import Iterator
from typing import Annotated

from jaxfair.cli import options as opt
from jaxfair.cli.reading import Reading
from jaxfair.errors import NoProbabilitiesError
from jaxfair.io.messages import log
from jaxfair.text import listing, number

_MOST_NAMES = 50  # Of agents, and of objects, that are listed.


@opt.with_option_groups
def inspect(
    file: opt.InstanceFile,
    outcome: Annotated[str | None, opt.option("TABLE", "An outcome to inspect too.")] = None,
    *,
    reading: Reading,
) -> None:
    """Show how the files are understood: each column's role, the names, and what is skipped."""
    from jaxfair.io.sources.reader import read_bytes

    piped = read_bytes(file) if file == "-" else None  # It may have to be read twice.

    def source() -> io.BytesIO | str:
        return io.BytesIO(piped) if isinstance(piped, bytes) else file

    with _printing_notes() as notes:
        try:
            instance, _, told = reading.read(source(), outcome=outcome)
            chances = f"Chances: {number(instance.probs.min())} to {number(instance.probs.max())}"
        except NoProbabilitiesError:
            notes.clear()
            riskless = dataclasses.replace(reading, probability="1")
            instance, _, told = riskless.read(source(), outcome=outcome)
            chances = "There are no probabilities. To solve, give --probability or --scenarios."
    print(f"Agents: {listing(instance.agents, _MOST_NAMES)}")
    print(f"Objects: {listing(instance.objects, _MOST_NAMES)}")
    print(f"Weights: {number(instance.weights.min())} to {number(instance.weights.max())}")
    print(chances)
    if isinstance(told, dict):
        print(f"Outcome: {listing([f'{name}: {told[name]}' for name in told], _MOST_NAMES)}")


@contextlib.contextmanager
def _printing_notes() -> Iterator[list[logging.LogRecord]]:
    """Collects all that is logged, and prints it even after an error, with the warnings last."""
    collector = logging.handlers.BufferingHandler(sys.maxsize)
    handlers = log.handlers
    log.handlers = [collector]
    log.setLevel(logging.DEBUG)
    try:
        yield collector.buffer
    finally:
        log.handlers = handlers
        for record in sorted(collector.buffer, key=lambda record: record.levelno):
            print(record.getMessage())
