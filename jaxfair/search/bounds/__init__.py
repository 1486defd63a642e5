"""Upper bounds on the optimum, for problems of any size.

- `linear`: bounds in closed form, and the linear relaxation of the ex-ante problem.
- `scenario_cuts`: cuts that tighten that relaxation when objects do not turn out independently.
- `lagrangian`: the Lagrangian bound on the expected minimum, which docs/bound.md proves. It holds
  for any multipliers, and `budget_table` is its kernel.
- `multipliers`, with its kernel `subgradient`, looks for good multipliers, and `refinement` fits
  the Lagrangian bound to the time. Their choices can only make the bound looser. Two things in them
  must be right: the total that `Tuner.by_integer_program` takes from HiGHS, and that every agent's
  term is added up before the bound is lowered.

The Hölder bound, which is tighter where bundles are small, has the folder `search/holder`.

To add a bound:

1. Write a module here whose entry point takes the `Context`. Return at once unless the bound
   applies to `context.problem`: ask the welfare and the risk what they offer, as
   `lagrangian.applies_to` does. Dropping a constraint is always safe. Dropping the endowments
   is not: count them, or those of `context.above_baseline` with `tighten_above_baseline`.
2. Call `context.tighten(bound)` whenever you have a bound. The context keeps the least, checks
   none of them, and calls a plan optimal once the bound meets its value. So a bound must hold for
   every feasible allocation, with a margin for each rounding, also when its time runs out.
3. Schedule it in `search/strategies/bounding.py`. If it takes a moment, give it a `seconds_left`
   argument to poll, and call it from `add_quick_bounds`. Those run before a search, but not before
   the paper's branch and bound, a quick proof, or the greedy on a small instance.
   If it gains from more time, write it as a `Work` generator like `LagrangianBound.refine`, and run
   it from `slow_bounds`. Only `linear.quick_bound` runs before every method.
4. Test it against brute force, as `tests/search/bounds` does, and list it in docs/methods.md.
"""
