"""What the rows of a matrix were meant to sum to: the one rule for every question about a chain.

A sum that misses 0 or 1 by rounding is exact. One that misses it by a little more is `unclear`: it
counts as exact, but an answer that depends on that is refused. Any other is taken as it is.

The same code reads NumPy's arrays on the host and JAX's in a trace. States lie along the last axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jax import lax

from .._numerics.tolerances import Tolerances

# total(f, x) is, for each row i, the sum of f(entry, x[i]) over its entries. f takes 0 to 0.
RowTotal = Callable[[Callable[[Any, Any], Any], Any], Any]


class Reading(NamedTuple):
    """Each row sum lies `killing` below the `top` one, which is a member's. It was `moved` there,
    by an amount that may be `unclear`. The caller's rounding leaves the killing `unsure`."""

    top: Any
    killing: Any
    moved: Any
    unclear: Any
    unsure: Any


class RowSums(NamedTuple):
    """Each is `high` + `low`, to twice the precision, and adds up terms of this `size`. `rounding`
    is how far one summation may have taken it from the sum that the row was made to have."""

    high: Any
    low: Any
    size: Any
    rounding: Any

    @classmethod
    def of(cls, total: RowTotal, diagonal: Any) -> Self:
        xp = diagonal.__array_namespace__()
        info = np.finfo(diagonal.dtype)
        size = total(lambda a, _: abs(a), None)
        terms = total(lambda a, _: (a != 0).astype(a.dtype), None)

        # Adding this rounds a row's entries to one grid, on which their sum is exact (Rump).
        in_range = (size > info.tiny / info.eps) & (size < info.max / 4)
        coarse = xp.where(in_range, 2 * size, 0)
        high = total(lambda a, c: (a + c) - c, coarse)
        low = xp.where(in_range, total(lambda a, c: a - ((a + c) - c), coarse), 0)

        size = xp.maximum(size, _is_p_minus_i(diagonal, high + low).astype(size.dtype))
        size = xp.where(xp.isfinite(size), size, 0)
        eps = xp.where(_was_float32(total, diagonal), 2.0**-23, xp.asarray(info.eps, size.dtype))
        return cls(high, low, size.astype(diagonal.dtype), (terms + 2) * (eps / 2) * size)

    def below(self, top: int, tolerance: Any = None, rates: bool = False) -> Reading:
        """How far each sum lies below 0 or 1. A `tolerance` leaves nothing unclear."""
        xp = self.high.__array_namespace__()
        limits = Tolerances(self.size.dtype)
        births = limits.unclear_births if rates else limits.unclear_sum
        below = (top - self.high) - self.low
        allowed = limits.exact_sum * self.size if tolerance is None else tolerance[..., None]
        exact = near = abs(below) <= xp.maximum(allowed, self.rounding)
        if tolerance is None:
            near = exact | (below <= limits.unclear_sum * self.size) & (
                -below <= births * self.size
            )
        moved = xp.where(near, abs(below), 0)
        killing, unsure = (xp.where(near, 0, x) for x in (below, self.rounding))
        return Reading(top, killing, moved, xp.where(exact, 0, moved), unsure)

    def of_rates(self, tolerance: Any) -> Reading:
        return self.below(0, tolerance, rates=True)

    def of_probabilities(self, tolerance: Any) -> Reading:
        """No answer stands beside a sum above 1."""
        xp = self.high.__array_namespace__()
        found = self.below(1, tolerance)
        excess = (found.killing < 0) & xp.isfinite(found.killing)
        return found._replace(unclear=xp.where(excess, np.inf, found.unclear))

    def below_largest(self, _: None = None) -> Reading:
        """Below the greatest sum, which others may equal but for rounding."""
        xp = self.high.__array_namespace__()
        zero, one = self.below(0), self.below(1)
        exact = (zero.killing == 0) | (one.killing == 0)
        high = xp.where(zero.killing == 0, 0, xp.where(exact, 1, self.high))
        low, rounding = (xp.where(exact, 0, x) for x in (self.low, self.rounding))
        surely = (high + low) - rounding
        greatest = xp.where(xp.isfinite(surely), surely, -np.inf).argmax(-1, keepdims=True)

        def at_top(x: Any) -> Any:
            return xp.take_along_axis(x, greatest, -1)

        below = (at_top(high) - high) + (at_top(low) - low)
        unsure = rounding + at_top(rounding)
        level = below <= unsure
        moved = xp.where(exact | level, self.rounding, 0) + xp.where(level, abs(below), 0)
        killing, unsure = (xp.where(level, 0, x) for x in (below, unsure))
        # For fast rates, a sum of 0 also lies near to 1.
        moved = moved + xp.where(zero.killing == 0, zero.moved, one.moved)
        unclear = xp.where(zero.killing == 0, zero.unclear, one.unclear)
        return Reading(at_top(high + low)[..., 0], killing, moved, unclear, unsure)


def is_on_the_grid_of_probabilities(x: Any) -> Any:
    """Whether x is a whole number of the steps between the floats just below 1."""
    xp = x.__array_namespace__()
    steps = xp.minimum(abs(x), 1) * (2 / float(np.finfo(x.dtype).eps))
    return xp.floor(steps) == steps


def _is_p_minus_i(diagonal: Any, sums: Any) -> Any:
    """Whether the diagonal was rounded as a probability, before 1 was subtracted from it.

    It then lies on their grid. Rates in small units do not or, if they are powers of two, so do
    their sums.
    """
    on_grid = is_on_the_grid_of_probabilities
    eps = float(np.finfo(diagonal.dtype).eps)
    stays = (diagonal >= -1) & (diagonal <= 2 * eps) & on_grid(diagonal)
    finer = ~on_grid(sums.astype(diagonal.dtype)) & (diagonal != 0)
    return stays.all(-1, keepdims=True) & finer.any(-1, keepdims=True)


def _was_float32(total: RowTotal, diagonal: Any) -> Any:
    """Whether all entries fit into float32, perhaps before 1 was subtracted, and some fill it."""
    xp = diagonal.__array_namespace__()

    def filled(a: Any, _: None) -> Any:
        a = a.astype(np.float64)
        long = ~_has_bits(a, 16) & (xp.floor(a) != a)
        return xp.where((a < 0) | _has_bits(a, 24), long.astype(a.dtype), -np.inf)

    if diagonal.dtype != np.float64:
        return False
    shifted = (diagonal <= -(2.0**-24)) & _has_bits(diagonal + 1, 24)
    fits = (_has_bits(diagonal, 24) | shifted).all(-1, keepdims=True)
    if xp is np and not fits.any():
        return False
    counts = total(filled, None)
    return fits & (counts.min(-1, keepdims=True) >= 0) & (counts.max(-1, keepdims=True) > 1)


def _has_bits(x: Any, bits: int) -> Any:
    """Whether so many significant ones are enough."""
    if not isinstance(x, np.ndarray):
        return lax.reduce_precision(x, np.finfo(x.dtype).nexp, bits - 1) == x
    return x.view(np.int64) & ((1 << (53 - bits)) - 1) == 0
