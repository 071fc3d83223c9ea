"""The left vector u, given the right one v.

The H-transform by v turns A into a Markov chain whose stationary distribution is u v.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import Options, Solution
from .._jax import any_member, control
from .._numerics import Wide
from .._numerics.arrays import full_like, where
from .._problem import Problem
from .distribution import stationary_of
from .route import Stage, eliminates, lacks_left


def _in_floats(problem: Problem, solution: Solution, options: Options) -> Solution:
    v, wanted = problem.masked(solution.vector, 1), lacks_left(problem, solution)
    left, good = stationary_of(problem, problem.rates.scaled(v), wanted).left_vector(problem, v)
    return solution.update(wanted & good, left=problem.masked(left))


class _Left(NamedTuple):
    """A class that nearly ties, and is only fed, gives the distribution an `error`. Were the tie
    exact, the distribution would be the `limit`, which starts from the last such class."""

    pi: Wide
    error: Array
    limit: Wide


def _in_wide(problem: Problem, solution: Solution, options: Options) -> Solution:
    """For any chain: kill and restart it everywhere, at an infinitesimal rate.

    States where v is zero lie off the support. They keep their own rows of the shifted matrix, with
    an h so small that the chain does not feel them.
    """
    assert solution.off_support is not None
    v = solution.vector
    ones = full_like(solution.vector, 1)
    h, rows, backward_error = (problem.masked(x, 1) for x in solution.off_support)
    support = v > 0
    h = where(support, v, h * Wide.infinitesimal(v.dtype, 2))
    chain = problem.rates.widened().scaled(h)
    rule = problem.left_rule(chain, support, Wide.infinitesimal(v.dtype) * ones, rows)
    factors, rounding = chain.factor(rule), problem.rounding
    start = ones if options.u0 is None else v * options.u0

    def solve(k: Array, old: _Left) -> _Left:
        """The distribution, then its error, then the limit."""
        last = old.error >= problem.max(old.error) * (1 - 4 * rounding.six_digits)
        again = where(
            jnp.where(k == 1, ~support, last), old.pi * where(k == 1, backward_error, ones)
        )
        x = factors.solve_transposed(where(k == 0, where(support, start), again))
        error = where((k == 1) & (old.pi > 0), rounding.eps * (x / old.pi).rounded(), old.error)
        return _Left(where(k == 0, x, old.pi), error, x)

    blank = _Left(ones, jnp.zeros_like(v.m), ones)
    end = control.fori_loop(0, jnp.where(any_member(~problem.all(support)), 3, 1), solve, blank)
    tied = 16 * problem.max(end.error) > 1
    left = where(tied, end.limit, end.pi) / h
    negligible = Wide.infinitesimal(v.dtype, 0.5).scaled_by(problem.max(left.e))
    left = where(left.e > negligible.e, left)
    # Rounding cannot tell that a tie is exact. Behind a weak link, that decides the vector.
    dropped = where(left.m == 0, problem.relative(end.pi / h))
    lost = problem.max(jnp.where(tied, dropped, end.error)) > rounding.vector_tolerance
    left = problem.masked(Wide(jnp.where(lost, jnp.nan, left.m), left.e))
    # The last pivot of each closed class is only the killing.
    closed = problem.masked(support & (factors.pivots < Wide.infinitesimal(v.dtype, 0.5)))
    multiple = solution.tied | (closed.sum(0) > 1)
    return solution.update(lacks_left(problem, solution), left=left, tied=multiple)


# For the members that have an answer, but not yet its left vector.
LEFT_IN_FLOATS = Stage(_in_floats, eliminates, lacks_left)
LEFT_IN_WIDE = Stage(_in_wide, eliminates, lacks_left, in_line=True)
