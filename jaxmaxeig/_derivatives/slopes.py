"""The derivative of the root by each entry of a dense matrix, written out."""

from typing import Self

from jax import Array

from .._core import Solution
from .._plumbing import pytree, xp
from .._problem import Point, Problem
from .rule import triple_of


@pytree
class Slopes(Point):
    """The coefficients of `implicit.value_change`. They lack digits if they must be `refined`."""

    rates: Array
    stored: Array
    refined: Array

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> Self:
        triple = triple_of(problem, solution)
        f, x = triple.f, triple.x
        weights = triple.g / triple.overlap
        y = xp.where(triple.sound, triple.y / (weights * f).times(x * triple.y).sum(0), xp.nan)
        ones = problem.rates.apply(xp.ones_like)
        fluxes = ones.map(problem.flux, (weights, f, x), (f, x), *triple.increments)
        rates = fluxes.map(lambda y_i, _, flux: y_i * flux, y, None).dense()
        return cls(triple.sound, triple.mixes, rates, y * (weights * f).times(x), triple.refined)
