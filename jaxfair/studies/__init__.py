"""The paper's experiments, rerun. Importing this loads Matplotlib."""

from jaxfair.studies.runner import run_study

__all__ = ["run_study"]
