"""Ways to choose among allocations of equal value, so that nothing is wasted.

The minimum is blind to all but the poorest. So ties go by the *leximin* order: the expected least
utility, then the expected second least, and so on. Ex ante, those are the sorted means.

- `enumeration` finds the leximin allocation of a small problem.
- `exchanges` makes the moves and swaps that can only help, at any size.
- `remainder` fixes what the poorest hold, which leaves a smaller problem for the others.

`strategies/tie_breaking.py` runs them.
"""
