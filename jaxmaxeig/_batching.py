"""Turn any `vmap` into cache-sized chunks whose batch axis comes last.

Inside a chunk there is no `vmap`, so a branch that no member needs is really skipped.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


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
        return _map_chunks(f, chunk, batched, leaves) if any(batched) else f(leaves)

    @mapped.def_vmap
    def merged(outer: int, flags: Any, leaves: list[Array]) -> Any:
        added = flags[0]
        if not any(batched):
            out = _vmappable(f, chunk, added)(leaves)
            return out, jax.tree.map(lambda _: True, out)
        inner = next(x.shape[a] for x, a, b in zip(leaves, added, batched, strict=True) if b)

        def merge(x: Array, has_outer: bool, has_inner: bool) -> Array:
            if not (has_outer or has_inner):
                return x
            x = x if has_outer else x[None]
            x = x if has_inner else x[:, None]
            return jnp.broadcast_to(x, (outer, inner, *x.shape[2:])).reshape(
                outer * inner, *x.shape[2:]
            )

        either = [a or b for a, b in zip(added, batched, strict=True)]
        out = _vmappable(f, chunk, either)(list(map(merge, leaves, added, batched)))
        out = jax.tree.map(lambda x: x.reshape(outer, inner, *x.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    return mapped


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
    devices = (
        1 if jax.sharding.get_abstract_mesh().manual_axes else math.gcd(count, jax.device_count())
    )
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


def over_leading_axes(f: Callable[[Any], Any], tree: Any, ranks: Any) -> Any:
    """Apply f to each member, as `numpy.linalg` does."""
    leaves, structure = jax.tree.flatten(tree)
    shapes, batch = _batch_shapes(tree, ranks), batch_shape(tree, ranks)
    leaves = [
        jnp.broadcast_to(x, batch + x.shape[len(shape) :]) if shape else x
        for x, shape in zip(leaves, shapes, strict=True)
    ]

    def member(leaves: list[Array]) -> Any:
        return f(jax.tree.unflatten(structure, leaves))

    mapped: Callable[[Any], Any] = member
    for _ in batch:
        mapped = jax.vmap(mapped, ([0 if shape else None for shape in shapes],))
    return mapped(leaves)
