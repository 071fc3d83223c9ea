"""Whether the result of a float iteration can be trusted, and with what bracket."""

from jax import Array

from .._problem import Bounds
from .._problem.rounding import Rounding


def is_trusted(bounds: Bounds, scale: Array, rounding: Rounding) -> Array:
    """A shift that is updated only by subtraction forgets, if it starts far too high."""
    return bounds.drop + bounds.error / rounding.row <= 256 * scale
