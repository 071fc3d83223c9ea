"""Solve a batch in cache-sized chunks whose batch axis comes last, in two passes.

Inside a chunk there is no `vmap`, so a branch that no member needs is really skipped.

A chunk costs as much as its hardest member, so those that are left are gathered into chunks of
their own. They start again, which lets one compiled chunk serve both passes.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import control
from .batching import batch_shapes, with_whole_batch
from .tree import pytree, static

# From a chunk, and whether this is the last pass, to its results and the members that it leaves.
Solve = Callable[[Any, Array | bool], tuple[Any, Array | None]]


class _Progress(NamedTuple):
    """The chunk of this `turn` has the members at these `places`. Each device lists those that are
    `left`, at their own places in the first pass, and at the front in the second."""

    turn: Array
    places: Array
    left: Array
    results: Any


def in_two_passes(solve: Solve, members: Any, size: int) -> Any:
    """The results for arrays of the shape (devices, members, ...), in the same shape.

    A chunk has `size` members from each device, along one axis. The place `count` is empty.
    """
    devices, count = jax.tree.leaves(members)[0].shape[:2]
    chunks = -(-count // size)
    first = jnp.tile(jnp.arange(size, dtype="i4"), (devices, 1))

    @jax.jit
    def solved(places: Array, is_last: Array) -> Any:
        chunk = jax.tree.map(lambda x: lax.collapse(jax.vmap(_taken)(x, places), 0, 2), members)
        found = solve(chunk, is_last)
        return jax.tree.map(lambda x: x.reshape(devices, size, *x.shape[1:]), found)

    def step(old: _Progress) -> _Progress:
        found, unfinished = solved(old.places, old.turn >= chunks)
        results = jax.tree.map(lambda x, y: jax.vmap(_put)(x, old.places, y), old.results, found)
        turn = old.turn + 1
        if unfinished is None:
            return _Progress(turn, old.places + size, old.left, results)
        listed = jnp.where(unfinished, old.places, count).astype("i4")
        left = lax.dynamic_update_slice_in_dim(old.left, listed, old.turn % chunks * size, 1)
        left = control.in_place_if(turn == chunks, _gathered(count), left)
        gathered = lax.dynamic_slice_in_dim(left, turn % chunks * size, size, 1)
        return _Progress(turn, jnp.where(turn < chunks, old.places + size, gathered), left, results)

    shapes, _ = jax.eval_shape(solved, first, jnp.array(False))
    blank = jax.tree.map(lambda x: jnp.zeros((devices, count, *x.shape[2:]), x.dtype), shapes)
    nobody = jnp.full((devices, chunks * size), count, "i4")
    start = control.varying(_Progress(jnp.int32(0), first, nobody, blank), members)
    # Profiles show this name, and bench/census.py counts by it.
    with jax.named_scope(f"{chunks}_chunks"):
        return control.while_loop(lambda old: (old.places[:, 0] < count).any(), step, start).results


def _gathered(count: int) -> Callable[[Array], Array]:
    def to_the_front(left: Array) -> Array:
        return control.if_any((left < count).any(), lambda x: jnp.sort(x, stable=False), left)

    return to_the_front


def _taken(x: Array, places: Array) -> Array:
    return x.at[places].get(mode="clip", wrap_negative_indices=False)


def _put(x: Array, places: Array, new: Array) -> Array:
    return x.at[places].set(new, mode="drop", wrap_negative_indices=False)


@pytree
class Shareable:
    """Arrays that get no batch axis in a chunk, if its members share them."""

    tree: Any
    ranks: tuple[int, ...] = static()

    @classmethod
    def of(cls, tree: Any) -> Self:
        return cls(tree, tuple(x.ndim for x in jax.tree.leaves(tree)))

    @property
    def axes(self) -> Any:
        """As `vmap` wants them."""
        leaves, structure = jax.tree.flatten(self.tree)
        pairs = zip(leaves, self.ranks, strict=True)
        return jax.tree.unflatten(structure, [-1 if x.ndim > rank else None for x, rank in pairs])

    def apply(self, f: Callable[[Array, Any], Array], v: Array) -> Array:
        """f(v, tree) for each member, where v has a vector for each."""
        return (jax.vmap(f, (-1, self.axes), -1) if v.ndim > 1 else f)(v, self.tree)


def in_chunks(
    enter: Callable[[Any], Any],
    solve: Solve,
    leave: Callable[[Any, Any], Any],
    chunk_size: Callable[[Any], int],
    tree: Any,
    ranks: Any,
) -> Any:
    """leave(member, what `solve` finds for enter(member)), for each member.

    `solve` gets one member or, along a last axis, up to `chunk_size(enter(member))` of them. Unless
    it is told that this is the last pass, it may leave some for that.
    """
    structure = jax.tree.structure(tree)
    shapes = batch_shapes(tree, ranks)
    batched = list(map(bool, shapes))
    axes = max(map(len, shapes), default=0)
    in_axes = [0 if b else None for b in batched]

    def entered(leaves: list[Array]) -> Any:
        return enter(jax.tree.unflatten(structure, leaves))

    def left(leaves: list[Array], solved: Any) -> Any:
        return leave(jax.tree.unflatten(structure, leaves), solved)

    def one(leaves: list[Array]) -> Any:
        return left(leaves, solve(entered(leaves), True)[0])

    def parted(leaves: list[Array]) -> tuple[Any, Any]:
        shared = {id(x) for x, b in zip(leaves, batched, strict=True) if not b}
        return _parted(entered(leaves), shared)

    def several(leaves: list[Array], is_last: Array | bool) -> tuple[Any, Array | None]:
        own, shared = jax.vmap(parted, (in_axes,), (-1, None))(leaves)
        solved, waiting = solve(_joined(jax.tree.map(_laid_out, own), shared), is_last)
        return jax.vmap(left, (in_axes, -1))(leaves, solved), waiting

    def flat(leaves: list[Array]) -> Any:
        local = leaves[batched.index(True)].shape[:axes]
        pairs = list(zip(leaves, batched, strict=True))
        member = [jax.ShapeDtypeStruct(x.shape[axes * b :], x.dtype) for x, b in pairs]
        rows = [lax.collapse(x, 0, axes) if b else x for x, b in pairs]
        size = chunk_size(jax.eval_shape(parted, member)[0])
        out = _map_chunks(one, several, size, batched, rows)
        return jax.tree.map(lambda x: x.reshape(*local, *x.shape[1:]), out)

    return with_whole_batch(flat if axes else one, tree, ranks)


def _parted(tree: Any, shared: set[int]) -> tuple[Any, Any]:
    """The member's own arrays, and the `Shareable` ones with these ids, with None for the rest."""

    def is_node(x: Any) -> bool:
        return isinstance(x, Shareable)

    def part(wanted: bool, node: Any) -> Any:
        if not is_node(node):
            return None if wanted else node
        return jax.tree.map(lambda x: x if (id(x) in shared) == wanted else None, node)

    own, common = (jax.tree.map(partial(part, k), tree, is_leaf=is_node) for k in (False, True))
    return own, common


