"""The values of a batch of allocations, as `jaxfair evaluate` writes them."""

from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.io.stored.formats import VALUES_FORMAT, stamped, stamped_csv
from jaxfair.io.stored.serialising import json_text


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
            document = fields | lists | {"broken_constraints": self.broken}
            return json_text(stamped(VALUES_FORMAT, document))
        numbers = np.arange(len(self.values["ucp"]))
        joined = {index: " ".join(sentences) for index, sentences in self.broken.items()}
        broken = list(map(joined.get, range(len(numbers))))
        columns = {"allocation": numbers, **self.values, "broken_constraints": broken}
        return stamped_csv(VALUES_FORMAT, columns)
