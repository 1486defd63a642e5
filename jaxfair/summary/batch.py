"""Values a batch of allocations in float64: exactly if a kernel fits, else bracketed or sampled."""

from typing import Any

import jax
import numpy as np

from jaxfair.arrays import Allocations, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.brackets import ucp_bounds
from jaxfair.eval.evaluators import uca, ucp
from jaxfair.eval.sampling import monte_carlo
from jaxfair.io.messages import log
from jaxfair.io.stored.values import BatchValues
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import problem_of
from jaxfair.model.welfare import Welfare
from jaxfair.summary.constraints import broken_in_batch
from jaxfair.text import counted


def evaluate_batch(
    instance: Instance, allocations: np.ndarray, welfare: Welfare, devices: Any
) -> BatchValues:
    """Both values and the broken constraints of each allocation. Leading axes are flattened."""
    batch = allocations.reshape(-1, allocations.shape[-1])
    with jax.enable_x64(True):
        kind, values = _ex_post(instance, batch, welfare=welfare, devices=devices)
        values["uca"] = np.asarray(uca(instance, batch, welfare=welfare, devices=devices))
    if broken := broken_in_batch(instance, batch):
        log.warning(f"Constraints are broken by {counted(len(broken), 'allocation')}.")
    return BatchValues(welfare.spelling(instance.n_agents), kind, values, broken)


def _ex_post(
    instance: Instance, batch: Allocations, **settings: Any
) -> tuple[str, dict[str, Vector]]:
    """How `ucp` could be found, and its values by their names in the file."""
    try:
        return "exact", {"ucp": np.asarray(ucp(instance, batch, **settings))}
    except TooLargeError:
        if problem_of(instance, settings["welfare"]).has_curves:
            log.warning("No exact kernel fits. Each ucp is the lower end of a certain bracket.")
            lower, upper = map(np.asarray, ucp_bounds(instance, batch, **settings))
            return "bracket", {"ucp": lower, "ucp_upper": upper}
    log.warning("No exact kernel fits. Each ucp is sampled.")
    mean, stderr = map(np.asarray, monte_carlo(instance, batch, key=0, **settings))
    return "sampled", {"ucp": mean, "ucp_stderr": stderr}
