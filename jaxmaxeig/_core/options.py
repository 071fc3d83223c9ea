"""What a solve is asked."""

from typing import Any

from jax import Array

from .._plumbing import pytree, static, xp


@pytree
class Options:
    """Numbers are in the sign of `max_eig`; `decay` says that `decay_rate` was called. Of several
    left vectors, the limit from `u0` is wanted. That must lead to every state."""

    rtol: Array | None = None
    atol: Array | None = None
    v0: Array | None = None
    z0: Array | None = None
    max_steps: Any = static(default=500)
    left: bool = static(default=False)
    history: bool = static(default=False)
    decay: bool = static(default=False)
    u0: Array | None = None

    @property
    def watches_bounds(self) -> bool:
        """Whether the bounds of each iterate are wanted, and not only of the last."""
        return self.history or self.rtol is not None or self.atol is not None

    def satisfied(self, lower: Array, upper: Array) -> Array:
        """Whether the bracket is as narrow as the caller asked. By default none is."""
        allowed = 0.0 if self.atol is None else self.atol
        if self.rtol is not None:
            allowed = allowed + self.rtol * xp.minimum(abs(lower), abs(upper))
        elif self.atol is None:
            return xp.zeros(lower.shape, bool)
        return upper - lower < allowed
