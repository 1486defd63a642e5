"""Refuses a JAX release that returns wrong numbers."""

import jax
import jaxlib


def refuse_broken_jax() -> None:
    for package in (jax, jaxlib):
        if package.__version__.split("+")[0].split(".")[:3] == ["0", "10", "2"]:
            raise ImportError(
                f"{package.__name__} 0.10.2 returns wrong numbers for the reductions that jaxfair "
                "relies on (jax issue 39103). Run: pip install 'jax==0.10.1' 'jaxlib==0.10.1'"
            )
