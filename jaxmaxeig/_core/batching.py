"""Turn any `vmap` into cache-sized chunks whose batch axis comes last.

Inside a chunk there is no `vmap`, so a branch that no member needs is really skipped.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh, reshard, use_abstract_mesh


def in_chunks(f: Callable[[Any], Any], chunk: int, tree: Any) -> Any:
    """f(tree), where f under `vmap` gets up to `chunk` members at a time along a last axis."""
    leaves, layout = jax.tree.flatten(tree)
    unbatched = [False] * len(leaves)
    return _vmappable(lambda xs: f(jax.tree.unflatten(layout, xs)), chunk, unbatched, ())(leaves)


def _vmappable(
    f: Callable[[Any], Any], chunk: int, batched: Sequence[bool], shape: tuple[int, ...]
) -> Callable[[Any], Any]:
    """f over the leading axes of the `batched` leaves. Each `vmap` adds an axis to that `shape`."""

    def flat(leaves: list[Array]) -> Any:
        local = leaves[batched.index(True)].shape[: len(shape)]
        pairs = zip(leaves, batched, strict=True)
        rows = [lax.collapse(x, 0, len(shape)) if b else x for x, b in pairs]
        out = _map_chunks(f, chunk, batched, rows)
        return jax.tree.map(lambda x: x.reshape(*local, *x.shape[1:]), out)

    @custom_vmap
    def mapped(leaves: list[Array]) -> Any:
        return _by_device(flat, batched, leaves, len(shape)) if shape else f(leaves)

    @mapped.def_vmap
    def with_another_axis(size: int, flags: Any, leaves: list[Array]) -> Any:
        def spread(x: Array, has_outer: bool, has_inner: bool) -> Array:
            if not (has_outer or has_inner):
                return x
            x = x if has_outer else x[None]
            x = x if has_inner else jnp.expand_dims(x, range(1, 1 + len(shape)))
            return jnp.broadcast_to(x, (size, *shape, *x.shape[1 + len(shape) :]))

        either = [a or b for a, b in zip(flags[0], batched, strict=True)]
        leaves = list(map(spread, leaves, flags[0], batched))
        out = _vmappable(f, chunk, either, (size, *shape))(leaves)
        return out, jax.tree.map(lambda _: True, out)

    return mapped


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
    f: Callable[[Any], Any], chunk: int, batched: Sequence[bool], leaves: list[Array]
) -> Any:
    members = [x for x, b in zip(leaves, batched, strict=True) if b]
    count = len(members[0])

    def with_shared(parts: Sequence[Array], spread: Callable[[Array], Array]) -> Any:
        remaining, pairs = iter(parts), zip(leaves, batched, strict=True)
        return f([next(remaining) if b else spread(x) for x, b in pairs])

    # Each chunk takes as many members from every device, so a sharded batch stays where it is.
    devices = 1 if get_abstract_mesh().manual_axes else math.gcd(count, jax.device_count())
    if count == 0 or (chunk == 1 and devices == 1):
        return lax.map(lambda parts: with_shared(parts, lambda x: x), members)
    share = count // devices
    chunks = -(-share // chunk)
    size, width = min(chunk, share), devices * min(chunk, share)

    def part(x: Array, start: Array) -> Array:
        x = lax.dynamic_slice_in_dim(x.reshape(devices, share, *x.shape[1:]), start, size, 1)
        return jnp.moveaxis(lax.collapse(x, 0, 2), 0, -1)

    def solve(start: Array) -> Any:
        parts = [part(x, start) for x in members]
        out = with_shared(parts, lambda x: jnp.broadcast_to(x[..., None], (*x.shape, width)))
        out = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), out)
        return jax.tree.map(lambda x: x.reshape(devices, size, *x.shape[1:]), out)

    def join(x: Array) -> Array:
        # The last chunk ends at the last member, and so overlaps the one before it.
        whole = lax.collapse(x[:-1].swapaxes(0, 1), 1, 3)
        return lax.collapse(jnp.concatenate([whole, x[-1, :, chunks * size - share :]], 1), 0, 2)

    return jax.tree.map(join, lax.map(solve, size * jnp.arange(chunks)))


def _batch_shapes(tree: Any, ranks: Any) -> list[tuple[int, ...]]:
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(ranks), strict=True)
    return [jnp.shape(x)[: jnp.ndim(x) - rank] for x, rank in pairs]


def batch_shape(tree: Any, ranks: Any) -> tuple[int, ...]:
    """The leading axes of a tree, where `ranks` has each leaf's ndim in one member."""
    shapes = _batch_shapes(tree, ranks)
    try:
        return jnp.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"the batch shapes {sorted(set(shapes))} do not broadcast") from None


def over_leading_axes(f: Callable[[Any], Any], tree: Any, ranks: Any) -> Any:
    """Apply f to each member, as `numpy.linalg` does."""
    leaves, structure = jax.tree.flatten(tree)
    shapes, batch = _batch_shapes(tree, ranks), batch_shape(tree, ranks)

    def spread(x: Array, axes: int) -> Array:
        # A batch may be split over devices, but a member is solved on one.
        if any((split := jax.typeof(x).sharding).spec[axes:]):
            x = reshard(x, NamedSharding(split.mesh, PartitionSpec(*split.spec[:axes])))
        return jnp.broadcast_to(x, batch + x.shape[axes:]) if axes else x

    leaves = list(map(spread, leaves, map(len, shapes)))

    def member(leaves: list[Array]) -> Any:
        return f(jax.tree.unflatten(structure, leaves))

    mapped: Callable[[Any], Any] = member
    for _ in batch:
        mapped = jax.vmap(mapped, ([0 if shape else None for shape in shapes],))
    # Under the caller's vmap, JAX needs even constants to be on the mesh of a sharded batch.
    meshes = (jax.typeof(x).sharding.mesh for x in leaves)
    with use_abstract_mesh(next((m for m in meshes if m.explicit_axes), get_abstract_mesh())):
        # Derivatives and conversions, which no chunk holds, stay on their devices too.
        return _by_device(mapped, list(map(bool, shapes)), leaves, len(batch))
