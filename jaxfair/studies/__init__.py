"""The paper's experiments, rerun. Importing this loads Matplotlib.

- `exact`, `timing_effect`, `probabilities`, `approximations` and `stock` each define a `Study`, as
  `design` describes it. The last two share `replays`.
- `runner` runs one, saves it in a `folder`, and sums it up with `statistics` and `figures`.
"""

from jaxfair.studies.runner import run_study

__all__ = ["run_study"]
