"""A scale for a vector that spans many orders of magnitude, as under a drift.

Algorithm 2 gains a few orders with each factorisation. Newton's iteration on log v gains any
number: it asks that the logarithms of the ratios Av / v be equal. Their Jacobian is P - I, for the
Markov chain P that v makes of the matrix. Its solves have both signs, so it only proposes.
"""

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._core import History, Options, Solution, iterate
from ..._plumbing import pytree
from ..._problem import PivotRule, Problem
from .noda import noda_from

LIMIT = 30


@pytree
class _State:
    log_v: Array
    report: History
    count: Array
    done: Array


def rescaled(problem: Problem, solution: Solution, options: Options) -> Solution:
    """Algorithm 2 after the H-transform by a vector that is right to within a small factor."""
    rounding, diagonal = problem.rounding, problem.diagonal
    # This makes every ratio positive.
    lift = problem.max(abs(diagonal)) * rounding.eps**0.5 - problem.min(diagonal)
    steepest = -jnp.log(rounding.tiny).astype(lift.dtype) / 2

    def step(old: _State) -> _State:
        def flow(i: Array, j: Array, rate: Array) -> Array:
            return rate * jnp.exp(jnp.minimum(j - i, steepest))

        flows = problem.rates.map(flow, old.log_v, old.log_v)
        ratios = problem.only(flows.row_sums() + (diagonal + lift) + rounding.tiny, 1)
        logs = jnp.log(ratios)
        excess = problem.only(logs - problem.class_max(logs))
        # A little killing makes the equation regular.
        killing = jnp.clip(-problem.min(excess), rounding.eps**0.5, 1) * rounding.eps**0.4
        rule = PivotRule.of_slack(problem.only(killing * ratios, 1))
        change = flows.factor(rule).solve(excess * ratios)
        change = problem.only(change - problem.class_max(change))
        size = -problem.min(change)
        log_v = old.log_v + jnp.where(size < jnp.inf, change, 0)
        least, most = problem.min(ratios) - lift, problem.max(ratios) - lift
        done = ~(size > 1) | (size == jnp.inf) | (old.count >= LIMIT)
        return _State(log_v, History(most, most, least, most), old.count + 1, done)

    zero, known = jnp.zeros_like(solution.steps), (solution.upper,) * 2
    report = History(*known, solution.lower, solution.upper)
    start = _State(0 * problem.ones, report, zero, zero > 0)
    end, solution = iterate(step, start, solution, options)
    return noda_from(Wide.exp(end.log_v - problem.class_max(end.log_v)), problem, solution, options)
