"""A loop that counts steps, stops each member, and records the history."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
from jax import Array

from .._jax import any_member, control, xp
from .._jax.namespace import is_numpy
from .._numerics.arrays import index, where
from .result import History
from .solution import Options, Solution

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


def recorded(history: History, report: History, steps: Array, members: Array) -> History:
    def write(past: Array, now: Array) -> Array:
        if is_numpy():
            return xp.where(members & (index(len(past), past) == steps), now, past)
        entry = xp.where(members, now, xp.take_along_axis(past, steps[None], 0))
        return xp.put_along_axis(past, steps[None], entry, 0, inplace=False)

    return jax.tree.map(write, history, report)


def iterate(
    step: Callable[[S], S],
    start: S,
    solution: Solution,
    options: Options,
) -> tuple[S, Solution]:
    """Step the pending members until each is done or out of steps.

    A state is a pytree with `done`, and its `report` for the history. A member that has stopped
    keeps its state.
    """

    def record(history: Any, state: Any, steps: Array, members: Array) -> Any:
        return None if history is None else recorded(history, state.report, steps, members)

    def active(state: Any, steps: Array) -> Array:
        return solution.pending & ~state.done & (steps < options.max_steps)

    def advance(carry: Any) -> Any:
        state, steps, history = carry
        going = active(state, steps)
        new: Any = step(state)
        if going.ndim:
            new = where(going, new, state)
        return new, steps + going, record(history, new, steps + going, going)

    def goes_on(carry: Any) -> Array:
        state, steps, _ = carry
        return any_member(active(state, steps))

    steps = solution.steps
    first = solution.pending & (solution.steps == 0)
    carry = start, steps, record(solution.history, start, steps, first)
    with jax.named_scope("iteration"):
        state, steps, history = control.while_loop(goes_on, advance, carry)
    return state, replace(solution, steps=steps, history=history)
