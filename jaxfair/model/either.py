"""Types for what is NumPy on the host and JAX in a trace, as a problem's arrays are.

The tests check them at run time. Which kind arrives follows from the caller, and mypy cannot
follow that, so to mypy they are `Any`.
"""

from typing import Any

import numpy as np

from jaxfair import arrays

NumpyOrJax: Any = arrays.NumpyOrJax
NumpyScalar: Any = np.floating  # What NumPy gives where JAX gives an array without axes.
