"""Fair division of indivisible goods that may turn out worthless.

The public interface is `__all__` here, in `jaxfair.report` and in `jaxfair.studies`. Each name is
imported when it is first used, so that the command line can answer `--help` without JAX.
"""

from typing import TYPE_CHECKING

from jaxfair.lazy import lazy_names
from jaxfair.versions import installed_version, refuse_broken_jax

if TYPE_CHECKING:
    from jaxfair.errors import HostLostError, InputError, TooLargeError, UnsupportedError
    from jaxfair.eval.brackets import ucp_bounds
    from jaxfair.eval.distributions import distributions, state_table
    from jaxfair.eval.evaluators import prepare, uca, ucp
    from jaxfair.eval.float64.distribution import Distribution
    from jaxfair.eval.mixed import ucm
    from jaxfair.eval.realised import realised
    from jaxfair.eval.sampling import monte_carlo
    from jaxfair.io.loading import load
    from jaxfair.model.instance import Instance
    from jaxfair.model.limits import Limit
    from jaxfair.model.random import random_instance
    from jaxfair.model.welfare import OWA, PowerMean
    from jaxfair.runtime.hosts import Cluster
    from jaxfair.search.greedy.sampler import alea, sample_greedy
    from jaxfair.search.settings import BranchAndBound, Greedy, Local
    from jaxfair.solving.files import save
    from jaxfair.solving.solution import Solution
    from jaxfair.solving.solve import solve

# The same names as above, which only type checkers and editors import.
_EXPORTS = {
    ".errors": "HostLostError InputError TooLargeError UnsupportedError",
    ".eval.brackets": "ucp_bounds",
    ".eval.distributions": "distributions state_table",
    ".eval.evaluators": "prepare uca ucp",
    ".eval.float64.distribution": "Distribution",
    ".eval.mixed": "ucm",
    ".eval.realised": "realised",
    ".eval.sampling": "monte_carlo",
    ".io.loading": "load",
    ".model.instance": "Instance",
    ".model.limits": "Limit",
    ".model.random": "random_instance",
    ".model.welfare": "OWA PowerMean",
    ".runtime.hosts": "Cluster",
    ".search.greedy.sampler": "alea sample_greedy",
    ".search.settings": "BranchAndBound Greedy Local",
    ".solving.files": "save",
    ".solving.solution": "Solution",
    ".solving.solve": "solve",
}

refuse_broken_jax()
__version__ = installed_version("jaxfair")
__all__, __getattr__ = lazy_names(__name__, _EXPORTS)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
