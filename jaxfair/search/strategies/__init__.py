"""What each method of `solve` runs, in which order, and with what share of the budget.

- `first_plan`: the allocation and the bound that every method starts from.
- `choice`: the methods' names, and the strategy that a method gets on a given problem.
- `improving`: the local search, with its bounds and its start.
- `proving`: the proofs, and the search that goes before a long one.
- `bounding`: when the upper bounds run, before a search, along with it, or as a proof.
- `tie_breaking`: what follows the search, so that nothing is wasted.
- `estimates`: how long a proof would take.
"""

from jaxfair.search.strategies.choice import METHODS as METHODS
from jaxfair.search.strategies.choice import refuse_if_unsuited as refuse_if_unsuited
from jaxfair.search.strategies.choice import resolve_method as resolve_method
from jaxfair.search.strategies.choice import strategy as strategy
from jaxfair.search.strategies.first_plan import NoPlanError as NoPlanError
from jaxfair.search.strategies.first_plan import begin as begin
from jaxfair.search.strategies.tie_breaking import break_ties as break_ties
from jaxfair.search.strategies.tie_breaking import hold_back_for_ties as hold_back_for_ties
