"""Reads an instance from whatever holds it."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxfair.checks import checked_names, is_sequence, one_of, real_number
from jaxfair.errors import InputError, NoProbabilitiesError
from jaxfair.io.messages import errors_named_after, log
from jaxfair.io.sources.cells import Cells
from jaxfair.io.sources.reader import Source
from jaxfair.io.stored.instances import count_objects, object_names, read_document
from jaxfair.io.stored.totals import read_totals
from jaxfair.io.tables.by_name.risk import read_chances, read_outcome, read_scenarios
from jaxfair.io.tables.fields import Fields
from jaxfair.io.tables.header import with_header
from jaxfair.io.tables.layouts import LAYOUTS, Hints, read_table
from jaxfair.io.tables.names import Wanted, warn_of_lookalikes
from jaxfair.io.tables.rankings import borda_scores, warn_of_ranks
from jaxfair.io.tables.reader import TableReader
from jaxfair.model.instance import Instance, replaced
from jaxfair.text import counted, listing


class Loaded(NamedTuple):
    instance: Instance
    outcome: Any  # `{object: quality}`, if one was asked for.


def load(
    source: Source,
    *,
    probability: float | Source | None = None,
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
        probability: for a source that has none, every object's chance, or a table of chances.
        scenarios: a table of qualities or a weather export, in place of probabilities.
        layout: what a row is, `"objects"`, `"agents"` or `"requests"`, if the header does not say.
        decimal: `"."` or `","`, if the numbers do not show it.
        encoding: of a text file that is neither UTF-8 nor marked.
        sheet: of a workbook. By default the first with a table.
        columns: a header for each role, such as `{"agent": "referee", "failure": "P(cloud)"}`.
            Several for "object" or "agent" are joined. Like `ignore`, it reaches every table.
        ignore: the headers of columns to skip.
        header: whether the table has one. If not, give `layout`.
        ranks: the numbers are ranks or grades, where low is best. Of `l` objects, rank `r` is
            worth `max(l, worst rank) + 1 − r`, and a blank 0.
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
    has_more = _is_source(probability) or scenarios is not None or endowments is not None
    reader = TableReader(columns, ignore, decimal, encoding, cloud_cover, has_more)
    tables = {"probability": probability, "scenarios": scenarios, "endowments": endowments}
    loaded = load_with(
        reader, source, layout=layout, sheet=sheet, header=header, ranks=ranks, **tables
    )
    reader.refuse_unmatched()
    return loaded.instance


def load_with(
    reader: TableReader,
    source: Source,
    *,
    probability: Any,
    scenarios: Source | None,
    endowments: Source | None,
    layout: str | None,
    sheet: str | None,
    header: bool,
    ranks: bool,
    outcome: Source | None = None,
) -> Loaded:
    """`load`, for a command that has an outcome, or further tables for the same reader."""
    if probability is not None and not _is_source(probability):
        probability = real_number("--probability", probability, 0, 1)
    if reader.cloud_cover and scenarios is None and outcome is None:
        raise InputError("--cloud-cover describes the scenarios. Give them with --scenarios.")
    if probability is not None and scenarios is not None:
        raise InputError("--probability and --scenarios both give the risk. Leave one out.")
    has_weather = _is_source(probability) or scenarios is not None or outcome is not None
    layout = layout and one_of("--layout", layout, LAYOUTS)
    with reader.opened(source, sheet) as content:
        if isinstance(content, Cells):
            hints = Hints(layout, ranks, probability is not None, has_weather)
            cells = content if header else with_header(content, layout)
            fields, layout = read_table(cells, reader, hints)
        elif (reader.chosen and not reader.has_more) or not header:
            raise InputError("--column, --ignore and --no-header are for tables. Leave them out.")
        else:
            fields, layout = read_document(content), None
    sites, places = fields.pop("sites", ()), fields.pop("places", ())
    are_ranks, rank_hint = fields.pop("are_ranks", False) or ranks, fields.pop("rank_hint", None)

    if scenarios is not None:
        objects = Wanted(_named_objects(fields, "--scenarios"), sites, places)
        if fields["probs"] is not None:
            log.warning("The scenarios replace the probabilities that came with the weights.")
        fields |= {"probs": None, **read_scenarios(reader, scenarios, objects)}
    if _is_source(probability):
        objects = Wanted(_named_objects(fields, "--probability FILE"), sites, places)
        probability = read_chances(reader, probability, objects)
    if endowments is not None:
        if fields.get("endowments") is not None:
            raise InputError("The file has endowments of its own. Remove them, or --endowments.")
        fields["endowments"] = read_totals(reader, endowments, _agent_names(fields))
    with errors_named_after(source):
        instance = _build(fields, probability)
    if are_ranks:
        instance = replaced(instance, weights=borda_scores(instance.weights))
    else:
        warn_of_ranks(instance.weights, rank_hint)
    warn_of_lookalikes(instance.agents, "agent")
    warn_of_lookalikes(instance.objects, "object")
    log.info(_description(instance, layout))
    if outcome is not None:
        objects = Wanted(instance.objects, sites, places)
        outcome = read_outcome(reader, outcome, objects, all_cloud=scenarios is None)
    return Loaded(instance, outcome)


def _is_source(probability: Any) -> bool:
    is_table = hasattr(probability, "read") or hasattr(probability, "columns")
    return is_table or isinstance(probability, str | os.PathLike | dict)


def _named_objects(fields: Fields, flag: str) -> list[str]:
    """The objects' names, which fix their order from here on."""
    if (names := object_names(fields)) is None or "quality" in fields:
        raise InputError(
            f"{flag} needs an instance with named objects and no scenarios of its own."
        )
    fields["objects"] = names
    return list(map(str, names))


def _agent_names(fields: Fields) -> Sequence[str]:
    weights = fields["weights"]
    names = fields.get("agents", weights if isinstance(weights, dict) else None)
    return checked_names("agent", names, len(weights if names is None else names))


def _build(fields: Fields, probability: float | list[float] | None) -> Instance:
    """The instance, from exactly one of: its own probabilities, scenarios, or `probability`."""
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
            "'probabilities'), or give --probability, with one number for all or with a file."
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
