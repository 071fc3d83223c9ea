"""`vmap` for families that outgrow memory or one device."""

import functools
import math
from collections.abc import Callable
from contextlib import closing
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, get_abstract_mesh, get_mesh

from .._core import Result
from .._core.status import SolveWarning, describe_failures
from .._core.warn import warn
from .._input.checks import as_count
from .._input.labels import aligned
from .._plumbing.cores import in_threads, threads_for
from .._plumbing.host import is_staging
from .._plumbing.progress import progress_bar
from .._plumbing.tracing import Traced, trace
from .grid import Grid

# By default a device takes up to so many members, whose largest array has up to so many entries.
MEMBERS, ENTRIES = 2**20, 2**25
# A CPU takes fewer, so that there are chunks for all its cores.
CPU_MEMBERS, CPU_ENTRIES = 2**14, 2**19


class SweepInterrupted(KeyboardInterrupt):
    """An interrupted `sweep`. `results` holds its first `completed` members, along one axis."""

    def __init__(self, results: Any, completed: int) -> None:
        super().__init__(
            f"the sweep was interrupted; its first {completed} members are in this exception's "
            ".results (at a prompt, sys.last_value.results)"
        )
        self.results, self.completed = results, completed

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.results, self.completed)


def sweep(
    fn: Callable[[Any], Any],
    params: Any,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    cores: int | None = None,
) -> Any:
    """`vmap(fn)(params)`, in chunks on every core or device, with NumPy arrays as its leaves.

    Use it for a family that is too large for `vmap`, or to use all cores. It sees the present
    values of the variables that `fn` closes over, and compiles again only if what `fn` computes
    has changed.

    Failed members are reported in one `SolveWarning`, with their causes if `fn` returns the
    `Eigenpair` or `Spectrum`. An interrupt raises `SweepInterrupted`, which keeps the finished
    chunks. After `jax.distributed.initialize`, every process makes the same call and gets all the
    results.

    Args:
        fn: Maps one member's parameters to any pytree of arrays.
        params: A pytree whose leaves share a leading axis, or a `Grid`.
        chunk_size: Members in one call, over all devices; by default chosen from their size.
        mesh: The devices to use; by default those of `jax.set_mesh` or `jax.default_device`, or
            else all.
        progress: Whether to show a bar; by default, in a terminal or notebook after a second.
        cores: The most chunks that a CPU runs at once, with the same results however many. By
            default it is `JAXMAXEIG_CORES`, or else the cores that the process may use.

    Examples:
        >>> b4 = np.array([1.0, 100.0])
        >>> sweep(lambda b4: decay_rate(models.five_state(b4)).value, b4).round(6)
        array([0.024518, 0.182819])
    """
    cores = None if cores is None else as_count(cores, "cores", 1)
    if is_staging() or _is_traced(params):
        return jax.vmap(fn)(params)
    try:
        outer = None if get_abstract_mesh().empty else get_mesh()
    except ValueError:
        # Under `grad`, JAX keeps the devices of `set_mesh` to itself.
        return jax.vmap(fn)(params)
    if mesh is not None and outer is not None and mesh != outer:
        with jax.set_mesh(mesh):
            return sweep(fn, params, chunk_size=chunk_size, progress=progress, cores=cores)
    shape, members = _members_of(params)
    count, mesh = math.prod(shape), _flat(mesh) if outer is None else outer
    none, spec = members(np.arange(0)), PartitionSpec(mesh.axis_names)
    sharding, everywhere = NamedSharding(mesh, spec), NamedSharding(mesh, PartitionSpec())

    def traced_for(wanted: int) -> tuple[int, Traced, list[Any]]:
        chunk, mapped = mesh.size * math.ceil(min(wanted, count or 1) / mesh.size), jax.vmap(fn)
        if mesh.size > 1 or mesh.explicit_axes:
            # Within shard_map each device runs its own loop, and so stops for itself.
            mapped = jax.shard_map(
                mapped, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
        types = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((chunk, *x.shape[1:]), x.dtype, sharding=sharding), none
        )
        return chunk, *trace(mapped, types)

    cpu = mesh.devices.flat[0].platform == "cpu"
    most, room = (CPU_MEMBERS, CPU_ENTRIES) if cpu else (MEMBERS, ENTRIES)
    wanted = most * mesh.size if chunk_size is None else as_count(chunk_size, "chunk_size", 1)
    chunk, traced, constants = traced_for(wanted)
    if chunk_size is None and traced.largest > room and chunk > mesh.size:
        fitting = chunk // mesh.size * room // traced.largest or 1
        chunk, traced, constants = traced_for(mesh.size << fitting.bit_length() - 1)
    if _is_traced(constants):
        return jax.vmap(fn)(params)
    run = _compiled(traced, sharding if sharding.is_fully_addressable else everywhere)
    constants = [_placed(x, everywhere) for x in constants]
    results = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), traced.result)

    def launch(start: int) -> Any:
        # The last chunk repeats its last member, so that it has the shape of the others.
        given = members(np.minimum(np.arange(start, start + chunk), count - 1))
        return run(constants, jax.tree.map(lambda x: _placed(x, sharding), given))

    # Side effects, such as printing, keep their order.
    together = cpu and mesh.size == 1 and count > chunk and not traced.closed.effects
    threads = threads_for(traced.largest, cores) if together else 1
    done, chunks = 0, in_threads(launch, range(0, count, chunk), threads)
    try:
        with progress_bar(count, progress, unit_scale=True) as bar, closing(chunks):
            for out in chunks:
                size = min(chunk, count - done)
                for kept, new in zip(jax.tree.leaves(results), jax.tree.leaves(out), strict=True):
                    kept[done : done + size] = np.asarray(new)[:size]
                done += size
                bar.update(size)
    except KeyboardInterrupt:
        raise SweepInterrupted(jax.tree.map(lambda x: x[:done], results), done) from None
    results = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), results)
    if failures := _failures(results, shape):
        warn(failures, SolveWarning)
    return results


