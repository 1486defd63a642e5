"""The kernels' forms for accelerators: a few large operations on whole blocks of allocations.

A GPU pays about 5 µs for each operation that it launches, and waits for the host at each turn of a
loop whose length depends on the data. So nothing here loops over allocations or over objects. The
objects are sorted by owner, and all agents advance through their bundles together.

- `slots`: that order.
- `convolution`: survival curves, two objects a pass. `curves` values them, and gives the gradient.
- `outcomes`: any real weights, by sorting all the agents' outcomes.
- `candidates`: their sizes and costs, for the planner.

Each function is written for one allocation, and `vmap` makes it one for a block. The kernels that
go through states, and `Coarse`, keep their dense form beside their native one.
"""
