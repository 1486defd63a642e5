"""Hold-out validation: a plan is valued on scenarios that its search did not see."""

from jaxfair.checks import real_number
from jaxfair.errors import InputError
from jaxfair.model.instance import Instance, checked_instance, replaced


def split_holdout(instance: Instance, holdout: object) -> tuple[Instance, Instance | None]:
    """The instance to solve, and the one to check the plan on, from `solve`'s `holdout`.

    A share is taken from the end: neighbouring days are alike, so a random choice would leak.
    """
    if holdout is None:
        return instance, None
    if isinstance(holdout, Instance):
        return instance, _with_same_places(checked_instance(holdout), instance)
    if instance.quality is None:
        raise InputError(
            "A hold-out needs scenarios, and there are none. Add them or leave it out."
        )
    count = len(instance.quality)
    share = real_number("holdout", holdout, 0, 1)
    cut = count - round(share * count)
    return _part(instance, slice(cut), share), _part(instance, slice(cut, None), share)


def _with_same_places(holdout: Instance, instance: Instance) -> Instance:
    """Checks that an allocation array means the same for both.

    All else may differ: the plan is valued by the hold-out's own weights, groups, endowments and
    entitlements, and as in `ucp` its constraints play no part.
    """
    if (holdout.agents, holdout.objects) != (instance.agents, instance.objects):
        raise InputError("The hold-out has other agents or objects. Give it the same, in order.")
    if holdout.copies != instance.copies:
        raise InputError("The hold-out has other copies of the objects. Give it the same copies.")
    return holdout


def _part(instance: Instance, scenarios: slice, share: float) -> Instance:
    """The instance with these scenarios alone, whose chances again sum to 1."""
    assert instance.quality is not None and instance.scenario_probs is not None
    quality, chances = instance.quality[scenarios], instance.scenario_probs[scenarios]
    if not chances.any():
        raise InputError(
            f"A hold-out of {share:g} leaves no possible scenario on one side. "
            f"Choose a share that splits the {len(instance.quality)} rows."
        )
    chances = chances / chances.sum()
    probs = (chances @ quality).clip(0, 1)
    return replaced(instance, quality=quality, scenario_probs=chances, probs=probs)
