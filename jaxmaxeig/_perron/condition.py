"""Whether the vector has its digits. A bracket verifies only  the value.

The H-transform by v turns the matrix into a Markov chain. An error e_i on the diagonal moves log v
by the sum of e along the chain's path, until that has forgotten its start. So v is ill-conditioned
just if the chain mixes slowly, as where two parts that nearly tie are weakly joined.

A quick stage bounds that time from what it has at hand. If the bound is too coarse, or there is
none, `CONDITION` measures the error with one more factorisation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import Options, Solution
from .._jax import any_member, control
from .._numerics import Wide
from .._numerics.arrays import full_like, index, largest_of, scattered, where
from .._problem import Factors, PivotRule, Problem, Rates
from .route import Stage, eliminates, is_unverified

PROBES = 3
# Two means of a random probe differ by about the inverse of this.
MARGIN = 8


def likeliest(problem: Problem, weights: Array) -> Array:
    """1 at a state of the greatest weight, and 0 elsewhere."""
    states = index(problem.n, weights).astype(weights.dtype)
    heaviest = problem.max(jnp.where(weights >= problem.max(weights), states, -1))
    return (states == heaviest).astype(weights.dtype)


def hitting_time(problem: Problem, factors: Factors, w: Array, killing: Array, v: Wide) -> Array:
    """A bound on the mean time to reach a likely state. The H-transform by w turns the matrix of
    the `factors` into a chain with this `killing`.

    If every state gets there alive with the chance p, that takes (1 - p) / p lifetimes at most.
    Where there is no transposed solve to find the distribution, the greatest entry of v must do.
    """
    if problem.rates.explicit:
        weights = w * factors.solve_transposed(problem.masked(killing * problem.ones))
    else:
        weights = problem.relative(v)
    visits = factors.solve(likeliest(problem, weights) * w * killing) / w
    p = problem.min(visits) / problem.max(visits)
    return (1 - p + problem.rounding.attainable) / (p * killing)


class _Test(NamedTuple):
    turn: Array
    lost: Array


def checked(
    problem: Problem, solution: Solution, backward_error: Array, watched: Any = True
) -> Solution:
    """With NaN for the vectors that rounding decides, given its size on each row's diagonal.

    Only the entries of the `watched` states count.
    """
    unverified = is_unverified(problem, solution)
    lost = _is_lost(problem, solution.vector, backward_error, watched, unverified)
    return without_vectors(solution.update(unverified, forward_error=0), lost)


def _is_lost(
    problem: Problem, v: Wide, backward_error: Array, watched: Any, unverified: Array
) -> Array:
    rounding = problem.rounding
    support = problem.masked(v.m > 0)
    h = where(support, v, full_like(v, 1))

    def jump(row: tuple[Wide, Array], column: tuple[Wide, Array], r: Array) -> Array:
        return where(row[1] & column[1] & (r > 0), (column[0] / row[0]).times(r))

    chain = problem.rates.map(jump, (h, support), (h, support))
    flow = chain.row_sums()
    size = backward_error + problem.own_backward_error(flow)
    error = rounding.eps / 2 * size
    edges = problem.rates.map(lambda i, j, r: where(i & j, r), support, support).edges()

    def test(old: _Test) -> _Test:
        """A multiple root has vectors that do not agree, and need not. As a loop, the test for
        that is compiled with the first."""
        second = old.turn > 0
        rates = chain.apply(lambda r, edge: jnp.where(second, edge, r), edges)
        killing = jnp.where(second, rounding.tiny**0.5, error)
        agree = _spread(problem, rates, killing, support & watched) <= rounding.vector_tolerance
        return _Test(old.turn + 1, old.lost & (agree == second))

    start = _Test(jnp.array(0), unverified)
    return control.while_loop(lambda old: (old.turn < 2) & any_member(old.lost), test, start).lost


def without_vectors(solution: Solution, lost: Array) -> Solution:
    unknown = Wide(solution.vector.m * jnp.nan, solution.vector.e)
    return solution.update(lost, vector=unknown, left=None if solution.left is None else unknown)


def _spread(problem: Problem, chain: Rates, killing: Array, support: Array) -> Array:
    """How much a random function's mean at the place of death depends on the start."""
    total = chain.row_sums() + killing
    jumps = chain.map(lambda total, _, r: where(r > 0, r / total), total, None)
    dying = jnp.where(total > 0, jnp.maximum(killing / total, problem.rounding.tiny**0.9), 1)
    probes = scattered(problem.n, PROBES, dying) * dying[:, None]
    means = jumps.factor(PivotRule.of_slack(dying)).solve(probes)
    most = largest_of(means, support[:, None])
    least = -largest_of(-means, support[:, None])
    return MARGIN * (most - least).max(0)


def _condition(problem: Problem, solution: Solution, options: Options) -> Solution:
    return checked(problem, solution, solution.backward_error)


CONDITION = Stage(_condition, eliminates, is_unverified, costly=True, in_line=True)
