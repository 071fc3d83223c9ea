"""Wide numbers of like size as floats, so that one piece of code compares either kind."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .arrays import largest_of
from .wide import Number, Wide


class Unit(NamedTuple):
    """A power of two, by its exponent. Floats are their own unit, and have None."""

    e: Any

    @classmethod
    def of(cls, x: Number) -> Self:
        return cls(x.e if isinstance(x, Wide) else None)

    @classmethod
    def of_least(cls, x: Number, keep: Array) -> Self:
        return cls(-largest_of(-x.e, keep) if isinstance(x, Wide) else None)

    def into(self, x: Number) -> Array:
        return x if self.e is None else x.in_unit(self.e)

    def back(self, x: Array) -> Number:
        return x if self.e is None else Wide.of(x).scaled_by(self.e)

    def unsaturated(self, bound: Array) -> Array:
        """`into` saturates, and a saturated upper bound is none."""
        if self.e is None:
            return bound
        return jnp.where(bound < jnp.finfo(bound.dtype).tiny.item() ** (-2 / 3), bound, jnp.inf)

    @staticmethod
    def rounded(x: Number) -> Array:
        return x.rounded() if isinstance(x, Wide) else x
