"""Runs kernels over many allocations.

- Outside a trace, `plain` tries the planner's kernels in turn, and `blocks` spreads each over the
  cores and devices. `cache` keeps what was built for a problem.
- Inside a trace, `traced` does the same as part of the caller's program, and `derivatives` gives
  it gradients.
- Both end in the native loop of `tiles`.
"""
