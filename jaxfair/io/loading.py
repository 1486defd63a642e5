"""Reads an instance from whatever holds it."""

import contextlib
import gc
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfair.checks import is_sequence, one_of, real_number
from jaxfair.errors import InputError, NoProbabilitiesError
from jaxfair.io.messages import errors_named_after, log
from jaxfair.io.sources.cells import Cells
from jaxfair.io.sources.reader import Source, read_source
from jaxfair.io.stored.instances import count_objects, object_names, read_document
from jaxfair.io.stored.totals import read_totals
from jaxfair.io.tables.choices import chosen_roles, with_header
from jaxfair.io.tables.doubts import looks_like_ranks
from jaxfair.io.tables.fields import Fields
from jaxfair.io.tables.layouts import LAYOUTS, read_table
from jaxfair.io.tables.scenarios import OVERCAST, read_scenarios
from jaxfair.io.tables.tidying import warn_of_lookalikes
from jaxfair.model.instance import Instance, replaced
from jaxfair.text import counted, listing, quoted


def load(
    source: Source,
    *,
    probability: float | None = None,
    scenarios: Source | None = None,
    layout: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    ignore: str | Sequence[str] | None = None,
    header: bool = True,
    ranks: bool = False,
    cloud_cover: str | None = None,
    endowments: Source | None = None,
) -> Instance:
    """Reads an instance from CSV, TSV, xlsx, ods or JSON, or from a pandas or Polars frame.

    Whatever had to be guessed is logged as a warning by the `"jaxfair"` logger.

    Args:
        source: a path, `"-"` for standard input, an open file, a frame or a dictionary.
        probability: every object's chance, for a source that has none.
        scenarios: a table of qualities with one column per object, in place of probabilities.
        layout: what a row is, `"objects"`, `"agents"` or `"requests"`, if the header does not say.
        decimal: `"."` or `","`, if the numbers do not show it.
        encoding: of a text file that is neither UTF-8 nor marked.
        sheet: of a workbook. By default the first with a table.
        columns: a header for each role, such as `{"agent": "referee", "failure": "P(cloud)"}`.
        ignore: the headers of columns to skip.
        header: whether the table has one. If not, give `layout`.
        ranks: the numbers are ranks. Of `l` objects, rank `r` is worth `l + 1 − r` and a blank 0.
        cloud_cover: the scenarios hold cloud, in `"oktas"`, `"percent"` or `"fraction"`.
        endowments: what each agent already has: a file of running totals, or a dictionary.

    Returns:
        The instance.

    Raises:
        InputError: the source is wrong, or could be read in two ways. The message gives the cell,
            and the option that settles it.

    Example:
        >>> import io
        >>> import jaxfair as jf
        >>> table = io.StringIO("object,probability,Ana,Bo\\nx,0.5,6,2\\ny,80%,1,5\\n")
        >>> instance = jf.load(table)
        >>> instance.agents, instance.probs.tolist()
        (('Ana', 'Bo'), [0.5, 0.8])
    """
    if probability is not None:
        probability = real_number("--probability", probability, 0, 1)
    layout = layout and one_of("--layout", layout, LAYOUTS)
    decimal = decimal and one_of("--decimal", decimal, (".", ","))
    if cloud_cover and one_of("--cloud-cover", cloud_cover, OVERCAST) and scenarios is None:
        raise InputError("--cloud-cover describes the scenarios. Give them with --scenarios.")
    chosen = chosen_roles(columns, ignore)
    with errors_named_after(source), _without_garbage_collection():
        content = read_source(source, encoding, sheet)
        if isinstance(content, Cells):
            cells = content if header else with_header(content, layout)
            fields, layout = read_table(cells, layout, chosen, decimal)
        elif chosen or not header:
            raise InputError("--column, --ignore and --no-header are for tables. Leave them out.")
        else:
            fields, layout = read_document(content), None
    if scenarios is not None:
        names = _make_way_for_scenarios(fields)
        with errors_named_after(scenarios):
            fields |= read_scenarios(read_source(scenarios, encoding), names, decimal, cloud_cover)
    if endowments is not None:
        if fields.get("endowments") is not None:
            raise InputError("The file has endowments of its own. Remove them, or --endowments.")
        with errors_named_after(endowments):
            fields["endowments"] = read_totals(endowments, encoding)
    with errors_named_after(source):
        instance = _build(fields, probability)
        instance = _from_ranks(instance) if ranks else instance
    if not ranks and looks_like_ranks(instance.weights):
        log.warning(
            "The weights look like ranks, and the largest counts as the most wanted. If 1 is the "
            "first choice, give --ranks."
        )
    warn_of_lookalikes(instance.agents, "agent")
    warn_of_lookalikes(instance.objects, "object")
    log.info(_description(instance, layout))
    return instance


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A million rows are a million lists, which the collector would scan again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _from_ranks(instance: Instance) -> Instance:
    """Turns ranks into Borda scores. Objects ranked equal may have a rank like 2.5."""
    ranks = instance.weights
    last = instance.n_objects
    for agent, item in np.argwhere((ranks > last) | (ranks % 0.5 != 0) | (ranks == 0.5))[:1]:
        raise InputError(
            f"{quoted(instance.agents[agent])} ranks {quoted(instance.objects[item])} at "
            f"{ranks[agent, item]:g}. Give ranks from 1 to {last}, or leave out --ranks."
        )
    return replaced(instance, weights=np.where(ranks > 0, last + 1 - ranks, 0.0))


