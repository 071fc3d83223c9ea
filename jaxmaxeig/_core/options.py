"""What a solve is asked."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._plumbing import pytree, static
from .._plumbing.queue import Room


@pytree
class Options:
    """Numbers are in the sign of `max_eig`; `decay` says that `decay_rate` was called.

    `room` is not the caller's. It says how many members the chunk may postpone.
    """

    rtol: Array | None = None
    atol: Array | None = None
    v0: Array | None = None
    z0: Array | None = None
    max_steps: Any = static(default=500)
    left: bool = static(default=False)
    history: bool = static(default=False)
    decay: bool = static(default=False)
    room: Room | None = None

    def satisfied(self, lower: Array, upper: Array) -> Array:
        """Whether the bracket is as narrow as the caller asked. By default none is."""
        allowed = 0.0 if self.atol is None else self.atol
        if self.rtol is not None:
            allowed = allowed + self.rtol * jnp.minimum(abs(lower), abs(upper))
        elif self.atol is None:
            return jnp.zeros(lower.shape, bool)
        return upper - lower < allowed
