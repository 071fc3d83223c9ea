"""The one loop: it counts steps, stops each member, and records the history."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
from jax import Array

from .._arithmetic.arrays import index, where
from .._plumbing import any_member, control, xp
from .._plumbing.namespace import is_numpy
from .options import Options
from .solution import Solution

S = TypeVar("S")


def twice(
    solve: Callable[[Array], Solution], wanted: Array, default: Solution
) -> tuple[Solution, Solution]:
    """solve(True), or the `default` if no member `wanted` that, and solve(False).

    As a loop, the solve is compiled once.
    """

    def step(k: Array, found: tuple[Solution, Solution]) -> tuple[Solution, Solution]:
        _, last = found
        return last, solve(k == 0)

    return control.fori_loop(xp.where(any_member(wanted), 0, 1), 2, step, (default, default))


def iterate(
    step: Callable[[S], S],
    start: S,
    solution: Solution,
    options: Options,
) -> tuple[S, Solution]:
    """Step the pending members until each is done or out of steps.

    A state is a pytree with `done`, and its `report` for the history. A member that has stopped
    keeps its state. A state may have `is_step`, which is False if its next turn does not count.
    """

    def record(history: Any, state: Any, steps: Array, condition: Array) -> Any:
        def write(past: Array, now: Array) -> Array:
            if is_numpy():
                return xp.where(condition & (index(len(past), past) == steps), now, past)
            entry = xp.where(condition, now, xp.take_along_axis(past, steps[None], 0))
            return xp.put_along_axis(past, steps[None], entry, 0, inplace=False)

        return None if history is None else jax.tree.map(write, history, state.report)

    def active(state: Any, steps: Array) -> Array:
        return solution.pending & ~state.done & (steps + is_step(state) <= options.max_steps)

    def is_step(state: Any) -> Any:
        return xp.asarray(getattr(state, "is_step", True)).astype(solution.steps.dtype)

    def advance(carry: Any) -> Any:
        state, steps, history = carry
        going = active(state, steps)
        new: Any = step(state)
        if going.ndim:
            new = where(going, new, state)
        counted = where(going, is_step(state))
        return new, steps + counted, record(history, new, steps + counted, counted > 0)

    def goes_on(carry: Any) -> Array:
        state, steps, _ = carry
        return any_member(active(state, steps))

    steps = solution.steps
    fresh = solution.pending & (solution.steps == 0)
    carry = start, steps, record(solution.history, start, steps, fresh)
    with jax.named_scope("iteration"):
        state, steps, history = control.while_loop(goes_on, advance, carry)
    return state, replace(solution, steps=steps, history=history)
