"""A batch as a queue of members, which is served a chunk at a time.

A chunk costs as much as its hardest member. So it may postpone a few, which go to the end of the
queue, and are solved from the start with others of their kind. Each device has its own queue.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import control
from .tree import pytree


@pytree
class Room:
    """For each device, how many of its members a chunk may postpone."""

    members: Array

    def holds(self, members: Array, share: int = 1) -> Array:
        """Whether these members would take up no more than 1 / `share` of it."""
        counts = members.reshape(len(self.members), -1).sum(1, jnp.int32)
        return (counts <= self.members // share).all()


class _Queue(NamedTuple):
    """`places` lists each device's members, and those from `head` to `tail` wait. `first` is a
    copy of the next chunk's, without which XLA would copy them all."""

    places: Array
    head: Array
    tail: Array
    first: Array
    results: Any


Serve = Callable[[Any, Room], tuple[Any, Array]]


def in_turn(serve: Serve, members: Any, size: int) -> Any:
    """The results for arrays of the shape (devices, members, ...), in the same shape.

    serve(chunk, room) gets `size` members from each device, along one axis. It returns their
    results, and which of them it has postponed.
    """
    devices, count = jax.tree.leaves(members)[0].shape[:2]

    # A place beyond the last member is empty.
    places = jnp.tile(jnp.arange(2 * (count + size), dtype="i4"), (devices, 1))

    @jax.jit
    def served(first: Array, head: Array, tail: Array) -> Any:
        def sliced() -> Any:
            return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, head, size, 1), members)

        def gathered() -> Any:
            return jax.tree.map(lambda x: jax.vmap(_taken)(x, first), members)

        # A slice is several times as quick, and serves until the postponed members come up.
        known = not jax.export.is_symbolic_dim(count)
        chunk = control.cond(head + size <= count, sliced, gathered) if known else gathered()
        # The last chunk has nowhere to send them, and nor has any once the queue is full.
        room = (head + size < tail) & (tail < 2 * count)
        found = serve(
            jax.tree.map(lambda x: lax.collapse(x, 0, 2), chunk),
            Room(jnp.full(devices, size // 2, "i4") * room.astype("i4")),
        )
        return jax.tree.map(lambda x: x.reshape(devices, size, *x.shape[1:]), found)

    def step(old: _Queue) -> _Queue:
        found, postponed = served(old.first, old.head, old.tail)
        results = jax.tree.map(lambda x, y: jax.vmap(_put)(x, old.first, y), old.results, found)

        def listed() -> tuple[Array, Array]:
            again = jnp.sort(jnp.where(postponed, old.first, count))
            return again, (again < count).sum(1, jnp.int32).max()

        nobody = jnp.full_like(old.first, count), jnp.int32(0)
        again, added = control.if_any(postponed.ravel(), lambda _: listed(), nobody)
        places = lax.dynamic_update_slice_in_dim(old.places, again, old.tail, 1)
        head = old.head + size
        first = lax.dynamic_slice_in_dim(places, head, size, 1)
        return _Queue(places, head, old.tail + added, first, results)

    head = jnp.int32(0)
    tail = jnp.asarray(count, "i4")
    first = places[:, :size]
    shapes, _ = jax.eval_shape(served, first, head, tail)
    blank = jax.tree.map(lambda x: jnp.zeros((devices, count, *x.shape[2:]), x.dtype), shapes)
    start = control.varying(_Queue(places, head, tail, first, blank), members)
    # Profiles show this name, and bench/census.py counts by it.
    with jax.named_scope(f"{-(-count // size)}_chunks"):
        return control.while_loop(lambda queue: queue.head < queue.tail, step, start).results


def _taken(x: Array, places: Array) -> Array:
    return x.at[places].get(mode="clip", wrap_negative_indices=False)


def _put(x: Array, places: Array, new: Array) -> Array:
    return x.at[places].set(new, mode="drop", wrap_negative_indices=False)
