"""Reductions that see only the states that a mask keeps."""

from dataclasses import field, replace
from typing import Any, Self

import jax
from jax import Array

from .._jax import barrier, pytree, xp
from .._jax.devices import on_cpu
from .._numerics import Number, Wide
from .._numerics.arrays import full_like, largest_of, where
from .._numerics.products import fold, length
from .factors import PivotRule


@pytree
class States:
    mask: Array | None = field(default=None, kw_only=True)

    def masked(self, x: Number, fill: float = 0) -> Number:
        return x if self.mask is None else where(self.mask, x, full_like(x, fill))

    def with_slack(self, slack: Number) -> PivotRule:
        """The pivots of D - R with these row sums. A masked state stands alone."""
        return PivotRule.of_slack(self.masked(slack, 1))

    def restricted_to(self, states: Array | None) -> Self:
        """The same, with reductions that see only these states. None stands for all."""
        return self if states is None else replace(self, mask=self.masked(states))

    def max(self, x: Array) -> Array:
        return _extreme(xp.maximum, x) if self.mask is None else largest_of(x, self.mask)

    def min(self, x: Array) -> Array:
        return _extreme(xp.minimum, x) if self.mask is None else -largest_of(-x, self.mask)

    def sum(self, x: Number) -> Number:
        return _stored(self.masked(x)).sum(0)

    def all(self, condition: Array) -> Array:
        return (condition if self.mask is None else condition | ~self.mask).all(0)

    def relative(self, x: Wide) -> Array:
        """x in floats, scaled so that its largest entry is near 1."""
        return self.masked(x.in_unit(self.max(x.e)))

    def unit(self, v: Wide) -> Wide:
        """v at Euclidean length 1, with a positive sum."""
        v = self.masked(v)
        return v / Wide(length(self.relative(v)), self.max(v.e))


def _extreme(operation: Any, x: Array) -> Array:
    if x.ndim > 1 and len(x) <= 8:
        return barrier(fold(operation, x))
    return operation.reduce(_stored(x), 0)


def _stored(x: Number) -> Number:
    """A CPU computes a long vector sooner in a kernel of its own than inside a reduction."""
    if not on_cpu():
        # XLA would reduce a constant while it compiles, which takes seconds for a large chunk.
        return jax.tree.map(lambda a: a + barrier(xp.zeros((), a.dtype)), x)
    return barrier(x) if x.shape[0] > 2**14 else x
