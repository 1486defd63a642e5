"""The name under which bench/quality.py imports the Lagrangian bound."""

from jaxfair.search.bounds.refinement import LagrangianBound


class Pricing(LagrangianBound):
    close_in = LagrangianBound.refine
