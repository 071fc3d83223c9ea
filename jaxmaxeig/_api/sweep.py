"""`vmap` for families that outgrow memory or one device."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec, get_abstract_mesh, get_mesh

from .._core import Eigenpair
from .._core.checks import as_count
from .._core.host import is_staging
from .._core.labels import aligned
from .._core.progress import progress_bar
from .._core.status import SolveWarning, describe_failures
from .._core.tracing import Traced, trace
from .grid import Grid

# By default a device takes as many members as give their largest array this many entries.
ENTRIES = 2**22


class SweepInterrupted(KeyboardInterrupt):
    """An interrupted `sweep`. `results` holds its first `completed` members, along one axis."""

    def __init__(self, results: Any, completed: int) -> None:
        super().__init__(
            f"the sweep was interrupted; its first {completed} members are in this exception's "
            ".results (at a prompt, sys.last_value.results)"
        )
        self.results, self.completed = results, completed


def sweep(
    fn: Callable[[Any], Any],
    params: Any,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Any:
    """`vmap(fn)(params)`, in chunks and on every device, with NumPy arrays as the result's leaves.

    It sees the present values of the free variables of `fn`, and compiles again only if what `fn`
    computes has changed.

    Failed members are reported in one `SolveWarning`, with their causes if `fn`
    returns the `Eigenpair`. An interrupt raises `SweepInterrupted`, which keeps the finished
    chunks. After `jax.distributed.initialize`, every process makes the same call and gets all
    the results.

    Args:
        fn: Maps one member's parameters to any pytree of arrays.
        params: A pytree whose leaves share a leading axis, or a `Grid`.
        chunk_size: Members in one call, over all devices; by default chosen from their size.
        mesh: The devices to use; by default those of `jax.set_mesh`, or else all.
        progress: Whether to show a bar; by default, in a terminal or notebook after a second.

    >>> sweep(lambda b4: decay_rate(models.five_state(b4)).value, np.array([1.0, 100.0])).round(6)
    array([0.024518, 0.182819])
    """
    if is_staging() or _is_traced(params):
        return jax.vmap(fn)(params)
    try:
        outer = None if get_abstract_mesh().empty else get_mesh()
    except ValueError:
        # Under `grad`, JAX keeps the devices of `set_mesh` to itself.
        return jax.vmap(fn)(params)
    if mesh is not None and outer is not None and mesh != outer:
        with jax.set_mesh(mesh):
            return sweep(fn, params, chunk_size=chunk_size, progress=progress)
    shape, members = _members_of(params)
    count, mesh = math.prod(shape), _flat(mesh) if outer is None else outer
    none, spec = members(np.arange(0)), PartitionSpec(mesh.axis_names)
    sharding, everywhere = NamedSharding(mesh, spec), NamedSharding(mesh, PartitionSpec())

    def types(*leading: int, **placement: Any) -> Any:
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((*leading, *x.shape[1:]), x.dtype, **placement), none
        )

    if chunk_size is None:
        fitting = max(ENTRIES // _largest_array(trace(fn, types())[0].closed.jaxpr), 1)
        chunk_size = mesh.size * min(fitting, 2**16)
    wanted = min(as_count(chunk_size, "chunk_size", 1), count or 1)
    chunk, mapped = mesh.size * math.ceil(wanted / mesh.size), jax.vmap(fn)
    if mesh.size > 1 or mesh.explicit_axes:
        # Within shard_map each device runs its own loop, and so stops for itself.
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    traced, constants = trace(mapped, types(chunk, sharding=sharding))
    if _is_traced(constants):
        return jax.vmap(fn)(params)
    run = _compiled(traced, sharding if sharding.is_fully_addressable else everywhere)
    constants = [_placed(x, everywhere) for x in constants]
    results = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), traced.result)

    def launched() -> Iterator[Any]:
        """Each chunk's results, with the next chunk already under way."""
        running = []
        for start in range(0, count, chunk):
            # The last chunk repeats its last member, so that it has the shape of the others.
            given = members(np.minimum(np.arange(start, start + chunk), count - 1))
            running.append(run(constants, jax.tree.map(lambda x: _placed(x, sharding), given)))
            if len(running) > 1:
                yield running.pop(0)
        yield from running

    done = 0
    try:
        with progress_bar(count, progress, unit_scale=True) as bar:
            for out in launched():
                size = min(chunk, count - done)
                for kept, new in zip(jax.tree.leaves(results), jax.tree.leaves(out), strict=True):
                    kept[done : done + size] = np.asarray(new)[:size]
                done += size
                bar.update(size)
    except KeyboardInterrupt:
        raise SweepInterrupted(jax.tree.map(lambda x: x[:done], results), done) from None
    results = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), results)
    if failures := _failures(results, shape):
        warnings.warn(failures, SolveWarning, stacklevel=2)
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
    return Mesh(np.array(jax.devices()) if given is None else given.devices.ravel(), "members")


@functools.lru_cache(maxsize=8)
def _compiled(traced: Traced, readable: NamedSharding) -> Any:
    return jax.jit(lambda *given: traced(*given), out_shardings=readable)


def _largest_array(jaxpr: Jaxpr) -> int:
    variables = [*jaxpr.invars, *(v for step in jaxpr.eqns for v in step.outvars)]
    given = jax.tree.leaves([list(step.params.values()) for step in jaxpr.eqns])
    opened = (x.jaxpr if isinstance(x, ClosedJaxpr) else x for x in given)
    inner = (_largest_array(x) for x in opened if isinstance(x, Jaxpr))
    return max([1, *(getattr(v.aval, "size", 1) for v in variables), *inner])


def _failures(results: Any, shape: tuple[int, ...]) -> str:
    nodes = jax.tree.leaves(results, is_leaf=lambda x: isinstance(x, Eigenpair))
    if pairs := [x for x in nodes if isinstance(x, Eigenpair)]:
        return "\n".join(filter(None, (describe_failures(np.asarray(x.status)) for x in pairs)))
    spoiled = np.zeros(shape, bool)
    for x in nodes:
        spoiled |= np.isnan(x).any(tuple(range(len(shape), x.ndim)))
    if not spoiled.any():
        return ""
    return (
        f"{spoiled.sum()} of {spoiled.size} members failed: their results hold NaN; "
        "return the whole Eigenpair from fn to learn the causes"
    )