def _members_of(params: Any) -> tuple[tuple[int, ...], Callable[[np.ndarray], Any]]:
    """The shape of the family, and a function from indices to those members' parameters."""
    if isinstance(params, Grid):
        return params.shape, params._members
    params = jax.tree.map(_as_members, params)
    lengths = {x.shape[:1] for x in jax.tree.leaves(params)}
    if len(lengths) != 1 or () in lengths:
        shapes = sorted({x.shape for x in jax.tree.leaves(params)})
        raise ValueError(
            f"params must be arrays that share a leading axis, got shapes {shapes}; "
            "a list of numbers needs np.asarray"
        )
    return lengths.pop(), lambda indices: jax.tree.map(lambda x: x[indices], params)


def _is_traced(tree: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def _as_members(x: Any) -> Any:
    if _is_key(x):
        return x
    # Inside fn, a stack of matrices has lost its labels.
    square = np.ndim(x) > 2 and x.shape[-1] == x.shape[-2]
    return np.asarray(aligned(x, "params", 2)[0] if square else x)


def _is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _placed(x: Any, sharding: NamedSharding) -> jax.Array:
    if sharding.is_fully_addressable:
        return jax.device_put(x, sharding)
    return jax.make_array_from_callback(x.shape, sharding, lambda part: x[part])


def _flat(given: Mesh | None) -> Mesh:
    if given is not None:
        return Mesh(given.devices.ravel(), "members")
    # The default is a device, the name of a platform, or None.
    chosen = jax.config.jax_default_device
    devices = [chosen] if isinstance(chosen, jax.Device) else jax.devices(chosen)
    return Mesh(np.array(devices), "members")


@functools.lru_cache(maxsize=8)
def _compiled(traced: Traced, readable: NamedSharding) -> Any:
    return jax.jit(lambda *given: traced(*given), out_shardings=readable)


def _failures(results: Any, shape: tuple[int, ...]) -> str:
    nodes = jax.tree.leaves(results, is_leaf=lambda x: isinstance(x, Result))
    if pairs := [x for x in nodes if isinstance(x, Result)]:
        return "\n".join(filter(None, (describe_failures(np.asarray(x.status)) for x in pairs)))
    spoiled = np.zeros(shape, bool)
    for x in nodes:
        if (lost := np.isnan(x)).any():
            spoiled |= lost.any(tuple(range(len(shape), x.ndim)))
    if not spoiled.any():
        return ""
    return (
        f"{spoiled.sum()} of {spoiled.size} members failed: their results hold NaN; "
        "return the whole Eigenpair from fn to learn the causes"
    )
