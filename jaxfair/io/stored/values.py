"""The values of a batch of allocations, as `jaxfair evaluate` writes them."""

from typing import Any, NamedTuple

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.io.stored.formats import VALUES_FORMAT, stamp_column, stamped
from jaxfair.io.stored.serialising import csv_text, json_text


class BatchValues(NamedTuple):
    """The allocations are numbered from 0, in the order of the flattened batch."""

    welfare: str
    ucp_kind: str  # "exact", "bracket" or "sampled".
    values: dict[str, Vector]  # "ucp", "uca", and what tells how far off an inexact ucp may be.
    broken: dict[int, list[str]]  # Sentences, for each allocation that breaks a constraint.

    def text(self, as_json: bool) -> str:
        """As JSON or as CSV."""
        if as_json:
            fields = {"welfare": self.welfare, "ucp_kind": self.ucp_kind}
            lists = {name: column.tolist() for name, column in self.values.items()}
            return json_text(
                stamped(VALUES_FORMAT, {**fields, **lists, "broken_constraints": self.broken})
            )
        count = len(self.values["ucp"])
        broken = {index: " ".join(sentences) for index, sentences in self.broken.items()}
        columns: dict[str, Any] = {
            "allocation": np.arange(count),
            **self.values,
            "broken_constraints": list(map(broken.get, range(count))),
            "format": stamp_column(VALUES_FORMAT, count),
        }
        return csv_text(columns, columns.values())
