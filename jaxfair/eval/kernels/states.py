"""Chooses the kernel that goes through all the states of some objects."""

from jaxtyping import Int

from jaxfair.arrays import AnyArray
from jaxfair.eval.kernels.base import Kernel
from jaxfair.eval.kernels.best_attempts import OverChances, OverScenarios
from jaxfair.eval.kernels.bitmasks import Bitmasks
from jaxfair.model.problem import Problem


def states_kernel(problem: Problem, random: Int[AnyArray, " k"]) -> Kernel:
    """The other objects count their mean. Scenarios need a kernel for it only with attempts."""
    if not problem.any_of:
        return Bitmasks.build(problem, random)
    return (OverScenarios if problem.risk.scenarios else OverChances).build(problem, random)
