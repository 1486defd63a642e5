"""Refuses the releases of JAX that miscompute reductions.

A compiler option cures that in our own kernels, but does not reach into a user's `jit`.
"""

import importlib.metadata
import sys

# Each release that is refused, and what to install in its place.
_REPLACEMENTS = {"0.10.2": "==0.10.1", "0.11.2": ">=0.12.1"}


def installed_version(package: str) -> str:
    """A package's version, without importing it, which for JAX takes a second."""
    imported = getattr(sys.modules.get(package), "__version__", "")
    return imported or importlib.metadata.version(package)


def refuse_broken_jax() -> None:
    for package in ("jax", "jaxlib"):
        release = ".".join(installed_version(package).split("+")[0].split(".")[:3])
        if instead := _REPLACEMENTS.get(release):
            raise ImportError(
                f"{package} {release} returns wrong numbers for the reductions that jaxfair "
                f"relies on. Run: pip install 'jax{instead}' 'jaxlib{instead}'"
            )
