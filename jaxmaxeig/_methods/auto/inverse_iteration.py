"""Inverse iteration with one factorisation. The last solve, from a positive b, gives the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arithmetic.arnoldi import arnoldi
from ..._arithmetic.arrays import where
from ..._plumbing import control
from ..._problem import Bounds, Factors, Problem

RESTARTS = 4
# From so many states on, a factorisation waits for memory, and costs about five solves.
LONG = 2**14


class Solve(NamedTuple):
    """A right-hand side, its solution, and the means of the problem's cancellation."""

    b: Array
    w: Array
    cancellation: Array


class _Restart(NamedTuple):
    solve: Solve
    restarts: Array
    going: Array


def inverse_iteration(
    problem: Problem, factors: Factors, b: Array, bounds: Bounds, enough: Callable[[Bounds], Array]
) -> Solve:
    """A few solves or, if a new shift would cost many, restarted Arnoldi while that converges."""
    # The width scales a solution to 1 or more, whatever the scale of A.
    unit, eps = bounds.width, problem.rounding.eps

    def rescaled(w: Array) -> Array:
        return problem.only(w * (unit / problem.max(w)), 1)

    def solved(b: Array) -> Solve:
        return Solve(b, *problem.with_cancellation(factors.solve, b))

    if not problem.rates.reuses_factors:
        for _ in range(1 if problem.n < LONG else 2):
            b = factors.solve(b * unit)
        return solved(b)

    def restart(last: _Restart) -> _Restart:
        old, count, going = last
        # Relative to the last iterate, small entries count as much as large ones.
        v = rescaled(old.w)
        shrink = problem.min(old.b / old.w)

        def product(x: Array) -> Array:
            return problem.only(factors.solve(v * x) / v * shrink)

        x, residual = arnoldi(product, problem.only(problem.ones), going & (count > 0))
        x /= problem.max(abs(x))
        new = solved(problem.only(v * (x + jnp.maximum(-2 * problem.min(x), 0) + eps), 1))
        below = new.b / new.w
        closed = enough(bounds.after(problem.min(below), problem.max(below)))
        promising = (count == 0) | (residual < eps**0.25) & (count < RESTARTS)
        return _Restart(where(going, new, old), count + 1, going & promising & ~closed)

    return control.while_going(restart, _Restart(Solve(b, b, b), jnp.array(0), unit > 0)).solve
