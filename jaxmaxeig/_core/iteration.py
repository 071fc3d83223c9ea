"""The one loop, with its options: it counts steps, stops each member, and records the history."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._arithmetic import Wide
from .._arithmetic.arrays import where
from .._plumbing import any_member, control, if_any, pytree, static
from .._plumbing.queue import Room
from .result import History
from .status import PENDING, POSTPONED, Status

S = TypeVar("S")
# Slow members start again, so only 1 / SLOW of the room is theirs.
SLOW = 8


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


@pytree
class Progress:
    """What is known so far. Stages hand it on, and each answers the members that it can."""

    status: Array

    @property
    def pending(self) -> Array:
        return self.status == PENDING

    @property
    def ok(self) -> Array:
        return self.status == Status.OK

    @property
    def postponed(self) -> Array:
        return self.status == POSTPONED

    def update(self, condition: Array, **fields: Any) -> Self:
        if "status" in fields:
            fields["status"] = jnp.asarray(fields["status"], self.status.dtype)
        changed = {name: where(condition, new, getattr(self, name)) for name, new in fields.items()}
        return replace(self, **changed)

    def answer(self, condition: Array, **fields: Any) -> Self:
        return self.update(self.pending & condition, status=Status.OK, **fields)


@pytree
class Solution(Progress):
    """What is known of the maximal pair.

    `vector` is the best iterate, and `left`, if wanted, is zero until known. `downstream` is what
    the left vector needs of the states where the right one is zero: see `Resolvent.downstream`.
    While a matrix is split into its classes, `slack` is that of `Candidate`.

    The vector is the exact one of a matrix whose diagonal differs by the rounding of `blur`, and of
    `Problem.own_blur`. `doubt` bounds the relative error that this gives it. A member that was
    `multiplied` has needed no elimination, and nor do its derivatives.
    """

    value: Array
    lower: Array
    upper: Array
    vector: Wide
    left: Any
    downstream: Wide | None
    steps: Array
    history: History | None
    blur: Array
    doubt: Array
    multiplied: Array
    slack: Array | None = None

    def failure(self, options: Options, cause: Status = Status.STALLED) -> Array:
        """The status of a member that was not answered."""
        return jnp.where(self.steps >= options.max_steps, Status.MAX_STEPS, cause)

    def restarted(self, steps: Array | int = 0) -> Self:
        """For a further solve, which is no part of the caller's `steps` or `history`."""
        return replace(self, steps=jnp.zeros_like(self.steps) + steps, history=None)


def if_many(
    needed: Array | bool,
    stage: Callable[[Solution], Solution],
    solution: Solution,
    room: Room | None,
) -> Solution:
    """Run a costly stage if any member needs it, unless there is room to postpone all that do."""
    if room is None or isinstance(needed, bool):
        return if_any(needed, stage, solution)
    few = room.holds(needed)
    return if_any(~few, stage, solution.update(needed & few, status=POSTPONED))


def twice(
    solve: Callable[[Array], Solution], wanted: Array, default: Solution
) -> tuple[Solution, Solution]:
    """solve(True), or the `default` if no member `wanted` that, and solve(False).

    As a loop, the solve is compiled once.
    """

    def step(k: Array, found: tuple[Solution, Solution]) -> tuple[Solution, Solution]:
        return found[1], solve(k == 0)

    return control.fori_loop(jnp.where(any_member(wanted), 0, 1), 2, step, (default, default))


def iterate(
    step: Callable[[S], S],
    start: S,
    solution: Solution,
    options: Options,
    *scratch: str,
    room: Room | None = None,
) -> tuple[S, Solution]:
    """Step the pending members until each is done or out of steps.

    A state is a pytree with `done`, and its `report` for the history. A member that has stopped
    keeps its state, but for the fields named in `scratch`. If there is `room`, the last few to
    go on are postponed.
    """

    def record(history: Any, state: Any, steps: Array, condition: Array) -> Any:
        def write(past: Array, now: Array) -> Array:
            entry = jnp.where(condition, now, jnp.take_along_axis(past, steps[None], 0))
            return jnp.put_along_axis(past, steps[None], entry, 0, inplace=False)

        return None if history is None else jax.tree.map(write, history, state.report)

    def active(state: Any, steps: Array) -> Array:
        return solution.pending & ~state.done & (steps < options.max_steps)

    def advance(carry: Any) -> Any:
        state, steps, history = carry
        going = active(state, steps)
        new: Any = step(state)
        if going.ndim:
            kept = (field.name for field in dataclasses.fields(new) if field.name not in scratch)
            new = replace(
                new, **{k: where(going, getattr(new, k), getattr(state, k)) for k in kept}
            )
        return new, steps + going, record(history, new, steps + going, going)

    def goes_on(carry: Any) -> Array:
        going = active(*carry[:2])
        return any_member(going) if room is None else ~room.holds(going, SLOW)

    steps, fresh = solution.steps, solution.pending & (solution.steps == 0)
    carry = start, steps, record(solution.history, start, steps, fresh)
    with jax.named_scope("iteration"):
        state, steps, history = control.while_loop(goes_on, advance, carry)
    if room is not None:
        solution = solution.update(active(state, steps), status=POSTPONED)
    return state, replace(solution, steps=steps, history=history)
