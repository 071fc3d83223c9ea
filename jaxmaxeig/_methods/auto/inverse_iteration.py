"""The solves of one turn of Noda's iteration. They share one call, so that is compiled once.

The states whose ratios come near the best are the support. Cut down to those, the iterate is zero
wherever the eigenvector is. So a reducible matrix needs no search for its classes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arnoldi import arnoldi
from ..._arithmetic.arrays import full_like, largest_of, pad, paste, stack, where
from ..._arithmetic.units import Unit
from ..._plumbing import barrier, control, if_any
from ..._problem import Factors, Problem
from ..._problem.resolvent import Images, System

# A factorisation of a narrow band costs about as much as so many solves.
SOLVES = 3
RESTARTS = 4


class Task(NamedTuple):
    """A member that is `proving` has its support already, as the `share` of its iterate."""

    problem: Problem
    factors: Factors
    system: System
    proving: Array
    share: Wide | Array


def in_floats(task: Task, size: Array, is_enough: Callable[[Images], Array]) -> Images:
    """A few solves or, if a new shift would cost many, restarted Arnoldi while that converges.

    `size` is about the distance to the root, so that a solution stays near 1 in any scale.
    """
    if not task.problem.rates.reuses_factors:
        return _in_floats(task, task.system.b, size, SOLVES)
    return _by_arnoldi(task, size, is_enough)


def _in_floats(task: Task, start: Array, size: Array, steps: int) -> Images:
    problem, weights = task.problem, task.system.weights

    def solve(k: Array, old: tuple[Array, ...]) -> tuple[Array, ...]:
        factor = size if weights is None else jnp.where(k < steps, size, weights)
        return *old[1:], task.factors.solve(problem.only(old[-1] * factor))

    extra = weights is not None
    b, w, *weighted = control.fori_loop(0, steps + extra, solve, (start,) * (2 + extra))
    below = barrier(b * size / w)
    least, most = problem.min(below), problem.max(below)
    support = problem.only(jnp.where(task.proving, task.share, below <= 2 * least))

    def cut(whole: tuple[Array, Array]) -> tuple[Array, Array]:
        """Without the other states, each ratio loses what flows to them."""
        rates, v = problem.rates, barrier((task.system.h * (w / problem.max(w))).normalized())
        width = largest_of(below + rates.flow(v, ~support), support)
        fed = rates.edges().matvec(support.astype(w.dtype)) > 0
        return where(partial, (where(problem.all(support | ~fed), least), jnp.minimum(width, most)), whole)

    partial = ~problem.all(support) & (least > 0) & (most < jnp.inf)
    nearest, width = if_any(partial, cut, (least, most))
    means = weighted[0] / w * least if extra else None
    return Images(w, below, support, least, nearest, width, means)


class _Restart(NamedTuple):
    images: Images
    restarts: Array
    going: Array


def _by_arnoldi(task: Task, size: Array, is_enough: Callable[[Images], Array]) -> Images:
    problem, eps = task.problem, task.problem.rounding.eps

    def restart(last: _Restart) -> _Restart:
        old, count, going = last
        # Relative to the last iterate, small entries count as much as large ones.
        v = problem.only(old.w / problem.max(old.w), 1)

        def product(x: Array) -> Array:
            return problem.only(task.factors.solve(v * x * old.least) / v)

        x, residual = arnoldi(product, problem.only(problem.ones), going & (count > 0))
        x /= problem.max(abs(x))
        b = v * (x + jnp.maximum(-2 * problem.min(x), 0) + eps)
        new = _in_floats(task, problem.only(b, 1), old.least, 1)
        promising = (count == 0) | (residual < eps**0.25) & (count < RESTARTS)
        promising &= (new.least > 0) & (new.width < jnp.inf)
        return _Restart(where(going, new, old), count + 1, going & promising & ~is_enough(new))

    b = task.system.b
    means = None if task.system.weights is None else b
    start = Images(b, b, problem.states, size, size, size, means)
    return control.while_going(restart, _Restart(start, jnp.array(0), size > 0)).images


def in_wide(task: Task) -> Images:
    """A further solve from the support alone also gives the tails that have yet to converge.

    Tied classes, of which one leads to another, differ only a little in their ratios. So a tight
    support is tried beside the loose one.
    """
    problem, system = task.problem, task.system
    # The scale of a plain matrix is too large until the iterate has forgotten its fast states.
    first = int(problem.exact_products)
    weighted, loose, tight, weighted_cut = range(first + 1, first + 5)
    count = weighted_cut + (not problem.exact_products)

    def solve(k: Array, old: _Solves) -> _Solves:
        """For the iterate, and then for a factor times that."""
        b = where(k == first, old.x[first], old.b) if first else old.b
        tolerance = jnp.where(k == tight, problem.rounding.eps ** (1 / 3), 1)
        kept = where(task.proving, task.share, where(old.lags <= 1 + tolerance, full_like(b, 1)))
        factor = where(k < loose, full_like(b, 1), kept)
        factor = where((k == weighted) | (k == weighted_cut), factor * system.weights, factor)
        side = barrier(problem.only(b * factor))
        x = barrier(task.factors.solve(side))
        ratios, given = side / x, problem.only(side > 0)
        unit = Unit.of_least(ratios, given)
        ratios = barrier(unit.into(ratios))
        least, most = -largest_of(-ratios, given), largest_of(ratios, given)
        ends = Wide(jnp.stack([where(problem.all(given | ~(x > 0)), least), most]), stack([unit.e] * 2))
        lags = jnp.where(k == first, ratios / least, old.lags)
        return _Solves(b, lags, paste(old.x, x[None], k + 1), paste(old.ends, ends[None], k))

    b = system.b
    ends = pad(stack([b[0], b[0]])[None][:0], 0, count)
    end = control.fori_loop(0, count, solve, _Solves(b, b.m, pad(b[None], 0, count), ends))
    x, ends = end.x[1:], barrier(end.ends.normalized())
    is_tight = ~system.fresh & ((ends[tight, 1] / ends[loose, 1]).rounded() <= 2)
    cut, cut_ends = where(barrier(is_tight), (x[tight], ends[tight]), (x[loose], ends[loose]))
    w = x[first]
    found = end.b / w, problem.only(cut / w), ends[first, 0], cut_ends[0], cut_ends[1], x[weighted] / w
    if problem.exact_products:
        return Images(w, *found)
    kept = end.b * where(task.proving, task.share, where(end.lags <= 2, full_like(b, 1)))
    return Images(w, *found, kept / cut, x[weighted_cut] / cut)


class _Solves(NamedTuple):
    """`lags` is b / x over its least. `ends` has the range of each side over its solution x."""

    b: Wide
    lags: Array
    x: Wide
    ends: Wide
