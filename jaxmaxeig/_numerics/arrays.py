"""Moving entries around, alike in float and `Wide` arrays and in pytrees of them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .._jax import xp
from .._jax.namespace import is_numpy
from .bits import bitcast, is_nonzero
from .wide import Number, Wide

_FORWARD: Any = dict(wrap_negative_indices=False)


def index(n: int, model: Number, axis: int = 0) -> Array:
    """0, ..., n - 1 along `axis`, shaped to broadcast against `model`."""
    return xp.arange(n).reshape([n if i == axis else 1 for i in range(len(model.shape))])


def scattered(n: int, columns: int, model: Array) -> Array:
    """Fixed numbers in [0, 1] that look random, to broadcast against `model[:, None]`."""
    k = (index(n, model[:, None]) * columns + index(columns, model[:, None], 1) + 1).astype("u4")
    return _hashed(k).astype(model.dtype) * 2.0**-32


def fingerprint(x: Array) -> Array:
    """A number in [1, 2] for each real one, which differs if that differs in any digit."""
    bits = bitcast(xp.where(is_nonzero(x), x, 0), f"int{8 * x.dtype.itemsize}")
    high = _hashed((bits >> 16 >> 16).astype("u4"))
    return 1 + _hashed(high ^ bits.astype("u4")).astype(x.dtype) * 2.0**-32


def _hashed(k: Array) -> Array:
    for multiplier in 0x7FEB352D, 0x846CA68B, 1:
        k = (k ^ (k >> 16)) * xp.uint32(multiplier)
    return k


def identity(n: int, model: Number) -> Number:
    """The n x n identity, with the arithmetic and the batch of the matrix `model`."""
    eye = index(n, model) == index(n, model, 1)
    eye = xp.broadcast_to(eye, (n, n, *model.shape[2:])).astype(model.dtype)
    return Wide.of(eye) if isinstance(model, Wide) else eye


def diagonal_matrix(d: Array) -> Array:
    return where(index(len(d), d[None]) == index(len(d), d[None], 1), d[:, None])


def diagonal_of(x: Array) -> Array:
    return x.reshape(-1, *x.shape[2:])[:: len(x) + 1]


def full_like(x: Number, value: float) -> Number:
    scalar = x._like(value) if isinstance(x, Wide) else xp.asarray(value, x.dtype)
    return jax.tree.map(xp.full_like, x, scalar)


def where(condition: Array, x: Any, y: Any = None) -> Any:
    """`xp.where` over pytrees; y defaults to zero."""
    if isinstance(x, np.ndarray):
        return xp.where(condition, x, x.dtype.type(0) if y is None else y)
    if y is None:
        return jax.tree.map(lambda a: xp.where(condition, a, xp.zeros((), a.dtype)), x)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), x, y)


def largest_of(x: Array, keep: Array) -> Array:
    lowest = -xp.inf if xp.issubdtype(x.dtype, xp.floating) else -xp.iinfo(x.dtype).max
    return xp.where(keep, x, lowest).max(0)


def largest_by_label(x: Array, labels: Array) -> Array:
    """For each entry of a vector x >= 0, the largest that has the same label."""
    if not is_numpy():
        return xp.zeros_like(x).at[labels].max(x)[labels]
    largest: Any = np.zeros_like(x)
    np.maximum.at(largest, labels, x)
    return largest[labels]


def take(tree: Any, place: Any) -> Any:
    return jax.tree.map(lambda a: a[place], tree)


def gathered(tree: Any, places: Array) -> Any:
    """`take`, with no check of the places."""
    return jax.tree.map(lambda a: a.at[places].get(mode="promise_in_bounds", **_FORWARD), tree)


# These skip the places that lie beyond the end.


def fetch(tree: Any, places: Array) -> Any:
    return jax.tree.map(lambda a: a.at[places].get(mode="fill", fill_value=0, **_FORWARD), tree)


def distinct(places: Array, size: int) -> Array:
    """JAX transposes a scatter only if its places differ, which includes those that it skips."""
    beyond = size + xp.arange(places.size, dtype=places.dtype).reshape(places.shape)
    return xp.where(places < size, places, beyond)


def set_at(x: Number, places: Array, new: Number) -> Number:
    def written(a: Array, b: Array) -> Array:
        return a.at[distinct(places, len(a))].set(b, mode="drop", unique_indices=True, **_FORWARD)

    return jax.tree.map(written, x, new)


def add_at(x: Number, places: Array, more: Number) -> Number:
    if not isinstance(x, Wide):
        return x.at[places].add(more, mode="drop", **_FORWARD)
    # Only the places are touched, so their mantissas are left a little above 2.
    old = fetch(x, places)
    e = x.e.at[places].max(xp.maximum(old.e, more.e), mode="drop", **_FORWARD)
    top = fetch(e, places)
    m = x.m.at[places].set(old.aligned(top), mode="drop", **_FORWARD)
    return Wide(add_at(m, places, more.aligned(top)), e)


def cut(tree: Any, start: Array, size: int, axis: int = 0) -> Any:
    if is_numpy():
        return take(tree, (slice(None),) * axis + (slice(start, start + size),))
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size, axis), tree)


def paste(tree: Any, block: Any, start: Array | int) -> Any:
    if is_numpy():
        end = start + block.shape[0]
        return concatenate([take(tree, slice(start)), block, take(tree, slice(end, None))])
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), tree, block)


def windows(tree: Any, before: int, after: int) -> Any:
    """[i, k] is the entry i - before + k or, beyond an end, the entry at that end."""

    def slid(a: Array) -> Array:
        longer = xp.pad(a, [(before, after)] + [(0, 0)] * (a.ndim - 1), "edge")
        starts = xp.arange(len(a), dtype="u4")
        return jax.vmap(lambda i: cut(longer, i, before + 1 + after))(starts)

    return jax.tree.map(slid, tree)


def transpose(x: Number) -> Number:
    return jax.tree.map(lambda a: a.swapaxes(0, 1), x)


def roll(tree: Any, by: Any, axis: int = 0) -> Any:
    return jax.tree.map(lambda a: xp.roll(a, by, axis), tree)


def pad(tree: Any, before: int, after: int, axis: int = 0) -> Any:
    def padded(a: Array) -> Array:
        return xp.pad(a, [(before, after) if i == axis else (0, 0) for i in range(a.ndim)])

    return jax.tree.map(padded, tree)


def concatenate(xs: Sequence[Number], axis: int = 0) -> Number:
    return jax.tree.map(lambda *a: xp.concatenate(a, axis), *xs)


def stack(xs: Sequence[Number], axis: int = 0) -> Number:
    # Under vmap, xp.stack refuses an explicitly sharded array beside a constant.
    return concatenate(jax.tree.map(lambda a: xp.expand_dims(a, axis), xs), axis)
