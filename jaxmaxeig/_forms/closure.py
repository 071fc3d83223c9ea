"""The classes of a dense pattern, by Warshall's algorithm on rows of bits, or by squaring."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic.arrays import index, pad, where
from .._arithmetic.products import matmul
from .._plumbing import any_member, control
from .._plumbing.platform import on_cpu

WORD = 32


def classes_of(edges: Array) -> Array:
    """The last state of each state's class, given which entries (i, j, *batch) are edges."""
    return _by_warshall(edges) if on_cpu() or len(edges) <= WORD else _by_squaring(edges)


class _Paths(NamedTuple):
    reached: Array
    going: Array


def _by_squaring(edges: Array) -> Array:
    """In log n steps."""
    i, j = (index(len(edges), edges, axis) for axis in range(2))

    def doubled(old: _Paths) -> _Paths:
        paths = old.reached.astype(jnp.float32)
        longer = matmul(paths, paths) > 0
        return _Paths(longer, (longer != old.reached).any())

    reached = edges | (i == j)
    reached = control.while_going(doubled, _Paths(reached, ~reached.all())).reached
    return where(reached & reached.swapaxes(0, 1), j.astype(jnp.int32)).max(1)


def _by_warshall(edges: Array) -> Array:
    n = len(edges)
    i = index(n, edges)
    j = index(n, edges, 1)
    reached = _packed(edges | (i == j))
    everything = _packed(j >= 0)

    def through(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Allow the paths through state k."""
        k, reached = carry
        leads = _bit(reached[:, k // WORD], k)
        return k + 1, jnp.where(leads[:, None], reached | reached[k][None], reached)

    def open_(carry: tuple[Array, Array]) -> Array:
        k, reached = carry
        return (k < n) & any_member((reached != everything).any((0, 1)))

    _, reached = control.while_loop(open_, through, (jnp.uint32(0), reached))
    # If i reaches j, and j reaches as many states as i, then j reaches i.
    counts = lax.population_count(reached).sum(1, jnp.uint32)

    def label(j: Any, labels: Array) -> Array:
        same = _bit(reached[:, j // WORD], j) & (counts == counts[j])
        return jnp.where(same, jnp.int32(j), labels)

    return control.fori_loop(0, n, label, jnp.zeros_like(counts, jnp.int32))


def _packed(edges: Array) -> Array:
    """Each row as words of bits."""
    rows, n, *batch = edges.shape
    width = min(n, WORD)
    words = pad(edges, 0, -n % width, 1).reshape(rows, -1, width, *batch)
    bits = (where(words[:, :, k], jnp.uint32(1 << k)) for k in range(width))
    return functools.reduce(jnp.bitwise_or, bits)


def _bit(word: Array, k: Any) -> Array:
    return word >> jnp.uint32(k) % WORD & 1 == 1
