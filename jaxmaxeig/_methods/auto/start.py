"""The first iterate of Algorithm 2."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import where
from ..._plumbing import if_any
from ..._problem import Bounds, Problem, Rates
from ..certificate import is_trusted


class Start(NamedTuple):
    """The first iterate h, the rates after that H-transform, Ah / h, and its rounding. The first
    solve is for the `guess`. If the `errors` of the rows are known, only their mean counts."""

    h: Wide
    rates: Rates
    ratios: Array
    error: Array
    guess: Array | None = None
    errors: Array | None = None


def start_at(problem: Problem, h: Wide) -> Start:
    ratios, size = problem.ratios(h)
    errors = problem.only(2 * problem.rounding.row * size)
    return Start(h, problem.rates.scaled(h), ratios, problem.max(errors), errors=errors)


def flat_or_symmetric(problem: Problem) -> Start:
    """h is all ones or, under drift, makes the matrix symmetric, if that gives a better bound. If
    that bound is small beside its rounding, the same vector serves as the guess instead.
    """
    rates, sums, diagonal = problem.rates, problem.row_sums, problem.diagonal
    rounding = problem.rounding
    flat = Start(Wide.of(problem.ones), rates, sums, jnp.zeros_like(sums[0]))
    if (symmetrization := rates.symmetrization()) is None:
        return flat
    flow, compute_h = symmetrization
    error = problem.max(abs(diagonal) + flow) * rounding.row
    upper = problem.max(diagonal + flow)
    better = upper + 4 * error < problem.max(sums)

    def symmetric(_: Start) -> Start:
        h = compute_h()
        scaled = rates.scaled(h)
        guess = problem.only(problem.relative(h), 1)
        scale = jnp.maximum(abs(upper), problem.min(problem.cancellation))
        coarse = ~is_trusted(Bounds.of(upper, upper, 2 * error), scale, rounding)
        guessed = better & coarse & (problem.min(guess) > rounding.safe_min)
        transformed = Start(h, scaled, diagonal + scaled.row_sums(), 2 * error)
        start = where(better & ~guessed, transformed, flat)
        return start._replace(guess=jnp.where(guessed, guess, 1))

    return if_any(better, symmetric, flat._replace(guess=problem.ones))
