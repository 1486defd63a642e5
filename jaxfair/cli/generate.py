"""`jaxfair generate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import jaxfair as jf
from jaxfair.cli import options as opt
from jaxfair.cli.console import print_table
from jaxfair.cli.options import option
from jaxfair.errors import InputError


def generate(
    agents: Annotated[int | None, option("N", "The number of agents.")] = None,
    objects: Annotated[int | None, option("L", "The number of objects.")] = None,
    family: Annotated[
        str, option("F", "uniform, common, sparse, cloudy or identical.")
    ] = "uniform",
    seed: opt.Seed = 0,
    example: Annotated[
        bool, Option("--example", help="Write the built-in satellite example.")
    ] = False,
    output: Annotated[
        Path | None, option("FILE", "A .csv or .json file. By default stdout.")
    ] = None,
) -> None:
    """Write a random instance."""
    from jaxfair.checks import whole_number
    from jaxfair.cli.files import check_outputs, open_example
    from jaxfair.io.stored.instances import instance_csv

    check_outputs(output, None)
    if example and agents is None and objects is None:
        instance = jf.load(open_example())
    elif not example and agents is not None and objects is not None:
        shape = whole_number("--agents", agents), whole_number("--objects", objects)
        instance = jf.random_instance(seed, *shape, family=family)
    else:
        raise InputError("Give both --agents and --objects, or else --example.")
    if output:
        jf.save(instance, output)
    else:
        print_table(instance_csv(instance))
