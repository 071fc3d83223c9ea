"""A long batch in two passes: over all its members, and then over those that are left.

A chunk costs as much as its hardest member, so those that are left are gathered into chunks of
their own. They start again, which lets one compiled chunk serve both passes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import control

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
