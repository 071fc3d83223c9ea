"""`vmap` for families that outgrow memory or one device."""

import functools
import math
from collections.abc import Callable
from contextlib import closing
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, get_abstract_mesh, get_mesh

from .._core import Result
from .._core.status import SolveWarning, describe_failures, warn
from .._input.checks import as_count
from .._input.labels import aligned
from .._jax.cores import in_threads
from .._jax.host import is_staging
from .._jax.progress import compiling, progress_bar
from .._programs.sweep import ChunkProgram, Members, flat_mesh
from .grid import Grid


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
        fn: A function from one member's parameters to any pytree of arrays, written in JAX.
        params: A pytree whose leaves have the shape (m, ...), or a `Grid`.
        chunk_size: An integer: the members in one call, over all devices. By default it is chosen
            from their size.
        mesh: A `jax.sharding.Mesh` of the devices to use; by default those of `jax.set_mesh` or
            `jax.default_device`, or else all.
        progress: A bool: whether to show a bar. By default it appears in a terminal or notebook,
            after a second. It also shows a wait of over two seconds for a compilation.
        cores: An integer: the most chunks that a CPU runs at once, with the same results however
            many. By default it is `JAXMAXEIG_CORES`, or else the cores that the process may use.

    Returns:
        What `fn` returns, with an axis of length m, or the grid's shape, in front of every leaf.

    See Also:
        `Grid`, for every combination of some parameters; `plot.sweep`.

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
    count = math.prod(shape)
    mesh = flat_mesh(mesh) if outer is None else outer
    chunk_size = None if chunk_size is None else as_count(chunk_size, "chunk_size", 1)
    program = ChunkProgram.of(fn, members, count, mesh, chunk_size)
    if _is_traced(program.constants):
        return jax.vmap(fn)(params)
    results = _collected(program, members, count, progress, cores)
    results = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), results)
    if failures := _failures(results, shape):
        warn(failures, SolveWarning)
    return results


def _collected(
    program: ChunkProgram, members: Members, count: int, progress: bool | None, cores: int | None
) -> Any:
    """The results of all members, along one axis."""
    bar = progress_bar(count, progress, unit_scale=True)
    run = program.compiled(functools.partial(compiling, bar))
    chunk = program.size
    results = jax.tree.map(
        lambda x: np.empty((count, *x.shape[1:]), x.dtype), program.traced.result[0]
    )

    def launch(start: int) -> Any:
        # The last chunk repeats its last member, so that it has the shape of the others.
        return run(members(np.minimum(np.arange(start, start + chunk), count - 1)))

    threads = program.threads(cores) if count > chunk else 1
    chunks = in_threads(launch, range(0, count, chunk), threads)
    done = 0
    try:
        with bar, closing(chunks):
            for out in chunks:
                size = min(chunk, count - done)
                for kept, new in zip(jax.tree.leaves(results), jax.tree.leaves(out), strict=True):
                    kept[done : done + size] = np.asarray(new)[:size]
                done += size
                bar.update(size)
    except KeyboardInterrupt:
        raise SweepInterrupted(jax.tree.map(lambda x: x[:done], results), done) from None
    return results


def _members_of(params: Any) -> tuple[tuple[int, ...], Members]:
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
