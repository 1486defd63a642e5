"""The Hölder bound on the expected minimum of independent utilities, and proofs from it.

Prices on the objects let each agent choose a bundle on its own, and Hölder's inequality turns the
agents' best scores into a bound. It is a column generation, and docs/bound.md has the argument.

These must be right, or a bound could be false:

- `effort`: where the bound applies. It also estimates the cost.
- `bands`: the grid of utilities, its bands and its tail.
- `prices`: valid prices and shifts, and a bundle's score.
- `listing`, `pricing` and its kernel `bundle_tree`: all of an agent's near-best bundles.
- `trie` and `combining`: the search for an allocation among those bundles.
- `rounds`: puts these together, and tightens the context's bound.

A fault in these could only make the bound looser or slower:

- `tuning` alternates between growing each agent's `pool` of bundles and steps of the `master`
  problem, which `lbfgs` takes.
"""
