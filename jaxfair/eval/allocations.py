"""Reads and checks the allocations that a user gives, and gives results their shape and device."""

import math
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import Array, Float, Integer

from jaxfair.arrays import Allocation, NumpyOrJax, default_float, is_traced
from jaxfair.checks import Names, as_array, is_sequence
from jaxfair.errors import InputError
from jaxfair.model.lowering import lowering_of
from jaxfair.text import quoted

_FEW_ENTRIES = 64  # Python checks this many entries sooner than NumPy starts.


@runtime_checkable
class Named(Protocol):
    """An instance or a prepared evaluator: what has names, and a lowering."""

    @property
    def agents(self) -> tuple[str, ...]: ...

    @property
    def objects(self) -> tuple[str, ...]: ...


class Batch:
    """A user's allocations, with their batch axes flattened into one.

    Only the shape and the dtype are checked at once. The entries are left to `check`, so that a
    large batch is checked block by block, as it is evaluated.

    Attributes:
        instance: Whose agents and objects the allocations refer to.
        source: The allocations as they were given.
        shape: Their batch axes.
        allocations: The same, as integers of shape `(batch, places)`.
    """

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
        self.allocations: Any = array.reshape(math.prod(self.shape), places)
        if array.dtype.kind in "iu":
            return
        if is_traced(array) or array.dtype.kind != "f":
            raise InputError(
                f"The allocations hold {array.dtype} values. Give each object's agent as a "
                "whole number, or a dictionary from agents to their objects."
            )
        self._check_every_entry()
        self.allocations = self.allocations.astype(np.int32)

    def lowered(self) -> "Batch":
        """Restates the allocations, in place, for the columns of the instance's `Problem`."""
        if (lowering := lowering_of(self.instance)).moves_columns:
            self.check(self.allocations)
            self.allocations = lowering.of_objects(self.allocations)
        return self

    def check(self, block: Integer[NumpyOrJax, "batch places"]) -> None:
        """Raises an `InputError` if this part of the batch names an agent who does not exist."""
        n_agents = len(self.instance.agents)
        if isinstance(block, jax.core.Tracer) or not block.size:
            return
        if block.size <= _FEW_ENTRIES:
            entries = block.ravel().tolist()
            least, most = min(entries), max(entries)
        else:
            # Read as unsigned, a negative entry is huge, so one pass settles the usual case.
            can_view = isinstance(block, np.ndarray) and block.dtype.isnative and block.itemsize > 2
            if can_view and block.view(f"u{block.itemsize}").max() < n_agents:
                return
            least, most = int(block.min()), int(block.max())
        if least < -1 or most >= n_agents:
            self._check_every_entry()

    def shaped(self, values: Float[np.ndarray, " _"]) -> Array:
        """One value for each allocation, in the batch shape and on the devices of the input."""
        values = values.astype(default_float(), copy=False).reshape(self.shape)
        if not (isinstance(self.source, jax.Array) and self.source.committed):
            return jax.device_put(values)
        sharding = self.source.sharding
        if isinstance(sharding, jax.NamedSharding):
            sharding = sharding.update(spec=jax.P(*sharding.spec[: len(self.shape)]))
        return jax.device_put(values, sharding)

    def _check_every_entry(self) -> None:
        """The slow check, which names the first entry that is neither an agent nor -1."""
        allocations = np.asarray(self.allocations)
        last = len(self.instance.agents) - 1
        if (is_valid := np.isin(allocations, np.arange(-1, last + 1))).all():
            return
        number, place = np.argwhere(~is_valid)[0]
        name = self.instance.objects[lowering_of(self.instance).sources[place]]
        which = "The allocation"
        if self.shape:
            which = f"Allocation {[int(index) for index in np.unravel_index(number, self.shape)]}"
        raise InputError(
            f"{which} gives object {quoted(name)} to agent {allocations[number, place]}, who does "
            f"not exist. Use 0 to {last}, or -1 for no one."
        )


def one_allocation(instance: Named, allocation: object) -> Allocation:
    """One checked allocation of the instance's places, from an array or `{agent: objects}`."""
    batch = Batch(instance, allocation)
    if batch.shape or is_traced(instance, batch.allocations):
        raise InputError("Give one allocation, outside jit: an agent for each object.")
    batch.check(batch.allocations)
    return np.array(batch.allocations[0], dtype=int)


def one_lowered(instance: Named, allocation: object) -> Allocation:
    """`one_allocation`, restated for the columns of the instance's `Problem`."""
    return lowering_of(instance).of_objects(one_allocation(instance, allocation))


def _as_array(instance: Named, allocations: object) -> NumpyOrJax:
    """A NumPy array, unless the allocations are traced or lie on an accelerator."""
    if isinstance(allocations, np.ndarray):
        return np.asarray(allocations)
    if isinstance(allocations, Mapping):
        return _from_bundles(instance, allocations)
    if isinstance(allocations, jax.Array):
        if is_traced(allocations) or next(iter(allocations.devices())).platform != "cpu":
            return allocations
        return np.asarray(allocations)  # This shares the memory.
    try:
        return as_array(allocations)
    except ValueError:
        raise InputError("The allocations differ in length. Give one agent per object.") from None


def _from_bundles(instance: Named, bundles: Mapping[Any, Any]) -> Allocation:
    """Gives each agent the first free copy of each object in its bundle."""
    agents = Names("agent", instance.agents)
    objects = Names("object", instance.objects)
    places = lowering_of(instance).places
    allocation = np.full(places[-1].stop, -1)
    for name, bundle in bundles.items():
        agent = agents.index(name, "The allocation")
        if not is_sequence(bundle):
            raise InputError(f"The bundle of {quoted(name)} is {quoted(bundle)}. Give a list.")
        for item in (objects.index(entry, f"The bundle of {quoted(name)}") for entry in bundle):
            owners = allocation[places[item].start : places[item].stop]  # A view, to write to.
            if len(owners) > 1 and (agent in owners or owners.min() >= 0):
                raise InputError(
                    f"No copy of {quoted(objects.names[item])} is left for {quoted(name)}. Give "
                    f"it to {len(owners)} agents at most, once each."
                )
            if owners.min() >= 0:
                raise InputError(
                    f"Object {quoted(objects.names[item])} is given twice: to "
                    f"{quoted(agents.names[owners[0]])} and to {quoted(name)}. Give it once."
                )
            owners[owners.argmin()] = agent
    return allocation
