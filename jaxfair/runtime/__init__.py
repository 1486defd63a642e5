"""How kernels are compiled and where they run. Nothing here knows about allocations."""