def _joined(own: Any, shared: Any) -> Any:
    return jax.tree.map(
        lambda x, y: y if x is None else x, own, shared, is_leaf=lambda x: x is None
    )


def _laid_out(x: Array) -> Array:
    """Without the barrier XLA would keep the caller's layout, with the batch axis first."""
    # Flattening would move a sharded batch between devices.
    if x.ndim <= 2 or _automatic_devices(x) > 1:
        return x
    return lax.optimization_barrier(x.ravel()).reshape(x.shape)


def _map_chunks(
    one: Callable[[Any], Any],
    several: Solve,
    chunk: int,
    batched: Sequence[bool],
    leaves: list[Array],
) -> Any:
    members = [x for x, b in zip(leaves, batched, strict=True) if b]
    count = members[0].shape[0]

    def with_shared(parts: Sequence[Array]) -> list[Array]:
        remaining = iter(parts)
        pairs = zip(leaves, batched, strict=True)
        return [next(remaining) if b else x for x, b in pairs]

    def chunked(devices: int, size: int) -> Any:
        shares = [x.reshape(devices, count // devices, *x.shape[1:]) for x in members]
        out = in_two_passes(lambda parts, last: several(with_shared(parts), last), shares, size)
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), out)

    if jax.export.is_symbolic_dim(count):
        return chunked(1, chunk)
    # Each chunk takes as many members from every device, so a sharded batch stays where it is.
    devices = math.gcd(count, max(map(_automatic_devices, members)))
    if count == 0 or (chunk == 1 and devices == 1):
        return lax.map(lambda parts: one(with_shared(parts)), members)
    if count <= devices * chunk:
        return several(leaves, True)[0]
    return chunked(devices, _evened(chunk, count // devices))


def _evened(chunk: int, count: int) -> int:
    """As many chunks, with the fewest empty places.

    Four members fill a vector register, and XLA pads a longer reduction to a multiple of 32.
    """
    chunks, step = math.ceil(count / chunk), 4 if chunk <= 32 else 32
    return min(chunk, step * math.ceil(count / chunks / step))


def _automatic_devices(x: Array) -> int:
    """How many devices the compiler may spread x over."""
    mesh = jax.typeof(x).sharding.mesh
    return math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
