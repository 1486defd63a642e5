"""`solve` and its result. This layer joins `search`, which returns data, to the words of `summary`.

- `solve`: checks the arguments, runs a strategy, and translates what it found.
- `solution`: the `Solution`, which can print itself.
- `no_plan`: the error if the minimums cannot be kept.
- `holdout`: scenarios that the search must not see.
- `files`: `save`, and allocations read from files and checked.
"""
