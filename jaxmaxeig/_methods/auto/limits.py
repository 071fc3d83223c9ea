"""The vectors of a reducible matrix: the directions of (z - A)^-1 b as z falls to the root.

Each basic class on a path adds a factor 1 / (z - root), so only the paths through the most of them
count. The left vector starts from 1 / v, where v is positive.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import where
from ..._core import Options
from ..._problem import PivotRule, Problem, transposed
from ..._problem.rates import Linear
from .law import law_of


class Parts(NamedTuple):
    """Each class's own vector h, and its `slack`: the root minus Ah / h within the class, which is
    zero in the basic ones."""

    split: Problem
    h: Wide
    slack: Array
    b: Array
    wanted: Array


class Vectors(NamedTuple):
    right: Wide
    left: Wide | None
    in_range: Array


Limit = Callable[[Problem, Parts, Options], Vectors]


def from_one_class(problem: Problem, parts: Parts, options: Options) -> Vectors:
    """If just one class is basic, root - A is regular on the rest. So one solve in floats takes
    that class's right vector upstream, and one takes its left vector downstream."""
    split, h, slack, _, wanted = parts
    assert split.classes is not None
    basic, rest = problem.only(slack == 0), problem.among(slack > 0)
    h = problem.only(h, 1)
    chain, rates = split.rates.scaled(h), problem.rates.scaled(h)
    # The rates between classes close no loop, so they change no pivot.
    pivots = rest.only(chain.factor(rest.with_slack(slack)).pivots, 1)
    factors = rates.within(rest.states).factor(PivotRule.of_pivots(pivots))
    fastest = jnp.maximum(problem.max(pivots), 1)
    edges = problem.rates.edges()
    underflow = problem.rounding.tiny * problem.size * problem.size * fastest * fastest

    def flushed(x: Array, neighbours: Linear) -> Array:
        """What underflow may have taken from the equations where x is positive, or nearby."""
        support = (x > 0).astype(x.dtype)
        return rest.only(jnp.sign(support + neighbours(support)) * (underflow * problem.max(x)))

    x = basic.astype(slack.dtype)
    x += factors.solve(rest.only(rates.matvec(x)))
    lost = factors.solve(flushed(x, edges.matvec))
    good = wanted & ((basic & split.classes.labelling).sum(0) == 1)
    good &= problem.all((lost <= problem.rounding.eps * x) & (x < jnp.inf))
    v = where(x > 0, Wide.of(x) * h)
    if not options.left:
        return Vectors(v, None, good)

    def downstream(y: Array, more: Any = 0) -> Array:
        return y + factors.solve_transposed(rest.only(transposed(rates.matvec, y)) + more)

    own = law_of(problem.among(basic), chain, good)
    y = downstream(own.law)
    lost = downstream(own.lost, flushed(y, functools.partial(transposed, edges.matvec)))
    law = own._replace(law=y, anywhere=rest.only(problem.ones) + own.anywhere, lost=lost)
    u, sharp = law.over(problem, h)
    return Vectors(v, u, good & sharp)


def by_infinitesimal(problem: Problem, parts: Parts, options: Options) -> Vectors:
    """For long paths: one solve in wide numbers, just above the root."""
    split, h, slack, b, wanted = parts

    def infinitesimal(order: float) -> Wide:
        """Its nth power is still in range."""
        return Wide.infinitesimal(slack.dtype, order / problem.n)

    shifted = PivotRule.of_slack(Wide.of(problem.only(slack, 1)) + infinitesimal(1))
    pivots = split.rates.widened().scaled(h).factor(shifted).pivots
    factors = problem.rates.widened().factor(PivotRule.of_pivots(pivots))

    def leading(x: Wide) -> tuple[Wide, Array]:
        """Its terms of the highest order, and whether those stand out."""
        kept, seen = (x.e > infinitesimal(k).scaled_by(problem.max(x.e)).e for k in (0.25, 0.75))
        return problem.only(where(kept, x)), problem.all(kept == seen)

    v, clear = leading(factors.solve(Wide.of(problem.only(b))))
    if not options.left:
        return Vectors(v, None, clear & wanted)
    u, left_clear = leading(factors.solve_transposed(where(v > 0, 1 / v)))
    return Vectors(v, u, clear & left_clear & wanted)
