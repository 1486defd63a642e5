"""The values of a batch of allocations, in float64, as a table or as JSON."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxfair.arrays import Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.brackets import ucp_bounds
from jaxfair.eval.evaluators import uca, ucp
from jaxfair.eval.sampling import monte_carlo
from jaxfair.io.documents import VERSION
from jaxfair.io.loading import log
from jaxfair.io.writing import csv_text
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import problem_of
from jaxfair.model.welfare import Welfare
from jaxfair.report.sentences import broken_constraints
from jaxfair.text import counted

VALUES_FORMAT = "jaxfair-values"


@dataclasses.dataclass(frozen=True)
class BatchValues:
    """Rows are numbered in the order of the flattened batch."""

    welfare: str
    kind: str
    columns: dict[str, Vector]
    broken: dict[int, list[str]]

    @classmethod
    def of(
        cls, instance: Instance, allocations: np.ndarray, welfare: Welfare, devices: Any
    ) -> "BatchValues":
        rows = allocations.reshape(-1, allocations.shape[-1])
        settings = {"welfare": welfare, "devices": devices}
        with jax.enable_x64(True):
            kind, columns = _ex_post(instance, rows, settings)
            columns["uca"] = np.asarray(uca(instance, rows, **settings))
        found = enumerate(broken_constraints(instance, row) for row in rows)
        broken = {index: sentences for index, sentences in found if sentences}
        if broken:
            log.warning(f"Constraints are broken by {counted(len(broken), 'allocation')}.")
        return cls(welfare.spelling(instance.n_agents), kind, columns, broken)

    def document(self) -> dict[str, Any]:
        head = {
            "format": VALUES_FORMAT,
            "version": VERSION,
            "welfare": self.welfare,
            "ucp_kind": self.kind,
        }
        values = {name: column.tolist() for name, column in self.columns.items()}
        return head | values | {"broken_constraints": self.broken}

    def csv(self) -> str:
        stamp = f"{VALUES_FORMAT}/{VERSION}"
        rows = (
            (index, *values, " ".join(self.broken.get(index, ())) or None, stamp)
            for index, values in enumerate(zip(*self.columns.values(), strict=True))
        )
        return csv_text([("allocation", *self.columns, "broken_constraints", "format"), *rows])


def _ex_post(
    instance: Instance, rows: np.ndarray, settings: dict[str, Any]
) -> tuple[str, dict[str, Vector]]:
    try:
        return "exact", {"ucp": np.asarray(ucp(instance, rows, **settings))}
    except TooLargeError:
        if problem_of(instance, settings["welfare"]).has_curves:
            log.warning("No exact kernel fits. Each ucp is the lower end of a certain bracket.")
            lower, upper = ucp_bounds(instance, rows, **settings)
            return "bracket", {"ucp": lower, "ucp_upper": upper}
    log.warning("No exact kernel fits. Each ucp is sampled.")
    mean, stderr = map(np.asarray, monte_carlo(instance, rows, key=0, **settings))
    return "sampled", {"ucp": mean, "ucp_stderr": stderr}
