"""Fair division of indivisible goods that may turn out worthless.

The public interface is `__all__` here, in `jaxfair.report` and in `jaxfair.studies`.
"""

from importlib.metadata import version as _version

from jaxfair.errors import HostLostError, InputError, TooLargeError, UnsupportedError
from jaxfair.eval.brackets import ucp_bounds
from jaxfair.eval.distributions import distributions
from jaxfair.eval.evaluators import uca, ucp
from jaxfair.eval.float64.distribution import Distribution
from jaxfair.eval.mixed import ucm
from jaxfair.eval.prepared import prepare
from jaxfair.eval.sampling import monte_carlo
from jaxfair.eval.states import state_table
from jaxfair.io.loading import load
from jaxfair.io.writing import save
from jaxfair.model.instance import Instance
from jaxfair.model.random import random_instance
from jaxfair.model.welfare import OWA, PowerMean
from jaxfair.runtime.hosts import Cluster
from jaxfair.runtime.versions import refuse_broken_jax as _refuse_broken_jax
from jaxfair.search.settings import BranchAndBound, Greedy, Local
from jaxfair.search.solution import Solution
from jaxfair.search.solve import solve

_refuse_broken_jax()
__version__ = _version("jaxfair")

__all__ = [
    "OWA",
    "BranchAndBound",
    "Cluster",
    "Distribution",
    "Greedy",
    "HostLostError",
    "InputError",
    "Instance",
    "Local",
    "PowerMean",
    "Solution",
    "TooLargeError",
    "UnsupportedError",
    "distributions",
    "load",
    "monte_carlo",
    "prepare",
    "random_instance",
    "save",
    "solve",
    "state_table",
    "uca",
    "ucm",
    "ucp",
    "ucp_bounds",
]
