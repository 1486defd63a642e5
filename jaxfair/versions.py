"""Refuses the releases of JAX whose wrong numbers we cannot keep out of a user's own `jit`."""

import importlib.metadata
import sys

_REPLACEMENTS = {"0.10.2": "==0.10.1", "0.11.2": ">=0.12.1"}


def installed_version(package: str) -> str:
    """Without importing the package, which for JAX takes a second."""
    return getattr(sys.modules.get(package), "__version__", "") or importlib.metadata.version(
        package
    )


def refuse_broken_jax() -> None:
    for package in ("jax", "jaxlib"):
        release = ".".join(installed_version(package).split("+")[0].split(".")[:3])
        if instead := _REPLACEMENTS.get(release):
            raise ImportError(
                f"{package} {release} returns wrong numbers for the reductions that jaxfair "
                f"relies on. Run: pip install 'jax{instead}' 'jaxlib{instead}'"
            )
