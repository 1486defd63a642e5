"""What the user states, and the `Problem` that the rest computes on.

- `instance` and `limits` are what the user states, and `numbers` and `terms` check it. `places` is
  the layout of an allocation. `random` makes instances.
- `lowering` turns an instance into a `problem`.
- A problem has a `risk`, a `welfare`, perhaps `any_of` groups, and a `constraint_matrix`, which
  `constraints` and `cliques` build. `grid` finds the unit of its weights.
"""
