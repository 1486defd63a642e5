"""The value of allocations.

- The public functions are in `evaluators`, `brackets`, `mixed`, `sampling`, `distributions` and
  `realised`. `arguments` and `allocations` check what they are given.
- `planner` lists the `kernels` that fit a problem, and `batches` runs them.
- `float64` values one allocation in NumPy, for searches and reports.
"""
