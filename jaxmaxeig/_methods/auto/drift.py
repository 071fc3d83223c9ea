"""A scale for a vector that spans many orders of magnitude, as under a drift.

Algorithm 2 gains a few orders with each factorisation. Newton's iteration on log v gains any
number: it asks that the logarithms of the ratios Av / v be equal. Their Jacobian is P - I, for the
Markov chain P that v makes of the matrix. Its solves have both signs, so it only proposes.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import where
from ..._core import History, Options, Solution, iterate
from ..._plumbing import pytree
from ..._problem import Problem
from .noda import noda_from

LIMIT = 24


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
    stay = Wide.of(problem.only(diagonal + lift + rounding.tiny, 1))

    def step(old: _State) -> _State:
        v = Wide.exp(old.log_v)
        image = problem.rates.widened().matvec(v) + stay * v
        chain = problem.rates.map(lambda i, j, r: (j / i).times(r), image, v)
        logs = (image / v).log()
        excess = problem.only(logs - problem.class_max(logs))
        # A little killing makes the equation regular.
        killing = jnp.clip(-problem.min(excess), rounding.eps**0.5, 1) * rounding.eps**0.4
        rule = problem.with_slack(killing * problem.ones)
        change = problem.only(chain.factor(rule).solve(excess))
        log_v = old.log_v + change
        # Beyond this, a logarithm has too few digits.
        log_v = jnp.fmax(log_v - problem.class_max(log_v), -(rounding.eps**-0.75))
        least, most = (jnp.exp(x) - lift for x in (problem.min(logs), problem.max(logs)))
        moves = problem.max(problem.class_max(change) - change) > 1
        done = ~moves | (old.count >= LIMIT)
        return _State(problem.only(log_v), History(most, most, least, most), old.count + 1, done)

    zero = jnp.zeros_like(solution.steps)
    report = History(solution.upper, solution.upper, solution.lower, solution.upper)
    start = _State(jnp.zeros_like(diagonal), report, zero, zero > 0)
    end, solution = iterate(step, start, solution, options)
    found = noda_from(Wide.exp(end.log_v), problem, solution, options)
    better = found.ok | (found.upper - found.lower < solution.upper - solution.lower)
    return where(better, found, replace(solution, steps=found.steps, history=found.history))
