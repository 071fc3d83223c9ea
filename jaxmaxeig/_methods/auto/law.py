"""The stationary law of a Markov chain, in floats.

If the chain is killed everywhere at one small rate, the place of its death has nearly that law,
and more nearly each time that it is restarted from there. A lifetime is one transposed solve. No
pivot subtracts, so every entry is accurate. docs/proofs.md bounds what underflow can do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import where
from ..._plumbing import any_member, control
from ..._problem import PivotRule, Problem, Rates
from ..._problem.rates import Linear
from ..condition import likeliest

LIFETIMES = 16


class Law(NamedTuple):
    """At a scale that leaves room below. `anywhere` is the place of the first death after a
    uniform start, and `lost` bounds the effect of underflow."""

    law: Array
    anywhere: Array
    lost: Array
    settled: Array

    def over(self, problem: Problem, v: Wide) -> tuple[Wide, Array]:
        """The left vector that goes with the right one v, and whether it is good.

        An entry near the end of the float range need not have its digits.
        """
        rounding, scale = problem.rounding, problem.relative(v)
        may_fade = problem.min(scale) > rounding.safe_min
        floor = where(may_fade, scale * (rounding.tiny**0.88 * problem.sum(self.law)))
        sharp = (self.lost <= rounding.eps * self.law + floor) & (self.law < jnp.inf)
        good = self.settled & problem.all(sharp & (self.anywhere > 0) & (v > 0))
        return where(self.law > 0, Wide.of(self.law) / v), good


def by_restarts(problem: Problem, lifetime: Linear, underflow: Array, wanted: Array) -> Law:
    """`underflow` is the chance that one entry of the factors, if it is lost, changes a life."""
    rounding, scale = problem.rounding, problem.rounding.tiny**-0.5
    share = underflow * problem.size * problem.size

    def restart(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        old, anywhere, before, k, going = carry
        new = lifetime(jnp.where(k == 1, likeliest(problem, old) * scale, old))
        anywhere = jnp.where(k == 0, new, anywhere)
        change = problem.max(where(abs(new - old) > share * anywhere, abs(new - old) / new))
        hopeful = (k < 3) | (8 * change < before) & (k < LIFETIMES)
        new, change = where(going, (new, change), (old, before))
        unsettled = (k < 2) | (change > 4 * rounding.noise)
        return new, anywhere, change, k + 1, going & hopeful & unsettled

    uniform = problem.only(problem.ones * (scale / problem.size))
    start = uniform, uniform, jnp.full_like(underflow, jnp.inf), jnp.array(0), wanted
    law, anywhere, change, *_ = control.while_loop(lambda c: any_member(c[-1]), restart, start)
    return Law(law, anywhere, share * anywhere, change <= rounding.solve)


def law_of(problem: Problem, chain: Rates, wanted: Array) -> Law:
    """It is `settled` if the chain has one closed class, and forgets its start long before a faint
    killing takes effect."""
    faint, fastest = problem.rounding.tiny**0.5, problem.max(chain.row_sums())
    fastest += fastest == 0
    killing = faint * fastest
    factors = chain.factor(PivotRule.of_slack(problem.only(killing * problem.ones, 1)))
    underflow = faint * jnp.maximum(fastest, 1 / fastest)
    found = by_restarts(problem, lambda x: factors.solve_transposed(x * killing), underflow, wanted)
    # A part that is never left keeps what has started in it.
    forgets = found.anywhere <= 2 * found.law + 0.25 / faint / problem.size / problem.size
    return found._replace(settled=found.settled & problem.all(forgets))
