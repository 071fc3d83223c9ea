"""The iterates of power iteration, and what their ratios say."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._core import History, Options, Solution
from ..._plumbing import pytree
from ..._problem import Bounds, Problem
from ..._problem.rates import Linear
from ..certificate import is_close


@pytree
class Iterate:
    """A vector with an entry 1 in each class, and its image."""

    v: Array
    image: Array
    sound: Array

    @classmethod
    def of(cls, problem: Problem, v: Array, product: Linear) -> Self:
        v = problem.only(jnp.where(problem.alone, 1, v / problem.size_of(v)))
        return cls(v, product(v), problem.min(v) > problem.rounding.safe_min)


@pytree
class Ratios:
    """What the ratios of an iterate say of the root. `slack` is that of `Candidate`."""

    bounds: Bounds
    slack: Array | None
    converged: Array

    @classmethod
    def of(cls, problem: Problem, ratios: Array) -> Self:
        top = problem.max(ratios)
        tolerance = 4 * problem.rounding.noise * abs(top)
        basic = None
        if problem.classes is None:
            floor = problem.min(ratios)
            converged = top - floor <= tolerance
        else:
            # One state speaks for each class. That stands if the others agree, or are all beaten.
            own = problem.classes.at_label(ratios)
            basic = problem.contending(own, own, Bounds.of(top, top))
            assert basic is not None
            floor = problem.among(basic).min(ratios)
            beaten = problem.alone | (ratios < floor - tolerance)
            converged = problem.all(jnp.where(basic, abs(ratios - own) <= tolerance, beaten))
        slack = problem.slack((top + floor) / 2 - ratios, basic)
        return cls(Bounds.of(floor, top), slack, converged & (abs(top) < jnp.inf))

    def report(self, shift: Array) -> History:
        return History(self.bounds.upper, shift, self.bounds.lower, self.bounds.upper)

    def suffice(self, problem: Problem, options: Options, rest: Any = True) -> Array:
        """Whether they and the `rest` have converged, or are as close as the caller asked."""
        return self.converged & rest | is_close(problem, options, self.bounds)


@pytree
class Left:
    """The left iterate, if one is wanted."""

    u: Iterate
    converged: Array

    @classmethod
    def of(cls, problem: Problem, u: Array | None, product: Linear) -> Self | None:
        if u is None:
            return None
        found = Iterate.of(problem, u, product)
        return cls(found, Ratios.of(problem, found.image / found.v).converged)


def with_left(solution: Solution, members: Array, left: Left | None) -> Solution:
    if left is None:
        return solution
    known = members & solution.ok & left.u.sound & left.converged
    return solution.update(known, left=Wide.of(left.u.v))
