"""What every evaluator does with its arguments: it checks them, and runs plain or traced."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfair.arrays import Allocation, is_tracing
from jaxfair.eval.allocations import Batch
from jaxfair.eval.batches.blocks import AnyBatch, owner_dtype
from jaxfair.eval.batches.cache import cached
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.choices import KernelChoice
from jaxfair.eval.kernels.base import Tile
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
    def of(cls, instance: Any, allocations: object, welfare: object, devices: Any) -> "Call":
        return cls(problem_of(instance, welfare), Batch(instance, allocations).lowered(), devices)

    @property
    def is_traced(self) -> bool:
        has_tracer = self.problem.is_traced or isinstance(self.batch.allocations, jax.core.Tracer)
        return has_tracer or is_tracing()

    def on_host(
        self, score: Callable[[Scorer, AnyBatch], np.ndarray], *asked: object, **options: Any
    ) -> np.ndarray:
        """`score` on the batch. The processes of a cluster share it, if all `asked` the same."""
        peers, devices = peers_and_devices(self.devices)
        where, allocations = placement(devices, self.batch.source), self.batch.allocations
        scorer = Scorer(self.problem, where, self.batch.check, **options)
        if peers is None:
            return score(scorer, allocations)
        peers.agree_on(self.problem, allocations, *asked, *options.values())
        return peers.share_batch(functools.partial(score, scorer), allocations)

    def plainly(self, choice: KernelChoice | None = None, method: str = "auto") -> Array:
        """The values from one kernel, or else from the planned ones."""
        is_one = not self.batch.shape and self.devices is None and jax.device_count() == 1
        if is_one and (value := self._one_value(choice, method)) is not None:
            return value
        if choice is None:
            return self.batch.shaped(self.on_host(Scorer.exact, method=method))
        return self.batch.shaped(
            self.on_host(lambda scorer, some: scorer.run(choice, some), choice.name)
        )

    def _one_value(self, choice: KernelChoice | None, method: str) -> Array | None:
        """A shortcut for a single allocation, unless the first kernel declines it."""

        def prepared() -> Callable[[Allocation], Array] | None:
            scorer = Scorer(self.problem, placement(), method=method, tables=False)
            return next(map(scorer.for_one, [choice] if choice else scorer.choices()), None)

        key = "one", choice and choice.name, method, jax.enable_x64.value
        score = cached(self.problem, key, prepared)
        self.batch.check(allocations := np.asarray(self.batch.allocations))
        if score and not np.asarray(value := score(allocations[0])).item() < 0:
            return value
        return None


class _Settings(NamedTuple):
    """What a traced call is compiled for."""

    score: Callable[..., Array]
    options: tuple[tuple[str, object], ...]
    n_agents: int
    batch_shape: tuple[int, ...]


def traced(score: Callable[..., Array], batch: Batch, *numbers: object, **options: object) -> Array:
    """`score(*numbers, allocations, **options)`, compiled once for each function and options."""
    batch.check(batch.allocations)
    settings = _Settings(score, tuple(options.items()), len(batch.instance.agents), batch.shape)
    return _compiled(settings, numbers, batch.allocations)


@functools.partial(compiled, static_argnums=0)
def _compiled(settings: _Settings, numbers: tuple, batch: Tile) -> Array:
    spec = jax.P(*jax.typeof(batch).sharding.spec[: min(1, len(settings.batch_shape))])
    return with_auto_axes(functools.partial(_guarded, settings), numbers, batch, spec=spec)


def _guarded(settings: _Settings, numbers: tuple, batch: Tile) -> Array:
    """A traced call cannot raise, so an allocation that names no agent gets NaN."""
    is_signed = jnp.issubdtype(batch.dtype, jnp.signedinteger)
    wide = batch.astype(jnp.int32) if batch.dtype.itemsize < 4 else batch
    is_valid = ((wide < settings.n_agents) & ((wide >= -1) if is_signed else True)).all(axis=1)
    owners = jnp.where(is_valid[:, None], batch, 0).astype(owner_dtype(settings.n_agents))
    values = settings.score(*numbers, owners, **dict(settings.options))
    values = jnp.where(is_valid.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan)
    return values.reshape(settings.batch_shape + values.shape[1:])
