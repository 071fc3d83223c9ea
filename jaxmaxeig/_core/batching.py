"""Turn any `vmap` into cache-sized chunks whose batch axis comes last.

Inside a chunk there is no `vmap`, so a branch that no member needs is really skipped.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh, reshard, use_abstract_mesh

from .host import is_eager
from .modes import broadcasting


def vmap_as_leading_axis(
    traced: Callable[[Any], Any], eager: Callable[[Any], Any], tree: Any, ranks: Any
) -> Any:
    """traced(tree), or eager(tree) if that can run. To both, a `vmap` is one more leading axis."""
    if is_eager(tree):
        return eager(tree)
    leaves, structure = jax.tree.flatten(tree)
    axes = len(batch_shape(tree, ranks))
    missing = [axes - len(s) for s in _batch_shapes(tree, ranks)]
    rebuilt = functools.partial(jax.tree.unflatten, structure)

    def with_another_axis(flags: list[bool], leaves: list[Array]) -> Any:
        triples = zip(leaves, flags, missing, strict=True)
        leaves = [jnp.expand_dims(x, range(1, 1 + k)) if b and k else x for x, b, k in triples]
        return vmap_as_leading_axis(traced, eager, rebuilt(leaves), ranks)

    # `custom_vmap` traces its function even where the rule replaces it at once. So ask first,
    # with an empty function, whether that happens, and then only hand over what the rule found.
    found: list[Any] = []
    _with_rule(lambda _: None, lambda *given: found.append(with_another_axis(*given)), leaves)
    if not found:
        return _with_rule(lambda xs: traced(rebuilt(xs)), with_another_axis, leaves)
    blank = jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape[1:]), found[0])
    out = _with_rule(lambda _: blank, lambda *_: found.pop(), leaves)
    assert not found
    return out


def _with_rule(f: Callable[[Any], Any], rule: Callable[..., Any], leaves: list[Array]) -> Any:
    """f(leaves) or, under `vmap`, rule(which are batched, leaves)."""

    def batched(size: int, flags: Any, leaves: list[Array]) -> Any:
        out = rule(flags[0], leaves)
        return out, jax.tree.map(lambda _: True, out)

    mapped = custom_vmap(f)
    mapped.def_vmap(batched)
    return mapped(leaves)


def in_chunks(
    enter: Callable[[Any], Any],
    solve: Callable[[Any], Any],
    leave: Callable[[Any, Any], Any],
    chunk_size: Callable[[Any], int],
    tree: Any,
    ranks: Any,
) -> Any:
    """leave(member, solve(enter(member))) for each member.

    `solve` gets one member or, along a last axis, up to `chunk_size(enter(member))` of them.
    """
    structure, shapes = jax.tree.structure(tree), _batch_shapes(tree, ranks)
    batched, axes = list(map(bool, shapes)), max(map(len, shapes), default=0)
    in_axes = [0 if b else None for b in batched]

    def entered(leaves: list[Array]) -> Any:
        return enter(jax.tree.unflatten(structure, leaves))

    def left(leaves: list[Array], solved: Any) -> Any:
        return leave(jax.tree.unflatten(structure, leaves), solved)

    def one(leaves: list[Array]) -> Any:
        return left(leaves, solve(entered(leaves)))

    def several(leaves: list[Array]) -> Any:
        solved = solve(jax.tree.map(_laid_out, jax.vmap(entered, (in_axes,), -1)(leaves)))
        return jax.vmap(left, (in_axes, -1))(leaves, solved)

    def flat(leaves: list[Array]) -> Any:
        local = leaves[batched.index(True)].shape[:axes]
        pairs = list(zip(leaves, batched, strict=True))
        member = [jax.ShapeDtypeStruct(x.shape[axes * b :], x.dtype) for x, b in pairs]
        rows = [lax.collapse(x, 0, axes) if b else x for x, b in pairs]
        out = _map_chunks(one, several, chunk_size(jax.eval_shape(entered, member)), batched, rows)
        return jax.tree.map(lambda x: x.reshape(*local, *x.shape[1:]), out)

    return _broadcast(flat if axes else one, tree, ranks)


def _laid_out(x: Array) -> Array:
    """Without the barrier XLA would keep the caller's layout, with the batch axis first."""
    # Flattening would move a sharded batch between devices.
    if x.ndim <= 2 or _automatic_devices(x) > 1:
        return x
    return lax.optimization_barrier(x.ravel()).reshape(x.shape)


def _by_device(
    f: Callable[[Any], Any], batched: Sequence[bool], leaves: list[Array], axes: int
) -> Any:
    """If the type of the batch says how it is sharded, each device solves its own members."""
    shardings = (jax.typeof(x).sharding for x, b in zip(leaves, batched, strict=True) if b)
    split = next((s for s in shardings if any(s.spec[:axes])), None)
    if split is None:
        return f(leaves)
    members = PartitionSpec(*split.spec[:axes])
    specs = [members if b else PartitionSpec() for b in batched]
    leaves = reshard(leaves, [NamedSharding(split.mesh, spec) for spec in specs])
    local = jax.shard_map(f, mesh=split.mesh, in_specs=(specs,), out_specs=members, check_vma=False)
    return local(leaves)


