"""The allowances for rounding, which docs/accuracy.md derives, and the bounds that carry them."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from .._core import pytree


def at_least(least: float, x: Any) -> Any:
    return max(least, x) if isinstance(x, float) else jnp.maximum(least, x)


class Rounding:
    """For n states, with at most `terms` entries in a row. Under a mask both are arrays."""

    def __init__(self, dtype: Any, n: Any, terms: Any) -> None:
        self.eps, self.tiny = float(jnp.finfo(dtype).eps), float(jnp.finfo(dtype).tiny)
        # Numbers between this and its inverse can be multiplied without fear of underflow.
        self.safe_min = math.cbrt(self.tiny)
        # The relative error of (Av)_i / v_i, against the sum of its terms' magnitudes.
        self.row = (terms + 10) * self.eps / 2
        # What underflow adds to that.
        self.underflow = terms * (self.tiny / self.safe_min)
        # The relative error allowed in each entry of a subtraction-free solve.
        self.solve = 2 * (n + terms + 8) * self.eps
        # The relative error that a solve has in practice: closer than this, iterates wander.
        self.noise = (4 + n**0.5 / 2) * self.eps
        # The relative width of a bracket that is accepted by default.
        self.tolerance = at_least(self.eps**0.58, 8 * self.solve)


@pytree
class Bounds:
    """The least and greatest ratio (Av)_i / v_i, and what their rounding depends on.

    `error` is the rounding of the ratios that the iteration began with, and `drop` how far
    `upper` has fallen since. A subtraction-free solve at the shift z errs by a small multiple of
    z - root, so `distance` adds up how far above `upper` the shifts of all `solves` lay.
    """

    upper: Array
    width: Array
    error: Array
    drop: Array
    distance: Array
    solves: Array

    @classmethod
    def of(cls, least: Array, most: Array, error: Array | float = 0) -> Self:
        zero = jnp.zeros_like(most)
        return cls(most, most - least, zero + error, zero, zero, zero)

    @property
    def lower(self) -> Array:
        return self.upper - self.width

    @property
    def middle(self) -> Array:
        return self.upper - self.width / 2

    def after(self, least: Array, most: Array) -> Self:
        """After a solve at `upper`, which found the root between `least` and `most` below it."""
        solves = self.solves + 1
        drop, distance = self.drop + least, self.distance + solves * least
        return type(self)(self.upper - least, most - least, self.error, drop, distance, solves)

    def allowance(self, rounding: Rounding) -> Array:
        """The most that rounding can have moved either bound."""
        solving = rounding.solve * (self.distance + self.solves * self.width)
        return self.error + solving + (self.solves + 2) * rounding.eps * abs(self.upper)