def _make_way_for_scenarios(fields: Fields) -> list[Any]:
    """Takes any probabilities out of the fields, and returns the objects' names."""
    names = object_names(fields)
    if names is None or "quality" in fields:
        raise InputError(
            "--scenarios needs an instance with named objects and no scenarios of its own."
        )
    if fields["probs"] is not None:
        log.warning("The scenarios replace the probabilities that came with the weights.")
    fields.update(objects=names, probs=None)
    return names


def _build(fields: Fields, probability: float | None) -> Instance:
    """The instance, from exactly one of: probabilities, scenarios, or `probability` for all."""
    probs = fields.pop("probs")
    if probability is not None and (probs is not None or "quality" in fields):
        raise InputError(
            "--probability is for a file without probabilities, and this has them. Leave it out."
        )
    if "quality" in fields:
        if probs is not None:
            raise InputError("Both 'probabilities' and 'quality' are given. Keep one.")
        return Instance.from_scenarios(**fields)
    if "scenario_probs" in fields:
        raise InputError("'scenario_probs' is given without 'quality'. Add it, or remove the key.")
    probs = probability if probs is None else probs
    if probs is None:
        raise NoProbabilitiesError(
            "There are no probabilities. Add a column headed 'probability' (in JSON, the key "
            "'probabilities'), or give every object the same one with --probability."
        )
    if not is_sequence(probs):
        probs = [probs] * count_objects(fields)
    return Instance(probs=probs, **fields)


def _description(instance: Instance, layout: str | None) -> str:
    """A line that lets the user see at once whether the file was understood."""
    extras = {
        "scenario": 0 if instance.quality is None else len(instance.quality),
        "forbidden pair": len(instance.forbidden),
        "conflict": len(instance.conflicts) + len(instance.bundle_conflicts),
        "limit": len(instance.limits),
        "required pair": len(instance.required),
        "group": len(instance.all_of) + len(instance.any_of),
    }
    parts = [counted(count, noun) for noun, count in extras.items() if count]
    parts += [
        name
        for name in ("entitlements", "capacities", "endowments", "copies")
        if getattr(instance, name) is not None
    ]
    return (
        f"Read {counted(instance.n_agents, 'agent')} and {counted(instance.n_objects, 'object')}"
        + (f", one row per {layout.removesuffix('s')}" if layout else "")
        + (f", with {', '.join(parts)}." if parts else ".")
        + f" The agents are {listing(instance.agents)}."
    )
