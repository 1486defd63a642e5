"""What every evaluator does with its arguments, traced or not."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfair.arrays import Allocation, AnyArray, is_tracing
from jaxfair.eval.allocations import Batch
from jaxfair.eval.batches.blocks import owner_dtype
from jaxfair.eval.batches.cache import cached
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.kernels.base import Tile
from jaxfair.eval.planner import Step
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import problem_of
from jaxfair.model.problem import Problem
from jaxfair.runtime.batching import with_auto_axes
from jaxfair.runtime.compiling import compiled
from jaxfair.runtime.devices import placement
from jaxfair.runtime.hosts import peers_and_devices


class Call(NamedTuple):
    """The checked arguments that all evaluators share."""

    problem: Problem
    batch: Batch
    devices: Any

    @classmethod
    def of(cls, instance: Instance, allocations: object, welfare: object, devices: Any) -> "Call":
        return cls(problem_of(instance, welfare), Batch(instance, allocations).lowered(), devices)

    @property
    def is_traced(self) -> bool:
        return (
            is_tracing() or self.problem.is_traced or isinstance(self.batch.rows, jax.core.Tracer)
        )

    def on_host(
        self, score: Callable[[Scorer, AnyArray], np.ndarray], *asked: object, **options: Any
    ) -> np.ndarray:
        """`score` on all rows. The processes of a cluster share them, if all `asked` the same."""
        peers, devices = peers_and_devices(self.devices)
        where, rows = placement(devices, self.batch.source), self.batch.rows
        scorer = Scorer(self.problem, where, self.batch.check, **options)
        if peers is None:
            return score(scorer, rows)
        peers.agree_on(self.problem, rows, *asked, *options.values())
        return peers.share_rows(functools.partial(score, scorer), rows)

    def plainly(self, step: Step | None = None, method: str = "auto") -> Array:
        """The values from one kernel, or else from the planned ones."""
        batch, problem = self.batch, self.problem
        if not batch.shape and self.devices is None and jax.device_count() == 1:

            def prepared() -> Callable[[Allocation], Array] | None:
                scorer = Scorer(problem, placement(), method=method, tables=False)
                return next(map(scorer.for_one, [step] if step else scorer.steps(0)), None)

            score = cached(
                problem, ("one", step and step.name, method, jax.enable_x64.value), prepared
            )
            batch.check(rows := np.asarray(batch.rows))
            if score and not np.asarray(value := score(rows[0])).item() < 0:
                return value
        if step:
            return batch.shaped(
                self.on_host(lambda scorer, rows: scorer.run(step, rows), step.name)
            )
        return batch.shaped(self.on_host(Scorer.exact, method=method))


def traced(score: Callable[..., Array], batch: Batch, *numbers: object, **fixed: object) -> Array:
    """`score(*numbers, rows, **fixed)`, compiled once for each function and `fixed`."""
    batch.check(batch.rows)
    settings = score, len(batch.instance.agents), batch.shape, tuple(fixed.items())
    return _guarded(settings, numbers, batch.rows)


@functools.partial(compiled, static_argnums=0)
def _guarded(settings: tuple, numbers: tuple, rows: Tile) -> Array:
    """A traced call cannot raise, so a row that names no agent gets NaN."""
    score, n_agents, shape, fixed = settings

    def run(numbers: tuple, rows: Tile) -> Array:
        signed = jnp.issubdtype(rows.dtype, jnp.signedinteger)
        wide = rows.astype(jnp.int32) if rows.dtype.itemsize < 4 else rows
        valid = ((wide < n_agents) & ((wide >= -1) if signed else True)).all(axis=1)
        owners = jnp.where(valid[:, None], rows, 0).astype(owner_dtype(n_agents))
        values = score(*numbers, owners, **dict(fixed))
        values = jnp.where(valid.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan)
        return values.reshape(shape + values.shape[1:])

    spec = jax.P(*jax.typeof(rows).sharding.spec[: min(1, len(shape))])
    return with_auto_axes(run, numbers, rows, spec=spec)
