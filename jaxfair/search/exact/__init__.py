"""The searches that prove an optimum. `strategies` chooses among them.

- `branch_and_bound` gives out one object at a time, with `tree` as its kernel. It serves any
  problem, and reaches about ten objects.
- `bundle_search` gives each agent a bundle at a time, for the expected minimum of independent
  utilities, and reaches about sixteen. Its bound is built by `bundle_bound` with the kernels of
  `bundle_tables`. `masks` checks its constraints. The proof in `search/holder` reaches further.
- `riskless` hands a problem without a timing effect to HiGHS.
- `symmetry` finds the agents and objects that a search need not tell apart.

A proof ends by tightening the context's bound to the best value. A false one is the worst fault
that this library can have, so whatever is cut in float32 is cut with a margin, and leaves are
valued in float64.
"""
