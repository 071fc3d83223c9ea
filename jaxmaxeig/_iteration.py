"""The one loop: it counts steps, stops each member for itself, and records the history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._options import Options
from ._result import History
from ._status import PENDING, Status
from ._tree import pytree
from ._wide import Number, Wide, where


@pytree
class Solution:
    """What is known so far. Stages hand it on, and each answers the members that it can.

    `vector` is the best iterate, `Wide` unless complex. `left` is zero until it is known.
    `cover` is what the left vector needs from the robust stage where the right one is zero.
    """

    status: Array
    value: Array
    lower: Array
    upper: Array
    vector: Number
    left: Number
    cover: Wide | None
    steps: Array
    history: History | None

    @property
    def pending(self) -> Array:
        return self.status == PENDING

    @property
    def ok(self) -> Array:
        return self.status == Status.OK

    def update(self, condition: Array, **fields: Any) -> Solution:
        if "status" in fields:
            fields["status"] = jnp.asarray(fields["status"], self.status.dtype)
        changed = {name: where(condition, new, getattr(self, name)) for name, new in fields.items()}
        return replace(self, **changed)

    def answer(self, condition: Array, **fields: Any) -> Solution:
        return self.update(self.pending & condition, status=Status.OK, **fields)


def if_any(needed: Array, stage: Callable[[Any], Any], carry: Any) -> Any:
    """Run a stage only if a member needs it. This is a true branch, as no `vmap` gets here."""
    return lax.cond(needed.any(), stage, lambda unchanged: unchanged, carry)


class State(Protocol):
    @property
    def done(self) -> Array: ...

    @property
    def report(self) -> History: ...


S = TypeVar("S", bound=State)


def iterate(
    step: Callable[[S], S],
    start: S,
    solution: Solution,
    options: Options,
    scratch: tuple[str, ...] = (),
) -> tuple[S, Solution]:
    """Step the pending members until each is done or out of steps.

    A member that has stopped keeps its state, but for the fields named in `scratch`.
    """

    def record(history: Any, state: S, steps: Array, condition: Array) -> Any:
        def write(past: Array, now: Array) -> Array:
            entry = jnp.where(condition, now, jnp.take_along_axis(past, steps[None], 0))
            return jnp.put_along_axis(past, steps[None], entry, 0, inplace=False)

        return None if history is None else jax.tree.map(write, history, state.report)

    def active(state: S, steps: Array) -> Array:
        return solution.pending & ~state.done & (steps < options.max_steps)

    def advance(carry: Any) -> Any:
        state, steps, history = carry
        going = active(state, steps)
        new: Any = step(state)
        if going.ndim:
            new = replace(
                where(going, new, state), **{name: getattr(new, name) for name in scratch}
            )
        return new, steps + going, record(history, new, steps + going, going)

    steps = solution.steps
    history = record(solution.history, start, steps, solution.pending & (steps == 0))
    state, steps, history = lax.while_loop(
        lambda carry: active(*carry[:2]).any(), advance, (start, steps, history)
    )
    return state, replace(solution, steps=steps, history=history)
