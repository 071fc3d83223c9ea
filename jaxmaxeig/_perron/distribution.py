"""The stationary distribution of a Markov chain, in floats.

If the chain is killed everywhere at one small rate, the place of its death has nearly that
distribution, and more nearly each time that it is restarted from there. A lifetime is one
transposed solve. No pivot subtracts, so every entry is accurate. docs/proofs.md bounds what
underflow can do.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import control, if_any
from .._numerics import Wide
from .._numerics.arrays import where
from .._problem import Factors, Problem, Rates, transposed
from .._problem.rates import Linear
from .condition import likeliest

RESTARTS = 16


class Distribution(NamedTuple):
    """At a scale that leaves room below. `anywhere` is the place of the first death after a
    uniform start, and `lost` bounds the effect of underflow."""

    pi: Array
    anywhere: Array
    lost: Array
    settled: Array

    def left_vector(
        self, problem: Problem, v: Wide, support: Problem | None = None
    ) -> tuple[Wide, Array]:
        """The left vector that goes with the right one v, and whether it is good.

        An entry near the end of the float range need not have its digits.
        """
        rounding = problem.rounding
        scale = problem.relative(v)
        may_fade = (support or problem).min(scale) > rounding.safe_min
        floor = where(may_fade, scale * (rounding.tiny**0.88 * problem.sum(self.pi)))
        accurate = (self.lost <= rounding.eps * self.pi + floor) & (self.pi < jnp.inf)
        if support is not None:
            accurate = if_any(
                ~problem.all(support.states), partial(self._or_zero, problem), accurate
            )
        good = self.settled & problem.all(accurate & (self.anywhere > 0) & (v > 0))
        return where(self.pi > 0, Wide.of(self.pi) / v), good

    def _or_zero(self, problem: Problem, accurate: Array) -> Array:
        """If the pattern leads nowhere else, the zeros are true ones."""
        reached = self.pi > 0
        fed = transposed(problem.rates.edges().matvec, reached.astype(self.pi.dtype)) > 0
        return accurate | ~reached & problem.all(reached | ~fed)


class _Restart(NamedTuple):
    pi: Array
    anywhere: Array
    change: Array
    restarts: Array
    going: Array


def by_restarts(
    problem: Problem, support: Problem, resolvent: Linear, underflow: Array, wanted: Array
) -> Distribution:
    """`underflow` is the chance that one entry of the factors, if it is lost, changes a life."""
    rounding = problem.rounding
    scale = rounding.tiny**-0.5
    share = underflow * problem.size * problem.size

    def restart(old: _Restart) -> _Restart:
        k = old.restarts
        pi = resolvent(if_any(k == 1, lambda pi: likeliest(support, pi) * scale, old.pi))
        anywhere = jnp.where(k == 0, pi, old.anywhere)
        moved = abs(pi - old.pi)
        change = problem.max(where(moved > share * anywhere, moved / pi))
        hopeful = (k < 3) | (8 * change < old.change) & (k < RESTARTS)
        pi, change = where(old.going, (pi, change), (old.pi, old.change))
        unsettled = (k < 2) | (change > 4 * rounding.attainable)
        return _Restart(pi, anywhere, change, k + 1, old.going & hopeful & unsettled)

    uniform = problem.masked(problem.ones * (scale / problem.size))
    start = _Restart(uniform, uniform, jnp.full_like(underflow, jnp.inf), jnp.array(0), wanted)
    end = control.while_going(restart, start)
    return Distribution(end.pi, end.anywhere, share * end.anywhere, end.change <= rounding.solve)


def stationary_of(problem: Problem, chain: Rates, wanted: Array) -> Distribution:
    """It is `settled` if the chain has one closed class, and forgets its start long before a tiny
    killing takes effect."""
    regularisation = problem.rounding.tiny**0.5
    fastest = problem.max(chain.row_sums())
    fastest += fastest == 0
    killing = regularisation * fastest
    factors = chain.factor(problem.with_slack(killing * problem.ones))
    underflow = regularisation * jnp.maximum(fastest, 1 / fastest)

    def resolvent(x: Array) -> Array:
        return factors.solve_transposed(x * killing)

    found = by_restarts(problem, problem, resolvent, underflow, wanted)
    # A part that is never left keeps what has started in it.
    forgets = found.anywhere <= 2 * found.pi + 0.25 / regularisation / problem.size / problem.size
    return found._replace(settled=found.settled & problem.all(forgets))


def stationary_from_factors(
    problem: Problem, support: Problem, factors: Factors, w: Array, killing: Array, wanted: Array
) -> Distribution:
    """The H-transform by w turns the matrix of the `factors` into a chain with this `killing`."""
    w = problem.masked(w / problem.max(w), 1)
    fastest = jnp.maximum(problem.max(factors.pivots) + problem.max(abs(problem.diagonal)), 1)
    underflow = problem.rounding.tiny * (fastest * fastest / killing / problem.min(w))

    def resolvent(x: Array) -> Array:
        return w * factors.solve_transposed(x * killing / w)

    return by_restarts(problem, support, resolvent, underflow, wanted)
