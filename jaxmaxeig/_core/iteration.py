"""The one loop: it counts steps, stops each member, and records the history."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._arithmetic.arrays import where
from .._plumbing import any_member, control, if_any
from .._plumbing.queue import Room
from .options import Options
from .solution import Solution
from .status import POSTPONED

S = TypeVar("S")
# Slow members start again, so only 1 / SLOW of the room is theirs.
SLOW = 8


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
        _, last = found
        return last, solve(k == 0)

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
            fields = {name: where(going, getattr(new, name), getattr(state, name)) for name in kept}
            new = replace(new, **fields)
        return new, steps + going, record(history, new, steps + going, going)

    def goes_on(carry: Any) -> Array:
        state, steps, _ = carry
        going = active(state, steps)
        return any_member(going) if room is None else ~room.holds(going, SLOW)

    steps = solution.steps
    fresh = solution.pending & (solution.steps == 0)
    carry = start, steps, record(solution.history, start, steps, fresh)
    with jax.named_scope("iteration"):
        state, steps, history = control.while_loop(goes_on, advance, carry)
    if room is not None:
        solution = solution.update(active(state, steps), status=POSTPONED)
    return state, replace(solution, steps=steps, history=history)
