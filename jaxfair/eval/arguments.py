"""What every evaluator does with its arguments, traced or not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxfair.arrays import is_traced, is_tracing
from jaxfair.eval.allocations import Batch
from jaxfair.eval.batches.plain import Engine
from jaxfair.eval.batches.traced import guarded
from jaxfair.model.instance import Instance, host_instance
from jaxfair.model.welfare import Welfare, resolve_welfare
from jaxfair.runtime.devices import placement
from jaxfair.runtime.hosts import Cluster


class Call(NamedTuple):
    """The checked arguments that all evaluators share."""

    instance: Instance
    batch: Batch
    welfare: Welfare
    devices: Any

    @classmethod
    def of(cls, instance: Instance, allocations: Any, welfare: Any, devices: Any) -> "Call":
        instance = host_instance(instance)
        welfare = resolve_welfare(welfare, instance.n_agents)
        return cls(instance, Batch(instance, allocations), welfare, devices)

    @property
    def is_traced(self) -> bool:
        return is_tracing() or is_traced(self.instance, self.batch.rows)

    def traced(self, score: Callable[[Array], Array]) -> Array:
        self.batch.check(self.batch.rows)
        values = guarded(score, self.batch.rows, self.instance.n_agents)
        return values.reshape(self.batch.shape + values.shape[1:])

    def on_host(
        self, score: Callable[[Engine, Any], np.ndarray], double: bool = False
    ) -> np.ndarray:
        """`score` on all rows, shared among the processes of a cluster if there is one."""
        cluster = self.devices if isinstance(self.devices, Cluster) else None
        where = placement(None if cluster else self.devices, self.batch.source)
        engine = Engine(self.instance, self.welfare, where, self.batch.check, double)
        if cluster:
            cluster._agree_on(*jax.tree.leaves(self.instance), self.welfare, self.batch.rows)
            return cluster._share_rows(lambda rows: score(engine, rows), self.batch.rows)
        return score(engine, self.batch.rows)
