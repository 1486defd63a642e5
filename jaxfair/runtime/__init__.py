"""How kernels are compiled and where they run. Nothing here knows about allocations.

- `compiling` compiles all our code. `native` and `hashing` are the tools for its loops on a CPU.
- `devices` spreads a plain call over devices and cores, and `batching` a call inside a trace.
- `hosts` and `relay` share work between processes, and `children` starts ours.
- `highs` and `highs_solver` run the linear and integer programs.
- `losses` says which parts of a search failed. `forks` finds a process in which JAX cannot run.
"""
