"""Whether some run of environments leaves nobody alive. Only the pattern of zeros decides that.

The search follows the set of occupied states, depth first. It skips a set that holds one which it
has met, or that holds a state whose line can always go on.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control

# The problem is NP-hard, so the search keeps only so many sets.
KEPT = 256


class Fate(NamedTuple):
    dies: Array
    undecided: Array


class _Search(NamedTuple):
    """A row of `met` marks the occupied states, and then the environments that cannot come next.
    The search is `at` one of the first `filled` rows, and goes back to its parent."""

    met: Array
    parents: Array
    filled: Array
    at: Array
    dies: Array


def fate(edges: Array, follows: Array, possible: Array, states: Array) -> Fate:
    """In environment k, state j feeds state i if edges[k, i, j]. Environment l may come after k if
    follows[k, l]; with one row, that holds for every k."""
    n = len(states)
    safe = _lasting(edges, follows, states)
    barred = jnp.broadcast_to(~follows, (len(edges), len(edges)))

    def step(old: _Search) -> _Search:
        node = old.met[old.at]
        occupied, allowed = (edges & node[:n]).any(2), ~node[n:]
        children = jnp.concatenate([occupied, barred], 1)
        known = (old.met.astype("f4") @ (~children).astype("f4").T == 0).any(0)
        new = allowed & ~known & ~(occupied & safe).any(1)
        smallest = jnp.where(new, occupied.sum(1), n + 1).argmin()
        deeper = new.any()
        met = old.met.at[old.filled].set(jnp.where(deeper, children[smallest], node))
        at = jnp.where(deeper, old.filled, old.parents[old.at])
        dies = (allowed & ~occupied.any(1)).any()
        return _Search(met, old.parents.at[old.filled].set(old.at), old.filled + deeper, at, dies)

    met = jnp.tile(jnp.concatenate([states, ~possible]), (KEPT, 1))
    start = _Search(met, jnp.full(KEPT, -1), jnp.array(1), jnp.array(0), jnp.array(False))
    end = control.while_loop(lambda x: ~x.dies & (x.at >= 0) & (x.filled < KEPT), step, start)
    return Fate(end.dies, ~end.dies & (end.at >= 0))


def _lasting(edges: Array, follows: Array, states: Array) -> Array:
    """After each environment, the states that feed another such state whatever comes next."""

    def shrink(lasting: Array) -> Array:
        ends = ~(edges & lasting[:, :, None]).any(1)
        return lasting & (follows.astype("f4") @ ends.astype("f4") == 0)

    return control.fixed_point(shrink, jnp.tile(states, (len(follows), 1)), edges)
