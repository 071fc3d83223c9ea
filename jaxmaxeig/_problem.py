"""A matrix as the solvers see it, and the Collatz-Wielandt bracket."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from ._forms.base import Form
from ._tree import pytree, static
from ._wide import Number, Wide, full_like, where


@pytree
class Problem:
    """A = rates + a diagonal. `own` is that diagonal or, for a generator, the row sums of A.

    `signed` marks the members that have a negative off-diagonal entry.
    """

    rates: Form
    own: Array
    mask: Array | None = None
    signed: Any = None
    generator: bool = static(default=False)

    def restricted(self) -> Problem:
        """The principal submatrix: masked states stand alone, and rates to them kill."""
        if self.mask is None:
            return self
        own = self.own
        if self.generator:
            own = own - self.rates.map(lambda _, j, r: where(~j, r), None, self.mask).row_sums()
        return replace(self, rates=self.rates.within(self.mask), own=where(self.mask, own))

    @property
    def n(self) -> int:
        return self.own.shape[0]

    @property
    def complex(self) -> bool:
        return jnp.iscomplexobj(self.own)

    @property
    def diagonal(self) -> Array:
        return self.own - self.rates.row_sums() if self.generator else self.own

    @property
    def row_sums(self) -> Array:
        return self.own if self.generator else self.own + self.rates.row_sums()

    def product(self, v: Array) -> Array:
        return self.rates.matvec(v) + self.diagonal * v

    # Reductions see only the states that the mask keeps.

    @property
    def states(self) -> Array:
        return jnp.ones(self.own.shape, bool) if self.mask is None else self.mask

    def only(self, x: Number, fill: float = 0) -> Number:
        return x if self.mask is None else where(self.mask, x, full_like(x, fill))

    def max(self, x: Array) -> Array:
        return x.max(0) if self.mask is None else largest_of(x, self.mask)

    def min(self, x: Array) -> Array:
        return x.min(0) if self.mask is None else -largest_of(-x, self.mask)

    def sum(self, x: Number) -> Number:
        return self.only(x).sum(0)

    def all(self, condition: Array) -> Array:
        return (condition if self.mask is None else condition | ~self.mask).all(0)

    def relative(self, x: Wide) -> Array:
        """x in floats, scaled so that its largest entry is near 1."""
        return self.only(x.in_unit(self.max(x.e)))

    # Rounding: docs/accuracy.md derives these.

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.own.dtype).eps)

    @property
    def tiny(self) -> float:
        return float(jnp.finfo(self.own.dtype).tiny)

    @property
    def reach(self) -> float:
        """Numbers between this and its inverse can be multiplied without fear of underflow."""
        return math.cbrt(self.tiny)

    @property
    def row_rounding(self) -> float:
        """The relative error of (Av)_i / v_i, against the sum of its terms' magnitudes."""
        return (self.rates.terms + 10) * self.eps / 2

    @property
    def solve_rounding(self) -> float:
        """The relative error allowed in each entry of a subtraction-free solve."""
        return 2 * (self.n + self.rates.terms + 8) * self.eps

    @property
    def noise(self) -> float:
        """The relative error that a solve has in practice: closer than this, iterates wander."""
        return (4 + math.sqrt(self.n) / 2) * self.eps

    @property
    def narrow(self) -> float:
        """The relative width of a bracket that is accepted by default."""
        return max(self.eps**0.58, 8 * self.solve_rounding)

    def collatz_wielandt(self, flow: Array, keep: Array | None = None) -> tuple[Array, Array]:
        """The least and greatest ratio (Av)_i / v_i, rounded outward; flow_i = (Rv)_i / v_i >= 0.

        A vector that is positive only on `keep` still gives a lower bound.
        """
        diagonal = self.diagonal
        underflow = self.rates.terms * self.tiny / self.reach
        slip = (flow + abs(diagonal)) * self.row_rounding + underflow
        low, high = flow + diagonal - slip, flow + diagonal + slip
        return self.min(low) if keep is None else -largest_of(-low, keep), self.max(high)


def largest_of(x: Array, keep: Array) -> Array:
    lowest = -jnp.inf if jnp.issubdtype(x.dtype, jnp.floating) else -jnp.iinfo(x.dtype).max
    return jnp.where(keep, x, lowest).max(0)
