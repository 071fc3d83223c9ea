"""A generator that mixes quickly and is seldom killed, by products alone.

Its vector is v = 1 - d for a shortfall d that may be far below rounding. The rates take a constant
to exactly zero, so an equation for d has only small terms, and nothing large cancels.
"""

import jax.numpy as jnp
from jax import Array

from .._arithmetic.krylov import bicgstab
from .._plumbing import control
from .problem import Problem

REFINEMENTS = 12


def outflow(problem: Problem, d: Array, killing: Array) -> Array:
    """(z - A) v for the largest row sum z, given the `killing` that is left under that shift."""
    return killing * (1 - d) + problem.rates.map(lambda i, j, r: r * (j - i), d, d).row_sums()


def shortfall(problem: Problem) -> tuple[Array, Array]:
    """d, and how far the root lies below the largest row sum.

    That rate is held as a multiple of the mean of d, which makes the system regular.
    """
    killing = problem.only(problem.max(problem.stored) - problem.stored)
    pivot, eps = problem.only(problem.rates.row_sums() + killing, 1), problem.rounding.eps
    weight = 1 / problem.sum(1 / pivot) / 2

    def rate(d: Array) -> Array:
        return weight * problem.sum(d)

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        d, before, count, _ = carry
        now, v = rate(d), 1 - d

        def product(t: Array) -> Array:
            return problem.only(t + (rate(t) * v - now * t - problem.rates.matvec(t)) / pivot)

        residual = problem.only((outflow(problem, d, killing) - now * v) / pivot)
        size = problem.max(abs(residual))
        unit = jnp.where(size > 0, size, 1)
        t, solved = bicgstab(product, residual / unit, lambda _, r: problem.max(abs(r)) < eps**0.4)
        going = solved & (size < before / 2) & (size > eps * problem.max(abs(d)))
        return d + unit * t, size, count + 1, going & (count < REFINEMENTS)

    count = jnp.zeros_like(weight, int)
    start = jnp.zeros_like(killing), jnp.full_like(weight, jnp.inf), count, weight > 0
    d = control.while_each(lambda carry: carry[-1], refine, start)[0]
    return d, rate(d)
