"""Forwards `Breach` to summary/constraints.py."""

from jaxfair.model.constraint_matrix import Breach as Breach
