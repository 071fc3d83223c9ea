"""Moving entries around, alike in float and `Wide` arrays and in pytrees of them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .wide import Number, Wide

_FORWARD: Any = dict(wrap_negative_indices=False)


def index(n: int, model: Number, axis: int = 0) -> Array:
    """0, ..., n - 1 along `axis`, shaped to broadcast against `model`."""
    return jnp.arange(n).reshape([n if i == axis else 1 for i in range(len(model.shape))])


def scattered(n: int, columns: int, model: Array) -> Array:
    """Fixed numbers in [0, 1] that look random, to broadcast against `model[:, None]`."""
    k = (index(n, model[:, None]) * columns + index(columns, model[:, None], 1) + 1).astype("u4")
    for multiplier in 0x7FEB352D, 0x846CA68B, 1:
        k = (k ^ (k >> 16)) * jnp.uint32(multiplier)
    return k.astype(model.dtype) * 2.0**-32


def identity(n: int, model: Number) -> Number:
    """The n x n identity, with the arithmetic and the batch of the matrix `model`."""
    eye = index(n, model) == index(n, model, 1)
    eye = jnp.broadcast_to(eye, (n, n, *model.shape[2:])).astype(model.dtype)
    return Wide.of(eye) if isinstance(model, Wide) else eye


def diagonal_matrix(d: Array) -> Array:
    return jnp.where(index(len(d), d[None]) == index(len(d), d[None], 1), d[:, None], 0)


def full_like(x: Number, value: float) -> Number:
    scalar = x._like(value) if isinstance(x, Wide) else jnp.asarray(value, x.dtype)
    return jax.tree.map(jnp.full_like, x, scalar)


def where(condition: Array, x: Any, y: Any = None) -> Any:
    """`jnp.where` over pytrees; y defaults to zero."""
    if y is None:
        return jax.tree.map(lambda a: jnp.where(condition, a, jnp.zeros((), a.dtype)), x)
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), x, y)


def largest_of(x: Array, keep: Array) -> Array:
    lowest = -jnp.inf if jnp.issubdtype(x.dtype, jnp.floating) else -jnp.iinfo(x.dtype).max
    return jnp.where(keep, x, lowest).max(0)


def take(tree: Any, place: Any) -> Any:
    return jax.tree.map(lambda a: a[place], tree)


def gathered(tree: Any, places: Array) -> Any:
    """`take`, with no check of the places."""
    return jax.tree.map(lambda a: a.at[places].get(mode="promise_in_bounds", **_FORWARD), tree)


# These three skip the places that lie beyond the end.


def fetch(tree: Any, places: Array) -> Any:
    return jax.tree.map(lambda a: a.at[places].get(mode="fill", fill_value=0, **_FORWARD), tree)


def set_at(x: Number, places: Array, new: Number) -> Number:
    def written(a: Array, b: Array) -> Array:
        return a.at[places].set(b, mode="drop", unique_indices=True, **_FORWARD)

    return jax.tree.map(written, x, new)


def add_at(x: Number, places: Array, more: Number) -> Number:
    if not isinstance(x, Wide):
        return x.at[places].add(more, mode="drop", **_FORWARD)
    # Only the places are touched, so their mantissas are left a little above 2.
    old = fetch(x, places)
    e = x.e.at[places].max(jnp.maximum(old.e, more.e), mode="drop", **_FORWARD)
    top = fetch(e, places)
    m = x.m.at[places].set(old.aligned(top), mode="drop", **_FORWARD)
    return Wide(add_at(m, places, more.aligned(top)), e)


def cut(tree: Any, start: Array, size: int, axis: int = 0) -> Any:
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size, axis), tree)


def paste(tree: Any, block: Any, start: Array | int) -> Any:
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), tree, block)


def windows(tree: Any, before: int, after: int) -> Any:
    """[i, k] is the entry i - before + k or, beyond an end, the entry at that end."""

    def slid(a: Array) -> Array:
        longer = jnp.pad(a, [(before, after)] + [(0, 0)] * (a.ndim - 1), "edge")
        starts = jnp.arange(len(a), dtype="u4")
        return jax.vmap(lambda i: cut(longer, i, before + 1 + after))(starts)

    return jax.tree.map(slid, tree)


def transpose(x: Number) -> Number:
    return jax.tree.map(lambda a: a.swapaxes(0, 1), x)


def roll(tree: Any, by: Any, axis: int = 0) -> Any:
    return jax.tree.map(lambda a: jnp.roll(a, by, axis), tree)


def pad(tree: Any, before: int, after: int, axis: int = 0) -> Any:
    def padded(a: Array) -> Array:
        return jnp.pad(a, [(before, after) if i == axis else (0, 0) for i in range(a.ndim)])

    return jax.tree.map(padded, tree)


def concatenate(xs: Sequence[Number], axis: int = 0) -> Number:
    return jax.tree.map(lambda *a: jnp.concatenate(a, axis), *xs)


def stack(xs: Sequence[Number], axis: int = 0) -> Number:
    # Under vmap, jnp.stack refuses an explicitly sharded array beside a constant.
    return concatenate(jax.tree.map(lambda a: jnp.expand_dims(a, axis), xs), axis)
