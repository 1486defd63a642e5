"""Compiles a function for an A100, with or without a GPU, and counts what one call would do."""

import math
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

# The card as XLA's own description of it has it.
_DEVICE = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 49_152,
    "shared_memory_per_block_optin": 166_912,
    "shared_memory_per_core": 167_936,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85_100_068_864,
    "registers_per_core_limit": 65_536,
    "registers_per_block_limit": 65_536,
    "cuda_compute_capability": "{ major: 8 }",
}
_TARGET = (
    "gpu_device_info { " + " ".join(f"{name}: {value}" for name, value in _DEVICE.items()) + " } "
    'platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } '
    'device_description_str: "NVIDIA A100-SXM4-80GB"'
)
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(.*)$", re.M)
_KERNELS = ("fusion", "custom-call", "copy", "sort", "reduce-window", "scatter", "dot")


class Counts(NamedTuple):
    launches: int
    waits: int  # For the host, at a branch or at a turn of a loop of unknown length.
    moved: int  # Bytes, if each launch reads all its operands and writes all its results.
    temporary: int  # Bytes.


def compiled_for_a100(function, *arguments):
    (device,) = topologies.get_topology_desc(
        platform="cuda", target_config=_TARGET, topology="1x1x1"
    ).devices
    sharding = jax.NamedSharding(jax.sharding.Mesh([device], ("device",)), jax.P())

    def described(array):
        dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(array.shape, dtype, sharding=sharding)

    return jax.jit(function).lower(*jax.tree.map(described, arguments)).compile()


def counts(function, *arguments, turns=0):
    """For a call in which no allocation reaches a fallback kernel.

    A loop whose length depends on the data is counted with so many `turns`.
    """
    program = compiled_for_a100(function, *arguments)
    text = program.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    found = _counted(bodies, re.search(r"^ENTRY %(\S+)", text, re.M)[1], turns)
    return Counts(*found.tolist(), program.memory_analysis().temp_size_in_bytes)


def _counted(bodies, name, turns):
    instructions = _INSTRUCTION.findall(bodies[name])
    sizes = {result: _bytes(shape) for result, shape, *_ in instructions}
    found, wait = np.zeros(3, np.int64), np.array([0, 1, 0])
    for result, _, operation, operands, rest in instructions:
        if operation in _KERNELS:
            read = sum(sizes[operand] for operand in set(re.findall(r"%([\w.-]+)", operands)))
            found += 1, 0, read + sizes[result]
            continue
        called = [name for name in re.findall(r"%([\w.-]+)", rest) if name in bodies]
        if operation == "while":
            condition, body = (
                _counted(bodies, re.search(rf"{part}=%([\w.-]+)", rest)[1], turns)
                for part in ("condition", "body")
            )
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
            found += (
                int(known[1]) * body if known else turns * body + (turns + 1) * (condition + wait)
            )
        elif operation == "conditional":
            branches = sorted((_counted(bodies, one, turns) for one in called), key=tuple)
            found += wait + branches[0 if "/fallback/" in rest else -1]
        elif operation in ("call", "async-start"):
            found += _counted(bodies, called[0], turns)
    return found


def _bytes(shape):
    arrays = re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", shape)
    return sum(
        max(1, int(bits or 8) // 8) * math.prod(int(axis) for axis in axes.split(",") if axis)
        for _, bits, axes in arrays
    )
