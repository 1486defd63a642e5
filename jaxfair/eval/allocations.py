"""Checks allocations, and gives results the shape and the place of their input."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxfair.arrays import Allocation, AnyArray, default_float, is_traced
from jaxfair.checks import Names, as_array, is_sequence
from jaxfair.errors import InputError
from jaxfair.model.lowering import lowering_of
from jaxfair.text import quoted

_FEW_ENTRIES = 64  # Python checks these sooner than NumPy starts.


class Named(Protocol):
    @property
    def agents(self) -> tuple[str, ...]: ...

    @property
    def objects(self) -> tuple[str, ...]: ...


class Batch:
    """Allocations as rows. Their entries are checked by `check`, block by block."""

    def __init__(self, instance: Named, allocations: object) -> None:
        self.instance = instance
        self.source = allocations
        array = _as_array(instance, allocations)
        places = len(lowering_of(instance).sources)
        if array.ndim == 0 or array.shape[-1] != places:
            raise InputError(
                f"The allocations have shape {tuple(array.shape)}. Their last axis must give an "
                f"agent, or -1, for each of the {places} "
                + ("copies." if places > len(instance.objects) else "objects.")
            )
        self.shape = array.shape[:-1]
        self.rows = array.reshape(math.prod(self.shape), places)
        if array.dtype.kind not in "iu":
            self.rows = self._whole_numbers()

    def lowered(self) -> "Batch":
        """With a column for each lot, as a `Problem` has."""
        if (lots := lowering_of(self.instance)).moves_columns:
            self.check(self.rows)
            self.rows = lots.of_objects(self.rows)
        return self

    def check(self, rows: Int[AnyArray, "b l"]) -> None:
        """Raises if any of these rows of the batch names no agent."""
        n_agents = len(self.instance.agents)
        if isinstance(rows, jax.core.Tracer) or not rows.size:
            return
        if (
            rows.size <= _FEW_ENTRIES
            and min(few := rows.ravel().tolist()) >= -1
            and max(few) < n_agents
        ):
            return
        # Read as unsigned, a negative entry is huge: one pass settles the usual case.
        is_plain = isinstance(rows, np.ndarray) and rows.dtype.isnative and rows.itemsize >= 4
        if is_plain and rows.view(f"u{rows.itemsize}").max() < n_agents:
            return
        if int(rows.min()) < -1 or int(rows.max()) >= n_agents:
            self._refuse()

    def shaped(self, values: np.ndarray) -> Array:
        """One value per row, as a JAX array in the shape and on the device of the input."""
        values = values.astype(default_float(), copy=False).reshape(self.shape)
        if not (isinstance(self.source, jax.Array) and self.source.committed):
            return jax.device_put(values)
        sharding = self.source.sharding
        if isinstance(sharding, jax.NamedSharding):
            sharding = sharding.update(spec=jax.P(*sharding.spec[: len(self.shape)]))
        return jax.device_put(values, sharding)

    def _whole_numbers(self) -> AnyArray:
        if is_traced(self.rows) or self.rows.dtype.kind != "f":
            raise InputError(
                f"The allocations hold {self.rows.dtype} values. Give each object's agent as a "
                "whole number, or a dictionary from agents to their objects."
            )
        if not np.isin(self.rows, np.arange(-1, len(self.instance.agents))).all():
            self._refuse()
        return self.rows.astype(np.int32)

    def _refuse(self) -> None:
        rows, last = np.asarray(self.rows), len(self.instance.agents) - 1
        row, item = np.argwhere(~np.isin(rows, np.arange(-1, last + 1)))[0]
        name = self.instance.objects[lowering_of(self.instance).sources[item]]
        place = [int(index) for index in np.unravel_index(row, self.shape)] if self.shape else ""
        raise InputError(
            f"{f'Allocation {place}' if place else 'The allocation'} gives object "
            f"{quoted(name)} to agent {rows[row, item]}, who does not "
            f"exist. Use 0 to {last}, or -1 for no one."
        )


def one_allocation(instance: Named, allocation: object) -> Allocation:
    """A checked allocation from an array or from `{agent: objects}`."""
    batch = Batch(instance, allocation)
    if batch.shape or is_traced(instance, batch.rows):
        raise InputError("Give one allocation, outside jit: an agent for each object.")
    batch.check(batch.rows)
    return np.array(batch.rows[0], dtype=int)


def one_lowered(instance: Named, allocation: object) -> Allocation:
    return lowering_of(instance).of_objects(one_allocation(instance, allocation))


def _as_array(instance: Named, allocations: object) -> AnyArray:
    if isinstance(allocations, np.ndarray):
        return np.asarray(allocations)
    if isinstance(allocations, Mapping):
        return _from_bundles(instance, allocations)
    if isinstance(allocations, jax.Array):
        if is_traced(allocations) or next(iter(allocations.devices())).platform != "cpu":
            return allocations
        return np.asarray(allocations)  # The same memory.
    try:
        return as_array(allocations)
    except ValueError:
        raise InputError("The allocations differ in length. Give one agent per object.") from None


def _from_bundles(instance: Named, bundles: Mapping[Any, Any]) -> Allocation:
    agents, objects = Names("agent", instance.agents), Names("object", instance.objects)
    places = lowering_of(instance).places
    allocation = np.full(places[-1].stop, -1)
    for name, bundle in bundles.items():
        agent = agents.index(name, "The allocation")
        if not is_sequence(bundle):
            raise InputError(f"The bundle of {quoted(name)} is {quoted(bundle)}. Give a list.")
        for item in (objects.index(entry, f"The bundle of {quoted(name)}") for entry in bundle):
            own = allocation[places[item].start : places[item].stop]
            if len(own) > 1 and (agent in own or own.min() >= 0):
                raise InputError(
                    f"No copy of {quoted(objects.names[item])} is left for {quoted(name)}. Give "
                    f"it to {len(own)} agents at most, once each."
                )
            if own.min() >= 0:
                raise InputError(
                    f"Object {quoted(objects.names[item])} is given twice: to "
                    f"{quoted(agents.names[own[0]])} and to {quoted(name)}. Give it once."
                )
            own[own.argmin()] = agent
    return allocation
