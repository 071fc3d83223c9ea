"""The communicating classes of a matrix: the sets of states that can all reach each other."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier as barrier

from .._arithmetic.arrays import index
from .._arithmetic.products import UNROLLED
from .._plumbing import pytree


@pytree
class Classes:
    """A state's label is one state of its class, the same for all of them. The states that are
    `alone` form a class by themselves. `cancellation` is the least of the problem's in each class,
    and 0 for those."""

    labels: Array
    alone: Array
    cancellation: Array

    @property
    def labelling(self) -> Array:
        """One state of each class."""
        return self.labels == index(len(self.labels), self.labels)

    def at_label(self, x: Array) -> Array:
        return barrier(jnp.take_along_axis(barrier(x), self.labels, 0, mode="promise_in_bounds"))

    def max(self, x: Array) -> Array:
        """For each state, the greatest x in its class."""
        if len(x) <= UNROLLED:
            x = barrier(x)
            entries = (
                jnp.where(self.labels == self.labels[j], x[j], -jnp.inf) for j in range(len(x))
            )
            return barrier(functools.reduce(jnp.maximum, entries))

        def one(labels: Array, x: Array) -> Array:
            return jax.ops.segment_max(x, labels, len(x))[labels]

        return (one if x.ndim == 1 else jax.vmap(one, 1, 1))(self.labels, x)
