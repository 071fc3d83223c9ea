"""The solves of one turn of Noda's iteration. Some improve the iterate, and the last measures it.

The states whose ratios come near the best are the support. Cut down to those, the iterate is zero
wherever the eigenvector is. So a reducible matrix needs no search for its classes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import any_member, barrier, control, if_any
from ..._numerics import Number, Wide
from ..._numerics.arnoldi import arnoldi
from ..._numerics.arrays import full_like, largest_of, pad, paste, where
from ..._numerics.units import Unit
from ..._problem import Factors, Problem
from ..._problem.states import States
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
    problem = task.resolvent.problem
    start = problem.masked(task.system.b)

    def solve(_: Array, x: Array) -> Array:
        return task.factors.solve(problem.masked(_side(problem, x, size)))

    # A generator's iterate needs no more solves for its proof.
    needed = problem.exact_products | ~task.proving
    x = control.fori_loop(0, SOLVES * any_member(needed & task.active).astype(int), solve, start)
    return _measured(task, _side(problem, jnp.where(needed, x, start), size))


def _side(problem: Problem, x: Array, size: Array) -> Array:
    """A floor keeps the states that fade positive."""
    return (_normalized(x) + problem.rounding.safe_min * problem.rounding.eps) * size


def _normalized(x: Array) -> Array:
    """A solution is zero on masked states, so its maximum needs no mask."""
    return x * (1 / States().max(x))


def _measured(task: Task, b: Array) -> Images:
    problem, weights = task.resolvent.problem, task.system.weights

    def solve(side: Array, _: Any) -> tuple[Array, Array]:
        x = task.factors.solve(problem.masked(side))
        return _normalized(x) * weights, x

    w, *weighted = (
        [task.factors.solve(problem.masked(b))]
        if weights is None
        else control.scan(solve, b, jnp.arange(2))[1]
    )
    ratios = barrier(b / w)
    least, most, w = problem.min(ratios), problem.max(ratios), _normalized(w)
    # Only an M-matrix takes a positive vector to a positive one.
    above = (least > 0) & (most < jnp.inf)
    below = problem.min(task.factors.pivots) <= 0 if task.resolvent.bisects else least < 0
    support = problem.masked(jnp.where(task.proving, task.share, ratios <= 2 * least))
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
        v = problem.masked(old.w, 1)

        def product(x: Array) -> Array:
            return problem.masked(task.factors.solve(v * x * old.least) / v)

        x, residual = arnoldi(product, problem.masked(problem.ones), going & (count > 0))
        x /= problem.max(abs(x))
        new = _measured(task, v * (x + jnp.maximum(-2 * problem.min(x), 0) + eps) * old.least)
        near = (residual < problem.rounding.four_digits) & (new.width < 2 * new.least)
        promising = new.above & ((count == 0) | near & (count < RESTARTS))
        # A restart that leaves the float range costs the turn nothing.
        kept = going & (new.above & (problem.min(new.w) > problem.rounding.floor) | (count == 0))
        return _Restart(where(kept, new, old), count + 1, kept & promising & ~is_enough(new))

    b, yes = task.system.b, jnp.ones(size.shape, bool)
    means = None if task.system.weights is None else b
    start = Images(b, b, problem.states, yes, yes, size, size, size, means)
    return control.while_going(restart, _Restart(start, jnp.array(0), task.active)).images


def in_wide(task: Task) -> Images:
    """A further solve, from the support alone, also gives the tails that have yet to converge.

    Tied classes, of which one leads to another, differ only a little in their ratios. So a tight
    support is tried beside the loose one.
    """
    problem, system = task.resolvent.problem, task.system
    plain, ones = problem.exact_products, full_like(system.b, 1)
    # The scale of a plain matrix is too large until one more solve has forgotten its fast states.
    whole = int(plain)
    loose, tight, weighted = range(whole + 1, whole + 4)
    # Births are weighed for the loose support too.
    count = weighted + (1 if plain else 2)

    def ratios(b: Wide, x: Wide) -> tuple[Array, Unit]:
        unit = Unit.of_least(b / x, problem.states)
        return unit.into(b / x), unit

    def kept(lags: Array, k: Any) -> Wide:
        tolerance = jnp.where(k == tight, 4 * problem.rounding.six_digits, 1)
        support = where(lags <= problem.min(lags) * (1 + tolerance), ones)
        return where((k <= whole) | (k == weighted), ones, where(task.proving, task.share, support))

    def solve(k: Array, x: Wide) -> Wide:
        """Row k + 1 of x is the solution for the side k."""
        b = x[jnp.minimum(k, whole)]
        side = b * kept(ratios(b, x[whole + 1])[0], k) * where(k < weighted, ones, system.weights)
        return paste(x, task.factors.solve(problem.masked(side))[None], k + 1)

    x = control.fori_loop(0, count, solve, pad(system.b[None], 0, count))
    b, x = x[whole], x[1:]
    w, (lags, unit) = x[whole], ratios(b, x[whole])

    def cut_ratios(k: Any, cut: Wide) -> Wide:
        return b * kept(lags, k) / cut

    tightly, loosely = (
        largest_of(unit.into(cut_ratios(k, x[k])), x[k] > 0) for k in (tight, loose)
    )
    is_tight = ~system.at_origin & (tightly <= 2 * loosely)
    cut = where(is_tight, x[tight], x[loose])
    ratios_of_cut, support = cut_ratios(jnp.where(is_tight, tight, loose), cut), cut > 0
    ends = unit.into(ratios_of_cut)
    least, nearest = Wide(problem.min(lags), unit.e), Wide(-largest_of(-ends, support), unit.e)
    width, above = (
        unit.back(jnp.where(is_tight, tightly, loosely)),
        problem.all(task.factors.pivots > 0),
    )
    share, means = problem.masked(cut / w), x[weighted] / w
    found = Images(w, b / w, share, above, ~above, least, nearest, width, means)
    return found if plain else found._replace(cut_ratios=ratios_of_cut, cut_means=x[-1] / cut)
