"""Compile for a device that is not there, and read from the program the least that it must do.

The counts are floors for one step of the first iteration. The branches that lead to it are taken,
and any other takes its cheaper side. A loop of unknown length counts once. One of known length
counts in full, and so does the loop over the chunks of a batch.
"""

import functools
import math
import os
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# XLA's description of an H100 with 80 GB.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{ major: 9 }",
    **{f"block_dim_limit_{k}": x for k, x in zip("xyz", (2**31 - 1, 65535, 65535), strict=True)},
    **{f"thread_dim_limit_{k}": x for k, x in zip("xyz", (1024, 1024, 64), strict=True)},
}
# These only name or regroup buffers.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
FREE |= {"after-all", "add-dependency"}
CONTROL = {"call", "conditional", "while"}


def h100() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA"'
    target += ' device_description_str: "NVIDIA H100 80GB HBM3"'
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return found.devices[0]


def compiled_for(device: Any, f: Callable[[Any], Any], argument: Any) -> tuple[Any, float]:
    """The program, and the seconds of processor time that it took to trace and compile."""
    there = NamedSharding(Mesh(np.array([device]), "device"), PartitionSpec())

    def typed(x: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there)

    # The assembler is a process of its own.
    started = sum(os.times()[:4])
    program = jax.jit(f).lower(jax.tree.map(typed, argument)).compile()
    return program, sum(os.times()[:4]) - started


class Instruction(NamedTuple):
    name: str
    result: str
    operation: str
    details: str

    def calls(self, *roles: str) -> list[str]:
        lists = re.findall(rf"\b(?:{'|'.join(roles)})=(\{{.*?\}}|%[\w.-]+)", self.details)
        return re.findall(r"%([\w.-]+)", " ".join(lists))

    @property
    def bodies(self) -> list[str]:
        sides = "branch_computations", "true_computation", "false_computation"
        return self.calls("body", "to_apply", *sides)

    @property
    def written(self) -> int:
        """In bytes. An update in place counts as nothing."""
        if re.search("scatter|dynamic.update", self.name):
            return 0
        arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.result)
        return sum(
            int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
            for bits, shape in arrays
        )


def floors(program: str) -> Counter[str]:
    """Its `launches` of kernels, the bytes `written`, and the `waits` of the host for a test."""
    computations, entry = parsed(program)

    @functools.cache
    def iterates(name: str) -> bool:
        return any(map(leads_to_iteration, computations[name]))

    def leads_to_iteration(x: Instruction) -> bool:
        if x.operation == "while" and 'iteration/while"' in x.details:
            return True
        return x.operation in CONTROL and any(map(iterates, x.bodies))

    @functools.cache
    def of_computation(name: str, first: bool) -> Counter[str]:
        """If `first`, no iteration has run yet."""
        total: Counter[str] = Counter()
        for x in computations[name]:
            total += of_instruction(x, first)
            first = first and not leads_to_iteration(x)
        return total

    def of_instruction(x: Instruction, first: bool) -> Counter[str]:
        if x.operation in FREE:
            return Counter()
        if x.operation not in CONTROL:
            return Counter(launches=1, written=x.written)
        first = first and 'iteration/while"' not in x.details
        bodies = [name for name in x.bodies if first and iterates(name)] or x.bodies
        body = min((of_computation(name, first) for name in bodies), key=lambda c: c["launches"])
        if x.operation != "while":
            return body + Counter(waits=int(x.operation == "conditional"))
        if known := re.search(r"known_trip_count\W+n\W+(\d+)", x.details):
            return _times(int(known[1]), body)
        chunks = re.search(r'(\d+)_chunks/while"', x.details)
        turns, test = int(chunks[1]) if chunks else 1, of_computation(*x.calls("condition"), False)
        return _times(turns, body) + _times(turns + 1, test + Counter(waits=1))

    return of_computation(entry, True)


def parsed(program: str) -> tuple[dict[str, list[Instruction]], str]:
    """The computations of a module's text, and the name of the first to run."""
    blocks = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", program, re.M | re.S)
    line = re.compile(r"^ +(?:ROOT )?%(\S+) = (.+?) ([a-z][\w-]*)\((.*)$", re.M)
    computations = {name: [Instruction(*x) for x in line.findall(body)] for name, body in blocks}
    return computations, re.findall(r"^ENTRY %(\S+)", program, re.M)[0]


def _times(k: int, counts: Counter[str]) -> Counter[str]:
    return Counter({name: k * count for name, count in counts.items()})
