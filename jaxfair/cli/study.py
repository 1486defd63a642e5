"""`jaxfair study`."""

import re
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxfair.cli import options as opt
from jaxfair.cli.cache import cache_compiled_code
from jaxfair.cli.console import progress_bar
from jaxfair.cli.options import option
from jaxfair.cli.reading import Reading
from jaxfair.errors import InputError
from jaxfair.text import quoted


@opt.with_option_groups
def study(
    name: Annotated[
        str,
        Argument(
            metavar="NAME", help="exact, timing-effect, probabilities, approximations or stock."
        ),
    ],
    output: Annotated[Path, option("DIR", "The folder for the results. A run there resumes.")],
    quick: Annotated[bool, Option("--quick", help="A small run of about a minute.")] = False,
    sizes: Annotated[str | None, option("5x12,...", "Agents by objects.")] = None,
    instances: Annotated[int | None, option("N", "Random instances of each size.")] = None,
    time_limit: Annotated[float | None, option("S", "Seconds for each search.")] = None,
    max_steps: opt.MaxSteps = None,
    seed: opt.Seed = 0,
    file: Annotated[
        str | None, Option("--file", metavar="FILE", help="Study this instance, not random ones.")
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Rerun one of the paper's experiments."""
    from jaxfair.studies import run_study

    cache_compiled_code()
    instance = None if file is None else reading.load(file)
    with progress_bar() as bar:
        tenths: set[int] = set()  # Without a bar, a line is printed for each tenth of the runs.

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


def _sizes(text: str | None) -> list[tuple[int, int]] | None:
    if text is None:
        return None
    found = [re.fullmatch(r"\s*(\d{1,9})\s*[xX×]\s*(\d{1,9})\s*", part) for part in text.split(",")]
    if not all(found):
        raise InputError(f"--sizes is {quoted(text)}. Give agents by objects, such as 5x12,7x10.")
    return [(int(size[1]), int(size[2])) for size in found if size]
