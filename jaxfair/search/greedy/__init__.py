"""The paper's stochastic greedy (its Algorithm 2).

- `algorithm` is the search: it constructs allocations, filters them, and evaluates the best.
- `sampler` offers the construction alone, as a pure JAX function.
- `construction` is the kernel that builds allocations. It draws from `noise`, discounts the members
  of `any_of` groups with `overlap`, and takes its vector operations from `vectors`.
"""
