"""Turn any `vmap` into cache-sized chunks whose batch axis comes last.

Inside a chunk there is no `vmap`, so a branch that no member needs is really skipped.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh, use_abstract_mesh


def in_chunks(f: Callable[[Any], Any], chunk: int) -> Callable[[Any], Any]:
    """f, which under `vmap` gets up to `chunk` members at a time along a last axis."""

    def call(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        return _vmappable(
            lambda xs: f(jax.tree.unflatten(structure, xs)), chunk, [False] * len(leaves)
        )(leaves)

    return call


def _vmappable(
    f: Callable[[Any], Any], chunk: int, batched: Sequence[bool]
) -> Callable[[Any], Any]:
    """f over the leading axis of the `batched` leaves. Further `vmap`s merge into that axis."""

    @custom_vmap
    def mapped(leaves: list[Array]) -> Any:
        if not any(batched):
            return f(leaves)
        return _by_device(functools.partial(_map_chunks, f, chunk, batched), batched, leaves)

    @mapped.def_vmap
    def merged(outer: int, flags: Any, leaves: list[Array]) -> Any:
        added = flags[0]
        if not any(batched):
            out = _vmappable(f, chunk, added)(leaves)
            return out, jax.tree.map(lambda _: True, out)
        inner = next(x.shape[a] for x, a, b in zip(leaves, added, batched, strict=True) if b)

        def spread(x: Array, has_outer: bool, has_inner: bool) -> Array:
            if not (has_outer or has_inner):
                return x
            x = x if has_outer else x[None]
            x = x if has_inner else x[:, None]
            return jnp.broadcast_to(x, (outer, inner, *x.shape[2:]))

        def flat(leaves: list[Array]) -> Any:
            shape = leaves[either.index(True)].shape[:2]
            pairs = zip(leaves, either, strict=True)
            rows = [lax.collapse(x, 0, 2) if b else x for x, b in pairs]
            out = _vmappable(f, chunk, either)(rows)
            return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), out)

        either = [a or b for a, b in zip(added, batched, strict=True)]
        out = _by_device(flat, either, list(map(spread, leaves, added, batched)), axes=2)
        return out, jax.tree.map(lambda _: True, out)

    return mapped


def _by_device(
    f: Callable[[Any], Any], batched: Sequence[bool], leaves: list[Array], axes: int = 1
) -> Any:
    """If the type of the batch says how it is sharded, each device solves its own members."""
    shardings = (jax.typeof(x).sharding for x, b in zip(leaves, batched, strict=True) if b)
    split = next((s for s in shardings if any(s.spec[:axes])), None)
    if split is None:
        return f(leaves)
    members = PartitionSpec(*split.spec[:axes])
    specs = [members if b else PartitionSpec() for b in batched]
    leaves = jax.reshard(leaves, [NamedSharding(split.mesh, spec) for spec in specs])
    return jax.shard_map(f, mesh=split.mesh, in_specs=(specs,), out_specs=members, check_vma=False)(
        leaves
    )


def _map_chunks(
    f: Callable[[Any], Any], chunk: int, batched: Sequence[bool], leaves: list[Array]
) -> Any:
    members = [x for x, b in zip(leaves, batched, strict=True) if b]
    count = len(members[0])

    def with_shared(own: Sequence[Array], spread: Callable[[Array], Array]) -> Any:
        remaining = iter(own)
        return f(
            [next(remaining) if b else spread(x) for x, b in zip(leaves, batched, strict=True)]
        )

    # Each chunk takes as many members from every device, so a sharded batch stays where it is.
    devices = 1 if get_abstract_mesh().manual_axes else math.gcd(count, jax.device_count())
    if count == 0 or (chunk == 1 and devices == 1):
        return lax.map(lambda own: with_shared(own, lambda x: x), members)
    share = count // devices
    chunks = -(-share // chunk)
    size = min(chunk, share)

    def solve(start: Array) -> Any:
        def part(x: Array) -> Array:
            x = lax.dynamic_slice_in_dim(x.reshape(devices, share, *x.shape[1:]), start, size, 1)
            return jnp.moveaxis(x.reshape(devices * size, *x.shape[2:]), 0, -1)

        out = with_shared(
            [part(x) for x in members],
            lambda x: jnp.broadcast_to(x[..., None], (*x.shape, devices * size)),
        )
        return jax.tree.map(
            lambda x: jnp.moveaxis(x, -1, 0).reshape(devices, size, *x.shape[:-1]), out
        )

    def join(x: Array) -> Array:
        # The last chunk ends at the last member, and so overlaps the one before it.
        whole = x[:-1].swapaxes(0, 1).reshape(devices, (chunks - 1) * size, *x.shape[3:])
        return jnp.concatenate([whole, x[-1, :, chunks * size - share :]], 1).reshape(
            count, *x.shape[3:]
        )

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


def _whole_members(x: Array, batch_axes: int) -> Array:
    """A batch may be split over devices, but a member is solved on one."""
    sharding = jax.typeof(x).sharding
    if not any(sharding.spec[batch_axes:]):
        return x
    return jax.reshard(x, NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:batch_axes])))


def over_leading_axes(f: Callable[[Any], Any], tree: Any, ranks: Any) -> Any:
    """Apply f to each member, as `numpy.linalg` does."""
    leaves, structure = jax.tree.flatten(tree)
    shapes, batch = _batch_shapes(tree, ranks), batch_shape(tree, ranks)
    leaves = [_whole_members(x, len(shape)) for x, shape in zip(leaves, shapes, strict=True)]
    leaves = [
        jnp.broadcast_to(x, batch + x.shape[len(shape) :]) if shape else x
        for x, shape in zip(leaves, shapes, strict=True)
    ]

    def member(leaves: list[Array]) -> Any:
        return f(jax.tree.unflatten(structure, leaves))

    mapped: Callable[[Any], Any] = member
    for _ in batch:
        mapped = jax.vmap(mapped, ([0 if shape else None for shape in shapes],))
    # Under the caller's vmap, JAX needs even constants to be on the mesh of a sharded batch.
    meshes = (jax.typeof(x).sharding.mesh for x in leaves)
    with use_abstract_mesh(next((m for m in meshes if m.explicit_axes), get_abstract_mesh())):
        return _by_device(mapped, list(map(bool, shapes)), leaves, len(batch))
