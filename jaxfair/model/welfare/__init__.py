"""Welfare functions: how the agents' utilities combine into one number.

- `public`: the classes that users build, `PowerMean` and `OWA`.
- `base`: what kernels, searches and bounds may ask of any welfare function.
- `formulas`: each function's answers.
- `choosing`: from what the user passed or typed to the simplest equal function.

To add one:

1. Subclass `Welfare` in `formulas`, with `phrase`, `combine` and `least_cost`, and `is_concave` if
   it is not. That is enough for every evaluator and search that goes through states. The other
   members of `Welfare` open quicker kernels to it.
2. Put it in `choosing._NAMED`, under its class's name in lower case. One with parameters needs a
   class in `public`, a `spelling`, and a branch in `parse_welfare`.
3. Write its formula again in `tests/oracle.py`, and list it in `tests/examples.py`.
4. Name it in the help of `--welfare`, in docs/api.md and in docs/evaluators.md.
"""

from jaxfair.model.welfare.base import Welfare as Welfare
from jaxfair.model.welfare.choosing import parse_welfare as parse_welfare
from jaxfair.model.welfare.choosing import resolve_welfare as resolve_welfare
from jaxfair.model.welfare.formulas import Min as Min
from jaxfair.model.welfare.formulas import Nash as Nash
from jaxfair.model.welfare.formulas import Sum as Sum
from jaxfair.model.welfare.public import OWA as OWA
from jaxfair.model.welfare.public import PowerMean as PowerMean
