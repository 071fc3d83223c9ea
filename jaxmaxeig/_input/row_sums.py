"""What the rows of a matrix were meant to sum to, given the rounding that they have suffered.

The same code reads NumPy's arrays on the host and JAX's in a trace. States lie along the last axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

# total(f, x) is, for each row i, the sum of f(entry, x[i]) over its entries. f takes 0 to 0.
RowTotal = Callable[[Callable[[Any, Any], Any], Any], Any]


class Levelled(NamedTuple):
    """Each row sum lies `killing` below the `top` one. The caller's rounding leaves that unsure
    by `unsure`, and it was `moved` by at most that much to make sums equal."""

    top: Any
    killing: Any
    unsure: Any
    moved: Any


class RowSums(NamedTuple):
    """Each is `high` + `low`, to twice the precision. `rounding` is how far it may lie from the
    sum that the row was made to have."""

    high: Any
    low: Any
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
        low = total(lambda a, c: xp.where(c > 0, a - ((a + c) - c), 0), coarse)

        size = xp.maximum(size, _is_p_minus_i(total, diagonal).astype(size.dtype))
        rounding = (terms + 2) * (float(info.eps) / 2) * size
        return cls(high, low, xp.where(xp.isfinite(size), rounding, 0))

    def below(self, level: int, tolerance: Any = None) -> Any:
        """How far each sum lies below 0 or 1: not at all, if that is within rounding."""
        xp = self.high.__array_namespace__()
        below = (level - self.high) - self.low
        allowed = self.rounding if tolerance is None else tolerance
        return xp.where(abs(below) <= allowed, 0, below)

    def levelled(self) -> Levelled:
        """Sums that are 0, 1 or the greatest but for rounding are exactly so."""
        xp = self.high.__array_namespace__()
        zero = self.below(0) == 0
        one = self.below(1) == 0
        exact = zero | one
        high = xp.where(zero, 0, xp.where(one, 1, self.high))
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
        return Levelled(at_top(high + low)[..., 0], killing, unsure, moved)


def is_on_the_grid_of_probabilities(x: Any) -> Any:
    """Whether x is a whole number of the steps between the floats just below 1."""
    xp = x.__array_namespace__()
    steps = xp.minimum(abs(x), 1) * (2 / float(np.finfo(x.dtype).eps))
    return xp.floor(steps) == steps


def _is_p_minus_i(total: RowTotal, diagonal: Any) -> Any:
    """Whether the diagonal was rounded as a probability, before 1 was subtracted from it.

    It then lies on their grid. Rates in small units do not or, if they are powers of two, all do.
    """
    on_grid = is_on_the_grid_of_probabilities
    eps = float(np.finfo(diagonal.dtype).eps)
    stays = (diagonal >= -1) & (diagonal <= 2 * eps) & on_grid(diagonal)
    stays = stays.all(-1, keepdims=True)
    if isinstance(stays, np.ndarray) and not stays.any():
        return stays
    finer = total(lambda a, _: (~on_grid(a.astype(diagonal.dtype))).astype(a.dtype), None) > 0
    return stays & (finer & (diagonal != 0)).any(-1, keepdims=True)
