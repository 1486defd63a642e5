"""The value of allocations.

- The public functions are in `evaluators`, `brackets`, `mixed`, `sampling`, `distributions` and
  `realised`. `arguments` and `allocations` check what they are given.
- `kernels` are written for a CPU, and `dense` has their forms for an accelerator.
- `planner` lists the `choices` of kernel that fit a problem, and `batches` runs them.
- `float64` values one allocation in NumPy, for searches and reports.
"""
