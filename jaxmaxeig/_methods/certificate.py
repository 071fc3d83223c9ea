"""Whether the result of a float iteration can be trusted, and with what bracket."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import Options, Solution, Wide
from .._problem import Bounds, Problem
from .._problem.rounding import Rounding


class Candidate(NamedTuple):
    """An iterate v with flow = Rv / v. `cancellation` is at most the mean of the problem's own,
    with the weights that the root gives it."""

    v: Wide
    flow: Array
    bounds: Bounds
    cancellation: Array | float
    converged: Array


def is_trusted(bounds: Bounds, scale: Array, rounding: Rounding) -> Array:
    """A shift that is updated only by subtraction forgets, if it starts far too high."""
    return bounds.drop + bounds.error / rounding.row <= 256 * scale


def certify(problem: Problem, solution: Solution, options: Options, found: Candidate) -> Solution:
    """Answer the members whose rounding was harmless; the others keep v as a start."""
    v, flow, bounds, cancellation, converged = found
    rounding, scale = problem.rounding, jnp.maximum(abs(bounds.middle), cancellation)
    trusted = is_trusted(bounds, scale, rounding)
    lower, upper = problem.bracket(bounds, flow)
    narrow = trusted & (upper - lower <= rounding.tolerance * scale) & (scale < jnp.inf)
    good = converged & (narrow | options.satisfied(lower, upper))
    solution = solution.update(solution.pending, vector=v)
    solution = solution.update(solution.pending & (lower <= upper), lower=lower, upper=upper)
    return solution.answer(good, value=jnp.clip(bounds.middle, lower, upper))
