"""Runs kernels over many allocations: in a plain call, or inside a trace."""
