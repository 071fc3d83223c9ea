"""The classes of a band, from which states of a sliding window reach each other."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._numerics.arrays import concatenate, pad


def classes_of(down: Array, up: Array) -> Array:
    """The last state of each state's class.

    down[k, d] marks an edge from state k to k - w + d, and up[k, d] the edge back, for d < w.
    """
    n, w, *batch = down.shape
    nothing = jnp.zeros((w, w, *batch), bool)

    def forward(window: Array, edges: Any) -> tuple[Array, Any]:
        """A state leaves the window with the paths through all states before it."""
        paths = _with_state(window, *edges)
        return paths[1:, 1:], (paths[0, :0:-1], paths[:0:-1, 0])

    def backward(carry: Any, given: Any) -> tuple[Any, Array]:
        """The window has all paths between the next w states, which it lists from the last."""
        window, labels = carry
        k, *edges = given
        paths = _with_state(window, *edges)
        label = jnp.where(paths[w, :w] & paths[:w, w], labels, k).max(0)
        return (paths[1:, 1:], concatenate([labels[1:], label[None]])), label

    _, (out, into) = control.scan(forward, nothing, pad((down, up), 0, w))
    given = jnp.arange(n, dtype=jnp.int32), out[w:], into[w:]
    start = nothing, nothing[0].astype(jnp.int32)
    _, labels = control.scan(backward, start, given, reverse=True)
    return labels


def _with_state(window: Array, out: Array, into: Array) -> Array:
    """Which states reach each other once one more, with these edges, has joined them."""
    out = concatenate([out | (out[:, None] & window).any(0), jnp.ones_like(out[:1])])
    into = concatenate([into | (window & into[None]).any(1), jnp.ones_like(into[:1])])
    return pad(pad(window, 0, 1), 0, 1, 1) | into[:, None] & out[None]
