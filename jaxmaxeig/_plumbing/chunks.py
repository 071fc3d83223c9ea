"""Solve a batch in cache-sized chunks whose batch axis comes last.

Inside a chunk there is no `vmap`, so a branch that no member needs is really skipped.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax

from .batching import batch_shapes, with_whole_batch
from .queue import Room, in_turn


def in_chunks(
    enter: Callable[[Any], Any],
    solve: Callable[[Any, Room | None], tuple[Any, Array]],
    leave: Callable[[Any, Any], Any],
    chunk_size: Callable[[Any], int],
    tree: Any,
    ranks: Any,
) -> Any:
    """leave(member, what `solve` finds for enter(member)), for each member.

    `solve` gets one member or, along a last axis, up to `chunk_size(enter(member))` of them. It
    also gets the room that there is to postpone some, and says which it has.
    """
    structure, shapes = jax.tree.structure(tree), batch_shapes(tree, ranks)
    batched, axes = list(map(bool, shapes)), max(map(len, shapes), default=0)
    in_axes = [0 if b else None for b in batched]

    def entered(leaves: list[Array]) -> Any:
        return enter(jax.tree.unflatten(structure, leaves))

    def left(leaves: list[Array], solved: Any) -> Any:
        return leave(jax.tree.unflatten(structure, leaves), solved)

    def one(leaves: list[Array]) -> Any:
        return left(leaves, solve(entered(leaves), None)[0])

    def several(leaves: list[Array], room: Room | None) -> tuple[Any, Array]:
        chunk = jax.tree.map(_laid_out, jax.vmap(entered, (in_axes,), -1)(leaves))
        solved, postponed = solve(chunk, room)
        return jax.vmap(left, (in_axes, -1))(leaves, solved), postponed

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
    several: Callable[[Any, Room | None], tuple[Any, Array]],
    chunk: int,
    batched: Sequence[bool],
    leaves: list[Array],
) -> Any:
    members = [x for x, b in zip(leaves, batched, strict=True) if b]
    count = members[0].shape[0]

    def with_shared(parts: Sequence[Array]) -> list[Array]:
        remaining, pairs = iter(parts), zip(leaves, batched, strict=True)
        return [next(remaining) if b else x for x, b in pairs]

    def queued(devices: int, size: int) -> Any:
        shares = [x.reshape(devices, count // devices, *x.shape[1:]) for x in members]
        out = in_turn(lambda parts, room: several(with_shared(parts), room), shares, size)
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), out)

    if jax.export.is_symbolic_dim(count):
        return queued(1, chunk)
    # Each chunk takes as many members from every device, so a sharded batch stays where it is.
    devices = math.gcd(count, max(map(_automatic_devices, members)))
    if count == 0 or (chunk == 1 and devices == 1):
        return lax.map(lambda parts: one(with_shared(parts)), members)
    return queued(devices, chunk) if count > devices * chunk else several(leaves, None)[0]


def _automatic_devices(x: Array) -> int:
    """How many devices the compiler may spread x over."""
    mesh = jax.typeof(x).sharding.mesh
    return math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
