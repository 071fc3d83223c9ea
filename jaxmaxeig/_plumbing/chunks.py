"""Solve a batch in cache-sized chunks whose batch axis comes last.

Inside a chunk there is no `vmap`, so a branch that no member needs is really skipped.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .batching import batch_shapes, with_whole_batch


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
    structure, shapes = jax.tree.structure(tree), batch_shapes(tree, ranks)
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

    return with_whole_batch(flat if axes else one, tree, ranks)


def _laid_out(x: Array) -> Array:
    """Without the barrier XLA would keep the caller's layout, with the batch axis first."""
    # Flattening would move a sharded batch between devices.
    if x.ndim <= 2 or _automatic_devices(x) > 1:
        return x
    return lax.optimization_barrier(x.ravel()).reshape(x.shape)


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
