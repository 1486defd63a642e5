"""Welfare functions: how the agents' utilities combine into one number.

- `public`: the classes that users build, `PowerMean` and `OWA`.
- `base`: what kernels, searches and bounds may ask of any welfare function.
- `formulas`: each function's answers.
- `choosing`: from what the user passed or typed to the simplest equal function.

To add one, subclass `Welfare` in `formulas` with `combine` and `least_cost`, and name it in
`choosing`. That is enough for every evaluator and search that goes through states. The other
members of `Welfare` open quicker kernels to it. `summary/sentences.py` has its name in words.
"""

from jaxfair.model.welfare.base import Welfare as Welfare
from jaxfair.model.welfare.choosing import parse_welfare as parse_welfare
from jaxfair.model.welfare.choosing import resolve_welfare as resolve_welfare
from jaxfair.model.welfare.formulas import Min as Min
from jaxfair.model.welfare.formulas import Nash as Nash
from jaxfair.model.welfare.formulas import Sum as Sum
from jaxfair.model.welfare.public import OWA as OWA
from jaxfair.model.welfare.public import PowerMean as PowerMean
