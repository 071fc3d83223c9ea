"""Loops over the steps of a plan, which write or read the factors.

The steps' tiles lie end to end, without their padding, since fresh memory is slow. Given how many
steps are `used`, a loop skips the others and works in place. Otherwise it is a `scan`, which
reverse mode can go through.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._numerics import Number
from ..._numerics.arrays import cut, gathered, paste, set_at
from .plan import NONE, Steps, is_used


class Tiles(NamedTuple):
    """D^-1 for each panel, and D^-1 U and L for each strip of its boundary."""

    inverse: Number
    upper: Number
    lower: Number


def writing(
    step: Callable[..., Any], carry: Any, steps: Steps, strips: int, like: Number, used: Any
) -> tuple[Any, Tiles]:
    """`step(carry, at)` gives the next carry and its tiles, with the batch of the vector `like`."""
    count, panels, tile = steps.pivots.shape
    room = steps.boundary.shape[1]

    def zeros(length: int) -> Number:
        return jax.tree.map(lambda x: jnp.zeros((length, tile, tile, *x.shape[1:]), x.dtype), like)

    def in_place(k: Array, state: tuple[Any, Tiles]) -> tuple[Any, Tiles]:
        carry, tiles = state
        at = _step(steps, k)
        carry, new = step(carry, at)
        return carry, Tiles(*map(paste, tiles, new, _starts(at)))

    blank = control.varying(Tiles(*map(zeros, [count * panels] + [strips + room] * 2)), like)
    if used is not None:
        return control.fori_loop(0 * used, used, in_place, (carry, blank))
    carry, stacked = control.scan(step, carry, steps)
    real = (is_used(states[..., 0]) for states in _lists(steps))
    places = map(jnp.where, real, _places(steps), [NONE] * 3)
    return carry, Tiles(*map(set_at, blank, places, stacked))


def reading(
    step: Callable[..., Number], x: Number, steps: Steps, tiles: Tiles, used: Any, reverse: bool
) -> Number:
    """`step(x, at, tiles)` gives the next x. Its padding holds other steps' tiles."""

    def in_place(k: Array, x: Number) -> Number:
        at = _step(steps, used - 1 - k if reverse else k)
        return step(x, at, Tiles(*map(cut, tiles, _starts(at), map(len, _lists(at)))))

    if used is not None:
        return control.fori_loop(0 * used, used, in_place, control.varying(x, tiles))
    given = steps, Tiles(*map(gathered, tiles, _places(steps)))
    return control.scan(lambda x, given: (step(x, *given), None), x, given, reverse)[0]


def _step(steps: Steps, k: Array) -> Steps:
    return jax.tree.map(lambda x: x[0], cut(steps, k, 1))


def _lists(at: Steps) -> tuple[Array, ...]:
    """The states of each of the `Tiles`."""
    return at.pivots, at.boundary, at.boundary


def _starts(at: Steps) -> tuple[Array, ...]:
    return at.start[..., 0], at.start[..., 1], at.start[..., 1]


def _places(steps: Steps) -> list[Array]:
    pairs = zip(_starts(steps), _lists(steps), strict=True)
    return [k[:, None] + jnp.arange(states.shape[1], dtype=k.dtype)[None] for k, states in pairs]
