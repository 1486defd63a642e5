"""The error for an instance whose minimums `solve` could not keep."""

from jaxfair.errors import InputError
from jaxfair.model.instance import Instance, constraints_of
from jaxfair.runtime.losses import noted_losses
from jaxfair.search.clashes import small_clash
from jaxfair.search.context import Budget
from jaxfair.summary.clashes import NONE_FOUND, why_no_plan

# For narrowing the clash down: what is left of the time limit, within these.
_LEAST_SECONDS, _MOST_SECONDS = 0.5, 5.0


def no_plan_error(instance: Instance, is_impossible: bool, budget: Budget) -> BaseException:
    """Names a few constraints that clash, if it is proven that no plan exists."""
    if not is_impossible:
        error = InputError(" ".join([NONE_FOUND, *noted_losses()]))
        return KeyboardInterrupt() if budget.interrupted else error
    constraints = constraints_of(instance)
    minimums = constraints.minimums_with(instance.required)
    clock = Budget(min(budget.seconds_left, _MOST_SECONDS), None).allowance(1.0, _LEAST_SECONDS)
    rows = small_clash(constraints.matrix, minimums, lambda: 0.0 if budget.interrupted else clock())
    return InputError(why_no_plan(instance, minimums, *rows))
