"""Forwards `Breach` to report/sentences.py."""

from jaxfair.model.constraint_matrix import Breach as Breach
