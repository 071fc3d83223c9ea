"""The left vector u, given the right one v.

The H-transform by v turns A into a Markov chain whose stationary law is u v. Its pivots are
sums, and the transposed system has the same pivots, so every entry of u is accurate.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ._auto.matrix_free import left_by_products
from ._forms.base import Balance
from ._iteration import Solution, if_any
from ._options import Options
from ._problem import Problem
from ._wide import Wide, full_like, where


def with_left(problem: Problem, solution: Solution, options: Options) -> Solution:
    """Fill in the left vector of the members whose solve did not yield it."""
    if problem.complex:
        return solution
    if not problem.rates.factorises:
        return left_by_products(problem, solution, options)

    def attempt(stage: Callable[..., tuple[Wide, Array]], solution: Solution) -> Solution:
        needed = solution.ok & problem.all(solution.left.m == 0)

        def run(solution: Solution) -> Solution:
            left, found = stage(problem, solution)
            return solution.update(needed & found, left=problem.only(left))

        return if_any(needed, run, solution)

    return attempt(_in_wide, attempt(_in_floats, solution))


def _in_floats(problem: Problem, solution: Solution) -> tuple[Wide, Array]:
    """For an irreducible chain whose law is in range: drain it at one state, and feed it there."""
    v = problem.only(solution.vector, 1)
    chain = problem.rates.scaled(v)
    out = chain.row_sums()
    drain = where(problem.states & (jnp.cumsum(problem.states, 0) == 1), out + (out == 0))
    law, pivots = chain.solve_transposed(Balance.of_slack(problem.only(drain, 1)), drain[:, None])
    law = law[:, 0]
    in_range = problem.min(law) > problem.reach * problem.max(law)
    in_range &= problem.min(pivots) > problem.reach * jnp.maximum(problem.max(out), 1)
    return Wide.of(law) / v, in_range & problem.all(v > 0)


def _in_wide(problem: Problem, solution: Solution) -> tuple[Wide, Array]:
    """For any chain: drain and feed all of it, at an infinitesimal rate.

    States where v is zero lie downstream. They keep their own rows of the shifted matrix, in a
    frame so small that the chain does not feel them.
    """
    assert solution.cover is not None
    v, outside = solution.vector, problem.only(solution.cover[:, 1], 1)
    support, drain = v > 0, Wide.infinitesimal(v.dtype)
    frame = where(
        support, v, problem.only(solution.cover[:, 0], 1) * Wide.infinitesimal(v.dtype, 2)
    )
    chain = problem.rates.apply(Wide.exact).scaled(frame)
    if problem.generator:
        balance = Balance.of_slack(where(support, drain, outside))
    else:
        # A deficit as large as the diagonal selects plain pivots.
        diagonal = where(support, chain.row_sums() + drain, outside)
        balance = Balance.of_both(
            where(support, drain * full_like(v, 1)), where(~support, outside), diagonal
        )
    law, _ = chain.solve_transposed(balance, where(support, full_like(v, 1))[:, None])
    left = law[:, 0] / frame
    negligible = Wide.infinitesimal(v.dtype, 0.5).scaled_by(problem.max(left.e))
    return where(left.e > negligible.e, left), jnp.ones_like(solution.ok)
