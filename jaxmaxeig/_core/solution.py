"""What a solve is asked, and what its stages hand on to each other."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

from jax import Array

from .._jax import pytree, static, xp
from .._numerics import Wide
from .._numerics.arrays import where
from .result import History
from .status import PENDING, Status, is_ok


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


@pytree
class Progress:
    """What is known so far. Stages hand it on, and each answers the members that it can."""

    status: Array

    @property
    def pending(self) -> Array:
        return self.status == PENDING

    @property
    def ok(self) -> Array:
        return is_ok(self.status)

    def update(self, condition: Array, **fields: Any) -> Self:
        if "status" in fields:
            fields["status"] = xp.asarray(fields["status"], self.status.dtype)
        changed = {name: where(condition, new, getattr(self, name)) for name, new in fields.items()}
        return replace(self, **changed)

    def answer(self, condition: Array, **fields: Any) -> Self:
        return self.update(self.pending & condition, status=Status.OK, **fields)


class OffSupport(NamedTuple):
    """What the left vector needs of the states where the right one is zero: a positive h, and
    their shifted `rows` after that H-transform, as `Problem.left_rule` takes them. `backward_error`
    is the size of what is rounded in each."""

    h: Wide
    rows: Wide
    backward_error: Wide


@pytree
class Solution(Progress):
    """What is known of the maximal pair.

    `vector` is the best iterate, and `left`, if wanted, is zero until known.

    The vector is the exact one of a matrix whose diagonal differs by the rounding of
    `backward_error`, and of `Problem.own_backward_error`. `forward_error` bounds the relative error
    that this gives it. A member that was `multiplied` has needed no elimination, and nor do its
    derivatives. A root that is `tied` is multiple, as the search for the left vector has found. For
    R0 it marks a V that is singular.
    """

    value: Array
    lower: Array
    upper: Array
    vector: Wide
    left: Any
    off_support: OffSupport | None
    steps: Array
    history: History | None
    backward_error: Array
    forward_error: Array
    multiplied: Array
    tied: Array

    def failure(self, options: Options, cause: Status = Status.STALLED) -> Array:
        """The status of a member that was not answered."""
        return xp.where(self.steps >= options.max_steps, Status.MAX_STEPS, cause)

    def restarted(self, steps: Array | int = 0) -> Self:
        """For a further solve, which is no part of the caller's `steps` or `history`."""
        return replace(self, steps=xp.zeros_like(self.steps) + steps, history=None)
