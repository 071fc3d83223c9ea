"""The vectors of a reducible matrix: the directions of (z - A)^-1 b as z falls to the root.

Each basic class on a path adds a factor 1 / (z - root), so only the paths through the most of them
count. The left vector starts from 1 / v, where v is positive.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier as barrier

from ..._arithmetic import Wide
from ..._arithmetic.arrays import diagonal_matrix, transpose, where
from ..._arithmetic.bits import is_nonzero
from ..._arithmetic.products import apart, fold, matvec
from ..._core import Options
from ..._plumbing import control, if_any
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


def by_levels(problem: Problem, parts: Parts, options: Options) -> Vectors:
    """For dense matrices, in floats, after the H-transform by h."""
    split, h, slack, b, wanted = parts
    assert split.classes is not None
    scale = problem.only(h.rounded(), 1)
    basic = problem.only(slack == 0)
    left = options.left
    tied = (basic & split.classes.labelling).sum(0) > 1
    rates = problem.rates.dense()
    same = split.classes.same
    links = where(~same, rates * (scale[None] * (1 / scale)[:, None]))

    # A single state needs no elimination, and nor does the right vector's only basic class.
    needed = tied | left | problem.only(~basic & ~split.alone).any(0)
    stays = barrier(1 / problem.only(jnp.where(basic, 1, slack), 1))

    def solved(simple: Any) -> Any:
        return where(needed, _within_classes(split, scale, slack), simple)

    within, in_range = if_any(wanted & needed, solved, (diagonal_matrix(stays), wanted))
    sizes = jnp.where(is_nonzero(rates) & ~same, links, 1)
    least, most = barrier((fold(jnp.minimum, sizes, 1), fold(jnp.maximum, sizes, 1)))
    in_range &= wanted & _are_moderate(problem, least, most, stays)

    def limit(within: Array, links: Array, b: Array, wanted: Array) -> tuple[Array, Array]:
        # If just one class is basic, that is the highest level.
        x, b = where(~tied, basic.astype(b.dtype)), where(tied, problem.only(b))
        x = apart(matvec, within, x) if left else x
        return _highest_level(problem, within, links, basic, x, b, wanted)

    if not left:
        x, in_range = limit(within, links, b / scale, in_range)
        return Vectors(Wide.of(x * scale), None, in_range)

    def side(k: Array, carry: Any) -> Any:
        """The right vector and then the left one. As a loop, this is compiled once."""
        b, _, x, in_range = carry
        first, second = where(k == 0, (within, links), transpose((within, links)))
        y, in_range = limit(first, second, b, in_range)
        return where(y > 0, 1 / y), x, y, in_range

    _, x, y, in_range = control.fori_loop(0, 2, side, (b / scale, b, b, in_range))
    return Vectors(Wide.of(x * scale), Wide.of(y / scale), in_range)


def _within_classes(split: Problem, h: Array, slack: Array) -> tuple[Array, Array]:
    """The inverse of root - A on each class or, on a basic one, its leading term: the projection
    by its stationary law. That law is the time spent in each state until one of them kills."""
    assert split.classes is not None
    labels = split.classes.labels
    chain = split.rates.scaled(h)
    basic = slack == 0
    out = chain.row_sums()
    killing = where(basic & split.classes.labelling, out + (out == 0))
    green = chain.factor(split.with_slack(slack + killing)).dense()
    times = jnp.take_along_axis(green, labels[:, None], 0, mode="promise_in_bounds")
    within = jnp.where(basic[:, None], times / barrier(fold(jnp.add, times, 1))[:, None], green)
    sizes = (jnp.where(split.classes.same, x, 1) for x in (green, within))
    return within, _are_moderate(split, *sizes)


class _Level(NamedTuple):
    x: Array
    b: Array
    in_range: Array
    going: Array


class _Pass(NamedTuple):
    """x, and the `arrivals` that the basic classes do not take up."""

    x: Array
    arrivals: Array
    going: Array


def _highest_level(
    problem: Problem, within: Array, links: Array, basic: Array, x: Array, b: Array, wanted: Array
) -> tuple[Array, Array]:
    """Pass x and b upstream, a class at a time, while the basic classes hold what they have. Once
    that has settled, what has reached them is of a higher order, and is passed on in its turn."""

    def level(old: _Level) -> _Level:
        def passed(last: _Pass) -> _Pass:
            y = apart(matvec, within, old.b + apart(matvec, links, last.x))
            grows = fold(jnp.logical_or, ~basic & (y > last.x))
            return _Pass(jnp.where(basic, last.x, y), y, old.going & grows)

        x, arrivals, _ = control.while_going(passed, _Pass(old.x, old.x, old.going))
        reached = where(basic, arrivals)
        size = barrier(fold(jnp.maximum, reached))
        sizes = (jnp.where(z == 0, 1, z) for z in (x, reached / jnp.where(size == 0, 1, size)))
        in_range = old.in_range & _are_moderate(problem, *sizes)
        rises = in_range & (size > 0)
        return _Level(jnp.where(rises, reached / size, x), where(~rises, old.b), in_range, rises)

    end = control.while_going(level, _Level(x, b, wanted, wanted))
    return end.x, end.in_range


def _are_moderate(problem: Problem, *arrays: Array) -> Array:
    """By member. A product of four such numbers is in range, so a zero shows there is no path."""
    least = problem.rounding.tiny**0.25
    moderate = functools.reduce(operator.and_, ((x > least) & (x < 1 / least) for x in arrays))
    while moderate.ndim >= problem.stored.ndim:
        moderate = fold(jnp.logical_and, moderate)
    return moderate
