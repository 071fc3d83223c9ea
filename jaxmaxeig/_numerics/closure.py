"""The paths of a dense pattern by squaring, and a large one's classes by Warshall's algorithm."""

import functools
from typing import Any, NamedTuple

from jax import Array, lax

from .._jax import any_member, barrier, control, xp
from .._jax.devices import on_cpu
from .arrays import index, pad, where
from .products import UNROLLED, matmul

WORD = 32
# Beyond so many states, rows of bits are far less work for a CPU.
LARGE = 128


def classes_of(edges: Array) -> Array:
    """The last state of each state's class, given which entries (i, j, *batch) are edges."""
    if on_cpu() and len(edges) > LARGE:
        return _by_warshall(edges)
    return labels_of(reachable(edges))


def labels_of(reach: Array) -> Array:
    """The same, given which states lead to which."""
    return where(reach & reach.swapaxes(0, 1), index(len(reach), reach, 1).astype("i4")).max(1)


class _Paths(NamedTuple):
    reach: Array
    going: Array


def reachable(edges: Array) -> Array:
    """Whether state i leads to state j, or is that state."""
    n = len(edges)

    def doubled(old: _Paths) -> _Paths:
        # A short product of booleans is written out, and a long one goes to a library of floats.
        paths = old.reach if n <= UNROLLED and edges.ndim > 2 else old.reach.astype("f4")
        reach = barrier(matmul(paths, paths) != 0)
        return _Paths(reach, (reach != old.reach).any((0, 1)))

    reach = barrier(edges | (index(n, edges) == index(n, edges, 1)))
    return control.while_going(doubled, _Paths(reach, ~reach.all((0, 1)))).reach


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
        return k + 1, xp.where(leads[:, None], reached | reached[k][None], reached)

    def open_(carry: tuple[Array, Array]) -> Array:
        k, reached = carry
        return (k < n) & any_member((reached != everything).any((0, 1)))

    _, reached = control.while_loop(open_, through, (xp.uint32(0), reached))
    # If i reaches j, and j reaches as many states as i, then j reaches i.
    counts = lax.population_count(reached).sum(1, xp.uint32)

    def label(j: Any, labels: Array) -> Array:
        same = _bit(reached[:, j // WORD], j) & (counts == counts[j])
        return xp.where(same, xp.int32(j), labels)

    return control.fori_loop(0, n, label, xp.zeros_like(counts, xp.int32))


def _packed(edges: Array) -> Array:
    """Each row as words of bits."""
    rows, n, *batch = edges.shape
    width = min(n, WORD)
    words = pad(edges, 0, -n % width, 1).reshape(rows, -1, width, *batch)
    bits = (where(words[:, :, k], xp.uint32(1 << k)) for k in range(width))
    return functools.reduce(xp.bitwise_or, bits)


def _bit(word: Array, k: Any) -> Array:
    return word >> xp.uint32(k) % WORD & 1 == 1