def _map_chunks(
    one: Callable[[Any], Any],
    several: Callable[[Any], Any],
    chunk: int,
    batched: Sequence[bool],
    leaves: list[Array],
) -> Any:
    members = [x for x, b in zip(leaves, batched, strict=True) if b]
    count = members[0].shape[0]

    def with_shared(parts: Sequence[Array]) -> list[Array]:
        remaining, pairs = iter(parts), zip(leaves, batched, strict=True)
        return [next(remaining) if b else x for x, b in pairs]

    if jax.export.is_symbolic_dim(count):
        # The last chunk repeats the last member.
        places = jnp.arange((count + chunk - 1) // chunk)[:, None] * chunk + jnp.arange(chunk)
        out = lax.map(
            lambda k: several(with_shared([x.at[k].get(mode="clip") for x in members])), places
        )
        return jax.tree.map(lambda x: x[jnp.divmod(jnp.arange(count), chunk)], out)
    # Each chunk takes as many members from every device, so a sharded batch stays where it is.
    devices = math.gcd(count, max(map(_automatic_devices, members)))
    if count == 0 or (chunk == 1 and devices == 1):
        return lax.map(lambda parts: one(with_shared(parts)), members)
    share = count // devices
    chunks, size = -(-share // chunk), min(chunk, share)
    if chunks == 1:
        return several(leaves)

    def part(x: Array, start: Array) -> Array:
        x = lax.dynamic_slice_in_dim(x.reshape(devices, share, *x.shape[1:]), start, size, 1)
        return lax.collapse(x, 0, 2)

    def solve(start: Array) -> Any:
        out = several(with_shared([part(x, start) for x in members]))
        return jax.tree.map(lambda x: x.reshape(devices, size, *x.shape[1:]), out)

    def join(x: Array) -> Array:
        # The last chunk ends at the last member, and so overlaps the one before it.
        whole = lax.collapse(x[:-1].swapaxes(0, 1), 1, 3)
        return lax.collapse(jnp.concatenate([whole, x[-1, :, chunks * size - share :]], 1), 0, 2)

    return jax.tree.map(join, lax.map(solve, size * jnp.arange(chunks)))


def _automatic_devices(x: Array) -> int:
    """How many devices the compiler may spread x over."""
    mesh = jax.typeof(x).sharding.mesh
    return math.prod(mesh.shape[axis] for axis in mesh.auto_axes)


def _batch_shapes(tree: Any, ranks: Any) -> list[tuple[int, ...]]:
    shapes = (x.shape if hasattr(x, "shape") else () for x in jax.tree.leaves(tree))
    pairs = zip(shapes, jax.tree.leaves(ranks), strict=True)
    return [shape[: len(shape) - rank] for shape, rank in pairs]


def batch_shape(tree: Any, ranks: Any) -> tuple[int, ...]:
    """The leading axes of a tree, where `ranks` has each leaf's ndim in one member."""
    shapes = _batch_shapes(tree, ranks)
    try:
        return jnp.broadcast_shapes(*shapes) if any(shapes) else ()
    except ValueError:
        raise ValueError(f"the batch shapes {sorted(set(shapes))} do not broadcast") from None


def over_leading_axes(f: Callable[[Any], Any], tree: Any, ranks: Any) -> Any:
    """Apply f to each member, as `numpy.linalg` does."""
    structure, shapes = jax.tree.structure(tree), _batch_shapes(tree, ranks)

    def member(leaves: list[Array]) -> Any:
        return f(jax.tree.unflatten(structure, leaves))

    mapped: Callable[[Any], Any] = member
    for _ in batch_shape(tree, ranks):
        mapped = jax.vmap(mapped, ([0 if shape else None for shape in shapes],))
    return _broadcast(mapped, tree, ranks)


def _broadcast(f: Callable[[list[Array]], Any], tree: Any, ranks: Any) -> Any:
    """f(leaves), where a leaf has either no batch axes or all of them."""
    shapes, batch = _batch_shapes(tree, ranks), batch_shape(tree, ranks)

    def spread(x: Array, axes: int) -> Array:
        # A batch may be split over devices, but a member is solved on one.
        if any((split := jax.typeof(x).sharding).spec[axes:]):
            x = reshard(x, NamedSharding(split.mesh, PartitionSpec(*split.spec[:axes])))
        return jnp.broadcast_to(x, batch + x.shape[axes:]) if axes else x

    leaves = list(map(spread, jax.tree.leaves(tree), map(len, shapes)))
    # Under the caller's vmap, JAX needs even constants to be on the mesh of a sharded batch.
    meshes = (jax.typeof(x).sharding.mesh for x in leaves)
    mesh = next((m for m in meshes if m.explicit_axes), get_abstract_mesh())
    with use_abstract_mesh(mesh), broadcasting():
        return _by_device(f, list(map(bool, shapes)), leaves, len(batch))
