"""The ratios of Algorithm 2's iterate, held as distances from the shift of each class."""

from dataclasses import replace
from typing import Self

from jax import Array

from ..._core import Options
from ..._plumbing import pytree
from ..._problem import Bounds, Problem
from ..certificate import is_close


@pytree
class Shifts:
    """Each class is shifted by its own greatest ratio, which lies `offset` below the upper bound.
    `slack` is measured from that, and `width` is its greatest in the class."""

    slack: Array
    offset: Array
    width: Array
    bounds: Bounds

    @classmethod
    def of(cls, problem: Problem, ratios: Array, error: Array) -> Self:
        least, most = problem.class_min(ratios), problem.class_max(ratios)
        bounds = Bounds.of(problem.max(least), problem.max(most), error)
        return cls(most - ratios, bounds.upper - most, most - least, bounds)

    def after(self, problem: Problem, below: Array, least: Array, most: Array) -> Self:
        """The new ratios lie `below` the shifts, by between `least` and `most` in each class."""
        fall = problem.min(self.offset + least)
        bounds = self.bounds.after(fall, problem.min(self.offset + most))
        return type(self)(below - least, self.offset + least - fall, most - least, bounds)

    def basic(self, problem: Problem) -> Array | None:
        return problem.contending(-self.offset - self.width, -self.offset, self.bounds)

    def unfinished(self, problem: Problem, options: Options) -> Array | None:
        """The classes that may hold the root and have not converged. Only they are stepped."""
        basic = self.basic(problem)
        if basic is None:
            return None
        return basic & ~are_sharp(problem, options, replace(self.bounds, width=self.width))

    def converged(self, problem: Problem, options: Options) -> Array:
        states = self.unfinished(problem, options)
        return are_sharp(problem, options, self.bounds) if states is None else ~states.any(0)

    def are_covered(self, problem: Problem, states: Array | bool) -> Array:
        """Whether all other basic classes are single states, which need no time to mix."""
        basic = self.basic(problem)
        return problem.size == 1 if basic is None else problem.all(states | problem.alone | ~basic)


def are_sharp(problem: Problem, options: Options, bounds: Bounds) -> Array:
    """Whether only rounding keeps them apart, or they are as close as the caller asked."""
    sharp = bounds.width <= 4 * problem.rounding.noise * bounds.drop
    return sharp | is_close(problem, options, bounds)
