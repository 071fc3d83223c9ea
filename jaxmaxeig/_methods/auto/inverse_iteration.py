"""The solves of one turn of Noda's iteration. They go through one call, so it is compiled once.

The states whose ratios come near the best are the support. A further solve, from those alone, is
zero wherever the eigenvector is. So a reducible matrix needs no search for its classes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._arithmetic import Number, Wide
from ..._arithmetic.arnoldi import arnoldi
from ..._arithmetic.arrays import full_like, largest_of, pad, paste, stack, where
from ..._arithmetic.units import Unit
from ..._plumbing import any_member, control
from ..._problem import Factors, Problem
from ..._problem.resolvent import Images, System

RESTARTS = 4
# From so many states on, a factorisation waits for memory, and costs about five solves.
LONG = 2**14


class Task(NamedTuple):
    """`size` is about the distance to the root, so that a solution stays near 1 in any scale.

    A member that is `proving` has its support already, as the `share` of its iterate.
    """

    problem: Problem
    factors: Factors
    system: System
    size: Number
    proving: Array
    share: Number


class _Solves(NamedTuple):
    """Row k + 1 of x solves for the side k. Row k of `ratios` has the range of side over x."""

    k: Array
    x: Number
    ratios: Number


def inverse_iteration(task: Task, is_enough: Callable[[Images], Array]) -> Images:
    """A few solves or, if a new shift would cost many, restarted Arnoldi while that converges."""
    problem, b = task.problem, task.system.b
    if isinstance(b, Wide):
        # With births, the iteration at the origin is not by the inverse alone.
        return _images(task, b, 2 if problem.exact_products else 1)
    if not problem.rates.reuses_factors:
        return _images(task, b, 2 if problem.n < LONG else 3)
    return _by_arnoldi(task, is_enough)


def _images(task: Task, start: Number, steps: int) -> Images:
    problem, weights, wide = task.problem, task.system.weights, isinstance(start, Wide)
    last = steps - 1

    def side(at: _Solves, k: Array | int = last) -> Number:
        return at.x[k] if wide else at.x[k] * task.size

    def support(at: _Solves, tolerance: float) -> Number:
        b = side(at)
        lags = b / at.x[steps] > at.ratios[last, 0] * (1 + tolerance)
        return where(task.proving, b * task.share, where(~lags, b))

    def is_tight(at: _Solves) -> Array:
        return wide and ~(at.ratios[loose + 1, 1] > at.ratios[loose, 1] * 2)

    def kept(at: _Solves) -> Number:
        """Tied classes, of which one leads to another, differ only a little in their ratios."""
        return support(at, jnp.where(is_tight(at), tight, 1))

    def is_partial(at: _Solves) -> Array:
        least, most = at.ratios[last]
        return jnp.where(task.proving, ~problem.all(task.share == 1), most > 2 * least)

    tight = problem.rounding.eps ** (1 / 3)
    sides = [lambda at: side(at, at.k)]
    if weights is not None:
        sides += [lambda at: at.x[last] * weights]
    loose = last + len(sides)
    sides += [lambda at: support(at, jnp.where(at.k == loose, 1, tight))]
    count = loose + 1 + wide
    if wide and not problem.exact_products:
        sides += [lambda at: kept(at) * weights]
        count += 1

    def solve(at: _Solves) -> _Solves:
        which = jnp.maximum(at.k - last - (at.k > loose), 0)
        b = problem.only(control.switch(which, sides, at))
        x = task.factors.solve(b)
        ratios = paste(at.ratios, _range(problem, b, x)[None], at.k)
        return _Solves(at.k + 1, paste(at.x, x[None], at.k + 1), ratios)

    def going(at: _Solves) -> Array:
        if wide:
            return at.k < count
        return control.cond(at.k == loose, lambda: any_member(is_partial(at)), lambda: at.k < loose)

    blank = pad(stack([start[0], start[0]])[None][:0], 0, count)
    end = control.while_loop(going, solve, _Solves(jnp.array(0), pad(start[None], 0, count), blank))
    x, ratios = end.x, end.ratios
    other = loose + 1 if wide else last
    by_other = is_tight(end) if wide else ~is_partial(end)
    cut, cut_ratios = where(by_other, (x[other + 1], ratios[other]), (x[loose + 1], ratios[loose]))
    return Images(
        b=side(end),
        w=x[steps],
        kept=kept(end) if wide else None,
        cut=cut,
        weighted=None if weights is None else x[steps + 1] if wide else x[steps + 1] * task.size,
        weighted_cut=x[count] if wide and not problem.exact_products else None,
        least=ratios[last, 0],
        nearest=cut_ratios[0],
        width=cut_ratios[1],
    )


def _range(problem: Problem, b: Number, x: Number) -> Number:
    """The least and the greatest b / x, where one of them is not zero."""
    ratios, given = b / x, problem.only(b > 0)
    unit = Unit.of_least(ratios, given)
    ratios = unit.into(ratios)
    least = -largest_of(-ratios, given | problem.only(x > 0))
    return unit.back(jnp.stack([least, largest_of(ratios, given)]))


class _Restart(NamedTuple):
    images: Images
    restarts: Array
    going: Array


def _by_arnoldi(task: Task, is_enough: Callable[[Images], Array]) -> Images:
    problem, eps = task.problem, task.problem.rounding.eps

    def restart(last: _Restart) -> _Restart:
        old, count, going = last
        # Relative to the last iterate, small entries count as much as large ones.
        v = problem.only(old.w / problem.max(old.w), 1)

        def product(x: Array) -> Array:
            return problem.only(task.factors.solve(v * x * task.size) / v * (old.least / task.size))

        x, residual = arnoldi(product, problem.only(problem.ones), going & (count > 0))
        x /= problem.max(abs(x))
        b = v * (x + jnp.maximum(-2 * problem.min(x), 0) + eps)
        new = _images(task, problem.only(b, 1), 2 if problem.exact_products else 1)
        promising = (count == 0) | (residual < eps**0.25) & (count < RESTARTS)
        promising &= (new.least > 0) & (new.width < jnp.inf)
        return _Restart(where(going, new, old), count + 1, going & promising & ~is_enough(new))

    b, size = task.system.b, task.size
    weighted = None if task.system.weights is None else b
    start = Images(b, b, None, b, weighted, None, size, size, size)
    going = problem.all(task.factors.pivots > 0)
    return control.while_going(restart, _Restart(start, jnp.array(0), going)).images
