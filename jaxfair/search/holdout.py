"""Keeps scenarios from a search, to show how far it overfits the rest."""

from jaxfair.checks import real_number
from jaxfair.errors import InputError
from jaxfair.model.instance import Instance, checked_instance, replaced


def split_scenarios(instance: Instance, holdout: object) -> tuple[Instance, Instance | None]:
    """The instance to fit, and the one to check on.

    The last rows are held out: neighbouring days are alike, so a random choice would leak.
    """
    if holdout is None:
        return instance, None
    if isinstance(holdout, Instance):
        if (holdout.agents, holdout.objects) != (instance.agents, instance.objects):
            raise InputError(
                "The hold-out has other agents or objects. Give it the same, in order."
            )
        return instance, checked_instance(holdout)
    if instance.quality is None:
        raise InputError(
            "A hold-out needs scenarios, and there are none. Add them or leave it out."
        )
    count = len(instance.quality)
    share = real_number("holdout", holdout, 0, 1)
    cut = count - round(share * count)
    return _rows(instance, slice(cut), share), _rows(instance, slice(cut, None), share)


def _rows(instance: Instance, rows: slice, holdout: float) -> Instance:
    assert instance.quality is not None and instance.scenario_probs is not None
    quality, chances = instance.quality[rows], instance.scenario_probs[rows]
    if not chances.any():
        raise InputError(
            f"A hold-out of {holdout:g} leaves no possible scenario on one side. "
            f"Choose a share that splits the {len(instance.quality)} rows."
        )
    chances = chances / chances.sum()
    probs = (chances @ quality).clip(0, 1)
    return replaced(instance, quality=quality, scenario_probs=chances, probs=probs)
