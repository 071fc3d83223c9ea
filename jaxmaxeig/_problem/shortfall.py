"""A generator that mixes quickly and is seldom killed, by products alone.

Its vector is v = 1 - d for a shortfall d that may be far below rounding. The rates take a constant
to exactly zero, so an equation for d has only small terms, and nothing large cancels.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import control
from .._numerics.krylov import bicgstab
from .problem import Problem

REFINEMENTS = 12


def outflow(problem: Problem, d: Array, killing: Array) -> Array:
    """(z - A) v for the largest row sum z, given the `killing` that is left under that shift."""
    return killing * (1 - d) + problem.rates.map(lambda i, j, r: r * (j - i), d, d).row_sums()


class _State(NamedTuple):
    d: Array
    residual: Array
    steps: Array
    going: Array


def shortfall(problem: Problem) -> tuple[Array, Array]:
    """d, and how far the root lies below the largest row sum.

    That rate is held as a multiple of the mean of d, which makes the system regular.
    """
    killing = problem.masked(problem.max(problem.stored) - problem.stored)
    pivot = problem.masked(problem.rates.row_sums() + killing, 1)
    eps = problem.rounding.eps
    weight = 1 / problem.sum(1 / pivot) / 2

    def rate(d: Array) -> Array:
        return weight * problem.sum(d)

    def refine(old: _State) -> _State:
        d = old.d
        now = rate(d)
        v = 1 - d

        def product(t: Array) -> Array:
            return problem.masked(t + (rate(t) * v - now * t - problem.rates.matvec(t)) / pivot)

        residual = problem.masked((outflow(problem, d, killing) - now * v) / pivot)
        size = problem.max(abs(residual))
        unit = jnp.where(size > 0, size, 1)
        t, solved = bicgstab(
            product, residual / unit, lambda _, r: problem.max(abs(r)) < problem.rounding.six_digits
        )
        going = solved & (size < old.residual / 2) & (size > eps * problem.max(abs(d)))
        return _State(d + unit * t, size, old.steps + 1, going & (old.steps < REFINEMENTS))

    steps = jnp.zeros_like(weight, int)
    start = _State(jnp.zeros_like(killing), jnp.full_like(weight, jnp.inf), steps, weight > 0)
    d = control.while_each(lambda state: state.going, refine, start).d
    return d, rate(d)
