"""XLA's GPU compiler, run with no GPU, and counts of what its output would do.

It needs the `gpu-check` extra, and JAX_PLATFORMS=cpu so that the plugin loads without
asking for a driver. Nothing is run, so nothing here is a time.
"""

import collections
import dataclasses
import math
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# From NVIDIA's data sheets.
CARDS = {
    "A100": {
        "cuda_compute_capability": "{ major: 8 }",
        "core_count": 108,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.41,
        "memory_bandwidth": 2_039 * 10**9,
        "l2_cache_size": 40 * 2**20,
        "shared_memory_per_core": 164 * 2**10,
        "shared_memory_per_block_optin": 163 * 2**10,
    },
    "H100": {
        "cuda_compute_capability": "{ major: 9 }",
        "core_count": 132,
        "fpus_per_core": 128,
        "clock_rate_ghz": 1.98,
        "memory_bandwidth": 3_350 * 10**9,
        "l2_cache_size": 50 * 2**20,
        "shared_memory_per_core": 228 * 2**10,
        "shared_memory_per_block_optin": 227 * 2**10,
    },
}
_EVERY_CARD = {
    "device_memory_size": 80 * 2**30,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
}
_NO_KERNEL = {"bitcast", "constant", "get-tuple-element", "opt-barrier"}
_NO_KERNEL |= {"parameter", "tuple"}
_PATH_WIDE = 4096  # numbers


def mesh(card="H100", count=1):
    """A mesh of cards that are only described."""
    fields = " ".join(f"{k}: {v}" for k, v in (CARDS[card] | _EVERY_CARD).items())
    description = (
        f'platform_name: "CUDA" device_description_str: "NVIDIA {card}" '
        f"runtime_version {{ major: 13 }} gpu_device_info {{ {fields} }}"
    )
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology=f"1x1x{count}"
    )
    return Mesh(np.array(topology.devices), "cards")


def lower(function, *args, on):
    """`function` lowered for a mesh, each of whose cards holds all the arguments."""
    everywhere = NamedSharding(on, PartitionSpec())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=everywhere), args
    )
    return jax.jit(function).lower(*shapes)


@dataclasses.dataclass
class Counts:
    """What one call does. A branch counts as its costliest side.

    Attributes:
        launches: Kernels and copies.
        bytes: The sizes of their operands and results, which bounds their traffic.
        waits: Loops and branches for which the host must read a value from the card.
        float64: Path-wide float64 values, inside kernels or between them.
        temporary: Bytes of working memory.
    """

    launches: int
    bytes: int
    waits: int
    float64: int
    temporary: int


class Instruction(NamedTuple):
    type: str
    operation: str
    operands: list
    attributes: str


def parse(text):
    """Each computation's instructions by name, from the text of an HLO module."""
    computations = {}
    for part in re.split(r"\n(?=ENTRY |%)", text)[1:]:
        name = "ENTRY" if part.startswith("ENTRY") else part[1:].split()[0]
        lines = re.findall(r"%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)", part)
        computations[name] = {
            result: Instruction(type, operation, _names(operands), attributes)
            for result, type, operation, operands, attributes in lines
        }
    return computations


def _names(text):
    return re.findall(r"%([\w.-]+)", text.partition("metadata=")[0])


def _arrays(type):
    """The dtype, bytes per number and size of each array in an HLO type."""
    for kind, bits, shape in re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", type):
        size = math.prod(map(int, re.findall(r"\d+", shape)))
        yield kind + bits, math.ceil(int(bits or 8) / 8), size


def _tally(computations, name, unknown):
    total, own = collections.Counter(), computations[name]
    for each in own.values():
        if each.operation == "while":
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', each.attributes)
            body = re.search(r"body=%([\w.-]+)", each.attributes)[1]
            for key, count in _tally(computations, body, unknown).items():
                total[key] += count * (int(trips[1]) if trips else unknown)
            total["waits"] += 0 if trips else unknown
        elif each.operation in ("call", "conditional"):
            sides = (_tally(computations, x, unknown) for x in _names(each.attributes))
            total += max(sides, key=lambda side: side["bytes"])
            total["waits"] += each.operation == "conditional"
        elif each.operation not in _NO_KERNEL and not each.operation.endswith("-done"):
            types = each.type + "".join(own[x].type for x in set(each.operands))
            total["launches"] += 1
            total["bytes"] += sum(width * size for _, width, size in _arrays(types))
    return total


def count(compiled, trips=1):
    """A loop whose length the compiler does not know counts as `trips` long."""
    computations = parse(compiled.as_text())
    total = _tally(computations, "ENTRY", trips)
    types = "".join(x.type for each in computations.values() for x in each.values())
    return Counts(
        total["launches"],
        total["bytes"],
        total["waits"],
        sum(kind == "f64" and size >= _PATH_WIDE for kind, _, size in _arrays(types)),
        compiled.memory_analysis().temp_size_in_bytes,
    )


def loose_products(lowered):
    """The float32 matrix products that a card would be free to round to TF32."""
    products = re.findall(
        r"stablehlo\.(?:dot_general|convolution).*", lowered.as_text()
    )
    return [x for x in products if "f32>" in x and "HIGHEST" not in x]
