"""The solves of one turn of Noda's iteration. Some improve the iterate, and the last measures it.

The states whose ratios come near the best are the support. Cut down to those, the iterate is zero
wherever the eigenvector is. So a reducible matrix needs no search for its classes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Number, Wide
from ..._arithmetic.arnoldi import arnoldi
from ..._arithmetic.arrays import full_like, largest_of, pad, paste, stack, where
from ..._arithmetic.units import Unit
from ..._plumbing import any_member, barrier, control, if_any
from ..._problem import Factors, Problem
from .iterates import Images, System
from .resolvent import Resolvent

# On a narrow band, the rest of a turn costs about as much as so many solves.
SOLVES = 3
RESTARTS = 4


class Task(NamedTuple):
    """A member that is `proving` has its support already, as the `share` of its iterate."""

    resolvent: Resolvent
    factors: Factors
    system: System
    active: Array
    proving: Array
    share: Number


def in_floats(task: Task, size: Array, is_enough: Callable[[Images], Array]) -> Images:
    """A few solves or, if a new shift would cost many, restarted Arnoldi while that converges.

    A side of this `size` gives a solution that is in range, whatever the scale of the matrix.
    """
    if task.resolvent.rates.reuses_factors:
        return _by_arnoldi(task, size, is_enough)
    problem, start = task.resolvent.problem, task.system.b

    def solve(_: Array, x: Array) -> Array:
        return task.factors.solve(problem.only(_side(problem, x, size)))

    # A generator's iterate needs no more solves for its proof.
    needed = problem.exact_products | ~task.proving
    x = control.fori_loop(0, SOLVES * any_member(needed & task.active).astype(int), solve, start)
    return _measured(task, _side(problem, jnp.where(needed, x, start), size))


def _side(problem: Problem, x: Array, size: Array) -> Array:
    """A floor keeps the states that fade positive."""
    return (x * (1 / problem.max(x)) + problem.rounding.safe_min * problem.rounding.eps) * size


def _measured(task: Task, b: Array) -> Images:
    problem, weights = task.resolvent.problem, task.system.weights

    def solve(side: Array, _: Any) -> tuple[Array, Array]:
        x = task.factors.solve(problem.only(side))
        return x * (1 / problem.max(x)) * weights, x

    w, *weighted = (
        [task.factors.solve(problem.only(b))]
        if weights is None
        else control.scan(solve, b, jnp.arange(2))[1]
    )
    ratios = barrier(b / w)
    least, most, w = problem.min(ratios), problem.max(ratios), w * (1 / problem.max(w))
    # Only an M-matrix takes a positive vector to a positive one.
    above = (least > 0) & (most < jnp.inf)
    below = problem.min(task.factors.pivots) <= 0 if task.resolvent.bisects else least < 0
    support = problem.only(jnp.where(task.proving, task.share, ratios <= 2 * least))
    partial = above & ~problem.all(support)

    def cut(whole: tuple[Array, Array]) -> tuple[Array, Array]:
        """Without the other states, each ratio loses what flows to them."""
        rates = task.resolvent.rates
        width = largest_of(ratios + rates.flow(barrier(task.system.h * w), ~support), support)
        closed = problem.all(support | ~(rates.edges().matvec(support.astype(w.dtype)) > 0))
        return where(partial, (where(closed, least), jnp.minimum(width, most)), whole)

    nearest, width = if_any(partial, cut, (least, most))
    means = weighted[0] / w * least if weighted else None
    return Images(w, ratios, support, above, below, least, nearest, width, means)


class _Restart(NamedTuple):
    images: Images
    restarts: Array
    going: Array


def _by_arnoldi(task: Task, size: Array, is_enough: Callable[[Images], Array]) -> Images:
    problem, eps = task.resolvent.problem, task.resolvent.rounding.eps

    def restart(last: _Restart) -> _Restart:
        old, count, going = last
        # Relative to the last iterate, small entries count as much as large ones.
        v = problem.only(old.w, 1)

        def product(x: Array) -> Array:
            return problem.only(task.factors.solve(v * x * old.least) / v)

        x, residual = arnoldi(product, problem.only(problem.ones), going & (count > 0))
        x /= problem.max(abs(x))
        new = _measured(task, v * (x + jnp.maximum(-2 * problem.min(x), 0) + eps) * old.least)
        promising = new.above & ((count == 0) | (residual < eps**0.25) & (count < RESTARTS))
        # A restart that leaves the float range costs the turn nothing.
        kept = going & (new.above & (problem.min(new.w) > problem.rounding.floor) | (count == 0))
        return _Restart(where(kept, new, old), count + 1, kept & promising & ~is_enough(new))

    b, yes = task.system.b, jnp.ones(size.shape, bool)
    means = None if task.system.weights is None else b
    start = Images(b, b, problem.states, yes, yes, size, size, size, means)
    return control.while_going(restart, _Restart(start, jnp.array(0), task.active)).images


class _Solves(NamedTuple):
    """`lags` is b / w over its least. Row k of `ends` has the range of the side k over x[k + 1]."""

    b: Wide
    lags: Array
    x: Wide
    ends: Wide


def in_wide(task: Task) -> Images:
    """A further solve, from the support alone, also gives the tails that have yet to converge.

    Tied classes, of which one leads to another, differ only a little in their ratios. So a tight
    support is tried beside the loose one.
    """
    problem, system = task.resolvent.problem, task.system
    ones = full_like(system.b, 1)
    # The scale of a plain matrix is too large until the iterate has forgotten its fast states.
    first = int(problem.exact_products)
    weighted, loose, tight, weighted_cut = range(first + 1, first + 5)
    count = weighted_cut + (not problem.exact_products)

    def support(lags: Array, tolerance: Array | int) -> Wide:
        return where(task.proving, task.share, where(lags <= 1 + tolerance, ones))

    def solve(k: Array, old: _Solves) -> _Solves:
        b = where(k == first, old.x[first], old.b) if first else old.b
        kept = support(old.lags, jnp.where(k == tight, problem.rounding.eps ** (1 / 3), 1))
        weights = where((k == weighted) | (k == weighted_cut), system.weights, ones)
        side = barrier(problem.only(b * where(k < loose, ones, kept) * weights))
        x = barrier(task.factors.solve(side))
        given = problem.only(side > 0)
        unit = Unit.of_least(side / x, given)
        ratios = barrier(unit.into(side / x))
        least, most = -largest_of(-ratios, given), largest_of(ratios, given)
        closed = problem.all(given | ~(x > 0))
        ends = Wide(jnp.stack([where(closed, least), most]), jnp.stack([unit.e] * 2))
        lags = jnp.where(k == first, ratios / least, old.lags)
        return _Solves(b, lags, paste(old.x, x[None], k + 1), paste(old.ends, ends[None], k))

    ends = pad(stack([ones[0]] * 2)[None][:0], 0, count)
    start = _Solves(system.b, ones.m, pad(system.b[None], 0, count), ends)
    end = control.fori_loop(0, count, solve, start)
    x, ends = end.x[1:], barrier(end.ends.normalized())
    is_tight = barrier(~system.fresh & ((ends[tight, 1] / ends[loose, 1]).rounded() <= 2))
    cut, cut_ends = where(is_tight, (x[tight], ends[tight]), (x[loose], ends[loose]))
    w, above = x[first], problem.all(task.factors.pivots > 0)
    distances = ends[first, 0], cut_ends[0], cut_ends[1]
    found = Images(w, end.b / w, problem.only(cut / w), above, ~above, *distances, x[weighted] / w)
    if problem.exact_products:
        return found
    kept = end.b * support(end.lags, 1)
    return found._replace(cut_ratios=kept / cut, cut_means=x[weighted_cut] / cut)
