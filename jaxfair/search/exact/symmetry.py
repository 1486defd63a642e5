"""Agents and objects that are interchangeable, constraints included."""

from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Matrix
from jaxfair.model.instance import Instance
from jaxfair.search.packing import usable_gains


class Twins(NamedTuple):
    order: np.ndarray  # Twins are neighbours in it.
    same_as_before: np.ndarray  # By place in `order`.


def twin_agents(instance: Instance) -> Twins:
    traits = [instance._scaled]
    if instance._constraints:
        traits += [instance._rules.permitted, instance._rules.capacities[:, None]]
    return _grouped(np.hstack(traits), np.zeros(instance.n_agents))


def twin_objects(instance: Instance) -> Twins:
    """In order of falling worth. An object with a conflict is nobody's twin."""
    traits = [instance._scaled.T, instance.probs[:, None]]
    if instance.quality is not None:
        traits.append(instance.quality.T)
    if instance._constraints:
        label = np.arange(1, instance.n_objects + 1) * instance._rules.clashes.any(axis=1)
        traits += [instance._rules.permitted.T, label[:, None]]
    return _grouped(np.hstack(traits), -usable_gains(instance).max(axis=0))


def _grouped(traits: Matrix, priority: np.ndarray) -> Twins:
    first_seen: dict[bytes, int] = {}
    kinds = np.array([first_seen.setdefault(row.tobytes(), i) for i, row in enumerate(traits)])
    order = np.lexsort((kinds, priority))
    return Twins(order, np.append(False, np.diff(kinds[order]) == 0))
