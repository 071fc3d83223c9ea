"""The stationary law of a Markov chain, in floats.

If the chain is killed everywhere at one small rate, the place of its death has nearly that law,
and more nearly each time that it is restarted from there. A lifetime is one transposed solve. No
pivot subtracts, so every entry is accurate. docs/proofs.md bounds what underflow can do.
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

LIFETIMES = 16


class Law(NamedTuple):
    """At a scale that leaves room below. `anywhere` is the place of the first death after a
    uniform start, and `lost` bounds the effect of underflow."""

    law: Array
    anywhere: Array
    lost: Array
    settled: Array

    def over(self, problem: Problem, v: Wide, support: Problem | None = None) -> tuple[Wide, Array]:
        """The left vector that goes with the right one v, and whether it is good.

        An entry near the end of the float range need not have its digits.
        """
        rounding = problem.rounding
        scale = problem.relative(v)
        may_fade = (support or problem).min(scale) > rounding.safe_min
        floor = where(may_fade, scale * (rounding.tiny**0.88 * problem.sum(self.law)))
        sharp = (self.lost <= rounding.eps * self.law + floor) & (self.law < jnp.inf)
        if support is not None:
            sharp = if_any(~problem.all(support.states), partial(self._or_zero, problem), sharp)
        good = self.settled & problem.all(sharp & (self.anywhere > 0) & (v > 0))
        return where(self.law > 0, Wide.of(self.law) / v), good

    def _or_zero(self, problem: Problem, sharp: Array) -> Array:
        """If the pattern leads nowhere else, the zeros are true ones."""
        reached = self.law > 0
        fed = transposed(problem.rates.edges().matvec, reached.astype(self.law.dtype)) > 0
        return sharp | ~reached & problem.all(reached | ~fed)


class _Restart(NamedTuple):
    law: Array
    anywhere: Array
    change: Array
    lives: Array
    going: Array


def by_restarts(
    problem: Problem, support: Problem, lifetime: Linear, underflow: Array, wanted: Array
) -> Law:
    """`underflow` is the chance that one entry of the factors, if it is lost, changes a life."""
    rounding = problem.rounding
    scale = rounding.tiny**-0.5
    share = underflow * problem.size * problem.size

    def restart(old: _Restart) -> _Restart:
        k = old.lives
        law = lifetime(if_any(k == 1, lambda law: likeliest(support, law) * scale, old.law))
        anywhere = jnp.where(k == 0, law, old.anywhere)
        moved = abs(law - old.law)
        change = problem.max(where(moved > share * anywhere, moved / law))
        hopeful = (k < 3) | (8 * change < old.change) & (k < LIFETIMES)
        law, change = where(old.going, (law, change), (old.law, old.change))
        unsettled = (k < 2) | (change > 4 * rounding.noise)
        return _Restart(law, anywhere, change, k + 1, old.going & hopeful & unsettled)

    uniform = problem.only(problem.ones * (scale / problem.size))
    start = _Restart(uniform, uniform, jnp.full_like(underflow, jnp.inf), jnp.array(0), wanted)
    end = control.while_going(restart, start)
    return Law(end.law, end.anywhere, share * end.anywhere, end.change <= rounding.solve)


def law_of(problem: Problem, chain: Rates, wanted: Array) -> Law:
    """It is `settled` if the chain has one closed class, and forgets its start long before a faint
    killing takes effect."""
    faint = problem.rounding.tiny**0.5
    fastest = problem.max(chain.row_sums())
    fastest += fastest == 0
    killing = faint * fastest
    factors = chain.factor(problem.with_slack(killing * problem.ones))
    underflow = faint * jnp.maximum(fastest, 1 / fastest)

    def lifetime(x: Array) -> Array:
        return factors.solve_transposed(x * killing)

    found = by_restarts(problem, problem, lifetime, underflow, wanted)
    # A part that is never left keeps what has started in it.
    forgets = found.anywhere <= 2 * found.law + 0.25 / faint / problem.size / problem.size
    return found._replace(settled=found.settled & problem.all(forgets))


def law_from_factors(
    problem: Problem, support: Problem, factors: Factors, w: Array, killing: Array, wanted: Array
) -> Law:
    """The H-transform by w turns the matrix of the `factors` into a chain with this `killing`."""
    w = problem.only(w / problem.max(w), 1)
    fastest = jnp.maximum(problem.max(factors.pivots) + problem.max(abs(problem.diagonal)), 1)
    underflow = problem.rounding.tiny * (fastest * fastest / killing / problem.min(w))

    def lifetime(x: Array) -> Array:
        return w * factors.solve_transposed(x * killing / w)

    return by_restarts(problem, support, lifetime, underflow, wanted)
