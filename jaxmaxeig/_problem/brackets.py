"""The two theorems behind every bracket, in either arithmetic. docs/proofs.md has their proofs.

Each gives a number for every state. The greatest for `side` = 1 lies above the root, if the vector
is positive. The least for `side` = -1, where the vector is not zero, lies below it.
"""

from typing import Any

from jax import Array

from .._jax import xp
from .._numerics import Number, Wide
from .rounding import Rounding


def by_product(
    rounding: Rounding, side: Any, flow: Number, diagonal: Number, summed: Any = None
) -> Number:
    """The Collatz-Wielandt ratios Av / v, rounded outward, from flow = Rv / v.

    `summed` is the size of a sum that was rounded on its way into the diagonal.
    """
    size = flow + abs(diagonal) if summed is None else flow + abs(diagonal) + summed
    error = size * rounding.row
    if not isinstance(flow, Wide):
        error = error + rounding.underflow
    return flow + diagonal + error * side


def by_solve(rounding: Rounding, side: Any, below: Number, births: Number | None = None) -> Number:
    """The root minus z, rounded outward, from below = v / N^-1 v, for zI - A = N - E.

    N has no negative row sum, so a solve with it never subtracts. The diagonal E >= 0 has the rest,
    and births = N^-1 E v / N^-1 v. With births, only a bound below zero holds.
    """
    bound = -below * (1 - side * rounding.solve)
    return bound if births is None else bound + births


def is_solved_safely(rounding: Rounding, fastest: Array, root: Array, drop: Array) -> Array:
    """Whether underflow is negligible in a solve in floats, for a diagonal and a root of these
    sizes, and a shift so far above the root."""
    largest = xp.maximum(fastest + root + drop, 1)
    return (root > rounding.safe_min * largest) & (largest < 1 / rounding.safe_min)
