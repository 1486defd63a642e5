"""The sentences on constraints are in `jaxfair.summary`."""

from jaxfair.summary.constraints import broken_constraints

__all__ = ["broken_constraints"]
