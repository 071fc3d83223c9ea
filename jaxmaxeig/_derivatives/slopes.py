"""The derivative of the root by each entry of a dense matrix, written out."""

from typing import Any, Self

from jax import Array

from .._arithmetic.arrays import where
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

        def flux(row: Any, column: Any, rate: Array, *increments: Array) -> Array:
            (*row, part_i), (f_j, x_j, part_j) = row, column
            return problem.flux(row, (f_j, where(part_i == part_j, x_j)), rate, *increments)

        ones, parts = problem.rates.apply(xp.ones_like), triple.parts
        fluxes = ones.map(flux, (weights, f, x, parts), (f, x, parts), *triple.increments)
        rates = fluxes.map(lambda y_i, _, flux: y_i * flux, y, None).dense()
        return cls(triple.sound, triple.mixes, rates, y * (weights * f).times(x), triple.refined)
