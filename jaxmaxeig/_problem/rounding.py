"""The allowances for rounding, which docs/proofs.md derives, and the bounds that carry them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from jax import Array

from .._jax import pytree, xp
from .._jax.devices import on_tpu
from .._numerics.tolerances import Tolerances


def _are_numbers(*given: Any) -> bool:
    return not any(hasattr(x, "dtype") for x in given)


def at_least(x: Any, y: Any) -> Any:
    return max(x, y) if _are_numbers(x, y) else xp.maximum(x, y)


def at_most(x: Any, y: Any) -> Any:
    return min(x, y) if _are_numbers(x, y) else xp.minimum(x, y)


class Rounding(Tolerances):
    """For n states, with at most `terms` entries in a row. Under a mask both are arrays.

    `roundings(n)` is that of `Rates`. Each allowance is traced only if it is asked for.
    """

    def __init__(self, dtype: Any, n: Any, terms: Any, roundings: Callable[[Any], Any]) -> None:
        self.n, self.terms, self.roundings = n, terms, roundings
        super().__init__(dtype)
        self.tiny = float(xp.finfo(dtype).tiny)
        # Numbers between this and its inverse can be multiplied without fear of underflow.
        self.safe_min = math.cbrt(self.tiny)
        # Far below that, but in range after many products.
        self.floor = self.tiny**0.78
        # The roundings of a division, by way of a reciprocal. A GPU's in float32 is worth four.
        self.division = 2 if self.eps < 1e-10 else 5
        # A TPU's reciprocal may be off by 198 units in the last place.
        self.coarseness = 80 if on_tpu() else 1
        self.division *= self.coarseness

    @property
    def row(self) -> Any:
        """The relative error of (Av)_i / v_i, against the sum of its terms' magnitudes."""
        return (self.terms + 6 + 2 * self.division) * (self.eps / 2)

    @property
    def underflow(self) -> Any:
        """What underflow adds to that."""
        return self.terms * (self.tiny / self.safe_min)

    @property
    def solve(self) -> Any:
        """The relative error in each entry of a subtraction-free solve: the proved bound, unless
        that is too coarse for a useful bracket, and then the tested one."""
        counted = (self.roundings(self.n) + 16) * (self.division / 2)
        proved = (counted + self.n + self.terms) * (self.eps / 2)
        is_useful = proved <= self.proved
        if not _are_numbers(is_useful):
            return at_least(self._tested, xp.where(is_useful, proved, 0))
        return at_least(self._tested, proved if is_useful else 0)

    @property
    def _tested(self) -> Any:
        return (self.n + self.terms + 8) * (2 * self.eps * self.coarseness)

    @property
    def attainable(self) -> Any:
        """The relative error that a solve has in practice: closer than this, iterates wander."""
        return (4 + self.n**0.5 / 2) * (self.eps * self.coarseness)

    @property
    def tolerance(self) -> Any:
        """The relative width of a bracket that is accepted by default."""
        return at_least(4 * self.ten_digits, 8 * self._tested)

    @property
    def solve_tolerance(self) -> Any:
        """The same for a bracket that has the allowance of a solve at both ends."""
        return at_least(self.tolerance, at_most(self.widest, 16 * self.solve))


class Bracket(NamedTuple):
    """Bounds that hold, rounding included, and the relative width at which they are accepted."""

    lower: Array
    upper: Array
    tolerance: Any


@pytree
class Bounds:
    """The least and greatest ratio (Av)_i / v_i, as an iteration has found them.

    `error` is the rounding of the ratios that it began with, and `drop` how far `upper` has
    fallen since.
    """

    upper: Array
    width: Array
    error: Array
    drop: Array

    @classmethod
    def of(cls, least: Array, most: Array, error: Array | float = 0) -> Self:
        zero = xp.zeros_like(most)
        return cls(most, most - least, zero + error, zero)

    @property
    def lower(self) -> Array:
        return self.upper - self.width

    @property
    def middle(self) -> Array:
        return self.upper - self.width / 2

    def are_trusted(self, scale: Array, rounding: Rounding) -> Array:
        """A shift that is updated only by subtraction forgets, if it starts far too high."""
        return self.drop + self.error / rounding.row <= 256 * scale

    def after(self, least: Array, most: Array) -> Self:
        """After a solve at `upper`, which found the root between `least` and `most` below it."""
        return type(self)(self.upper - least, most - least, self.error, self.drop + least)


def may_be_round_off(negative: Array, size: Array) -> Array:
    """Given the size of a row's negative entries, and that of the largest row."""
    return negative <= 2 * Tolerances(size.dtype).ten_digits * size


def clipped(entry: Array, flip: Array | bool) -> Array:
    """A negative entry becomes 0 or, with `flip`, its opposite."""
    return xp.where(entry < 0, xp.where(flip, -entry, 0), entry)
