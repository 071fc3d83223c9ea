"""The program for one chunk of a sweep: how many members it takes, and on which devices."""

import functools
import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._jax.cores import threads_for
from .._jax.tracing import Traced, trace
from .deferral import with_unfinished

# By default a device takes up to so many members, whose largest array has up to so many entries.
MEMBERS, ENTRIES = 2**20, 2**25
# A CPU takes fewer, so that there are chunks for all its cores.
CPU_MEMBERS, CPU_ENTRIES = 2**14, 2**19


# From indices to those members' parameters.
Members = Callable[[np.ndarray], Any]
# A context for the time that a program takes to compile.
Waiting = Callable[[], AbstractContextManager[Any]]


class ChunkProgram(NamedTuple):
    """`vmap(fn)` for `size` members, and the `constants` that it closes over.

    It also says which members are unfinished. If it has deferred the second pass, `whole` traces
    the program that those need.
    """

    size: int
    traced: Traced
    constants: list[Any]
    mesh: Mesh
    whole: Callable[[], "ChunkProgram"] | None

    @classmethod
    def of(
        cls, fn: Callable[[Any], Any], members: Members, count: int, mesh: Mesh, size: int | None
    ) -> "ChunkProgram":
        none = members(np.arange(0))
        sharding = _by_member(mesh)

        def for_about(wanted: int, defer: bool = True) -> "ChunkProgram":
            size = mesh.size * math.ceil(min(wanted, count or 1) / mesh.size)
            mapped = jax.vmap(functools.partial(with_unfinished, fn, defer))
            if mesh.size > 1 or mesh.explicit_axes:
                # Within shard_map each device runs its own loop, and so stops for itself.
                spec = sharding.spec
                mapped = jax.shard_map(
                    mapped, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
                )

            def type_of(x: Any) -> jax.ShapeDtypeStruct:
                return jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype, sharding=sharding)

            traced, constants = trace(mapped, jax.tree.map(type_of, none))
            _, unfinished = traced.result
            if unfinished is None:
                return cls(size, traced, constants, mesh, None)
            whole = functools.partial(for_about, wanted, False)
            # Side effects must not happen twice.
            return whole() if traced.closed.effects else cls(size, traced, constants, mesh, whole)

        if size is not None:
            return for_about(size)
        most, room = (CPU_MEMBERS, CPU_ENTRIES) if _is_cpu(mesh) else (MEMBERS, ENTRIES)
        program = for_about(most * mesh.size)
        if program.traced.largest <= room or program.size <= mesh.size:
            return program
        fitting = max(program.size // mesh.size * room // program.traced.largest, 1)
        return for_about(mesh.size * 2 ** (fitting.bit_length() - 1))

    def compiled(self, waiting: Waiting) -> Callable[[Any], Any]:
        """From a chunk's parameters to results that this process can read."""
        first = _Lazy(lambda: self, waiting)
        whole = self.whole and _Lazy(self.whole, waiting)

        def finished(given: Any) -> Any:
            results, unfinished = first(given)
            if whole and np.asarray(unfinished).any():
                results, _ = whole(given)
            return results

        return finished

    def jitted(self) -> Callable[[Any], Any]:
        sharding = _by_member(self.mesh)
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        run = _compiled(self.traced, sharding if sharding.is_fully_addressable else everywhere)
        constants = [_placed(x, everywhere) for x in self.constants]
        return lambda given: run(constants, jax.tree.map(lambda x: _placed(x, sharding), given))

    def threads(self, cores: int | None) -> int:
        """How many chunks may run at once. Side effects, such as printing, keep their order."""
        together = _is_cpu(self.mesh) and self.mesh.size == 1 and not self.traced.closed.effects
        return threads_for(self.traced.largest, cores) if together else 1


class _Lazy:
    """A program that is traced and compiled, by one thread, when it is first called."""

    def __init__(self, program: Callable[[], ChunkProgram], waiting: Waiting) -> None:
        self.program, self.waiting = program, waiting
        self.lock = threading.Lock()
        self.run: Callable[[Any], Any] | None = None

    def __call__(self, given: Any) -> Any:
        with self.lock:
            if self.run is None:
                with self.waiting():
                    self.run = self.program().jitted()
                    return self.run(given)
        return self.run(given)


def _by_member(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def _is_cpu(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu"


def flat_mesh(given: Mesh | None) -> Mesh:
    if given is not None:
        return Mesh(given.devices.ravel(), "members")
    # The default is a device, the name of a platform, or None.
    chosen = jax.config.jax_default_device
    devices = [chosen] if isinstance(chosen, jax.Device) else jax.devices(chosen)
    return Mesh(np.array(devices), "members")


def _placed(x: Any, sharding: NamedSharding) -> jax.Array:
    if sharding.is_fully_addressable:
        return jax.device_put(x, sharding)
    return jax.make_array_from_callback(x.shape, sharding, lambda part: x[part])


@functools.lru_cache(maxsize=8)
def _compiled(traced: Traced, readable: NamedSharding) -> Any:
    return jax.jit(lambda *given: traced(*given), out_shardings=readable)
