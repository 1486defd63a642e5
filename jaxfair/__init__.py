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
    from jaxfair.io.writing import save
    from jaxfair.model.instance import Instance
    from jaxfair.model.limits import Limit
    from jaxfair.model.random import random_instance
    from jaxfair.model.welfare import OWA, PowerMean
    from jaxfair.runtime.hosts import Cluster
    from jaxfair.search.greedy.sampler import alea, sample_greedy
    from jaxfair.search.settings import BranchAndBound, Greedy, Local
    from jaxfair.search.solution import Solution
    from jaxfair.search.solve import solve

_HOMES = {
    ".errors": "HostLostError InputError TooLargeError UnsupportedError",
    ".eval.brackets": "ucp_bounds",
    ".eval.distributions": "distributions state_table",
    ".eval.evaluators": "prepare uca ucp",
    ".eval.float64.distribution": "Distribution",
    ".eval.mixed": "ucm",
    ".eval.realised": "realised",
    ".eval.sampling": "monte_carlo",
    ".io.loading": "load",
    ".io.writing": "save",
    ".model.instance": "Instance",
    ".model.limits": "Limit",
    ".model.random": "random_instance",
    ".model.welfare": "OWA PowerMean",
    ".runtime.hosts": "Cluster",
    ".search.greedy.sampler": "alea sample_greedy",
    ".search.settings": "BranchAndBound Greedy Local",
    ".search.solution": "Solution",
    ".search.solve": "solve",
}

refuse_broken_jax()
__version__ = installed_version("jaxfair")
__all__ = [name for names in _HOMES.values() for name in names.split()]
__getattr__ = lazy_names(
    __name__, {n: home for home, names in _HOMES.items() for n in names.split()}
)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
