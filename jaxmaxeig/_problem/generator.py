"""A matrix that is held with its row sums, so that no diagonal is ever rounded.

A product with it would cancel, so its root is bracketed by solves, which never subtract.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from .._core import Wide, if_any, pytree
from .._core.arrays import full_like, largest_of, stack, where
from .eigentriple import Eigentriple
from .factors import PivotRule
from .increments import refined, subtracted, too_coarse
from .problem import Problem, T
from .rates import Rates
from .resolvent import Interval, Iterates, Resolvent, Solved
from .rounding import Bounds


@pytree
class GeneratorProblem(Problem):
    exact_products: ClassVar[bool] = False

    def restricted(self) -> Self:
        """A jump to a masked state kills."""
        if self.mask is None:
            return self
        lost = self.rates.map(lambda _, j, r: where(~j, r), None, self.mask).row_sums()
        return Problem.restricted(replace(self, stored=self.stored - lost))

    @property
    def diagonal(self) -> Array:
        return self.stored - self.rates.row_sums()

    @property
    def row_sums(self) -> Array:
        return self.stored

    @property
    def cancellation(self) -> Array:
        return jnp.zeros_like(self.stored)

    def with_cancellation(self, f: Callable[[Array], Array], b: Array) -> tuple[Array, Array]:
        return f(b[:, None])[:, 0], self.cancellation[0]

    def exact_bounds(self) -> tuple[Array, Array]:
        return self.min(self.stored), self.max(self.stored)

    def diagonal_error(self, diagonal: Array) -> Array:
        return self.rounding.row * self.max(abs(diagonal))

    def sharper(self, by_product: T, by_solve: T) -> T:
        return by_solve

    def bracket(self, bounds: Bounds, flow: Array) -> tuple[Array, Array]:
        allowance = bounds.allowance(self.rounding)
        # Underflow in a solve is then negligible, and so is a subnormal killing rate.
        least = self.rounding.safe_min * jnp.maximum(self.max(abs(self.diagonal)), 1)
        exact = (bounds.solves == 0) & self.all(Wide.exact(self.stored).m == 0)
        allowance = jnp.where(exact | (abs(bounds.middle) > least), allowance, jnp.inf)
        return bounds.lower - allowance, bounds.upper + allowance

    def resolvent(self) -> Resolvent:
        return _Resolvent(self, self.rates, self.stored, self.rounding)

    def left_rule(self, chain: Rates, support: Array, killing: Wide, given: Wide) -> PivotRule:
        return PivotRule.of_slack(where(support, killing, given))

    def with_increments(self, triple: Eigentriple, ok: Array) -> Eigentriple:
        steps = subtracted(self.rates, triple)
        if not self.complex:
            triple = replace(triple, refined=ok & too_coarse(self, triple, steps))
        return replace(triple, increments=(steps,))

    def with_refinement(self, triple: Eigentriple) -> Eigentriple:
        if self.complex or not triple.increments:
            return triple
        steps = if_any(triple.refined, partial(refined, self, triple), *triple.increments)
        return replace(triple, increments=(steps,))

    def increments(self, triple: Eigentriple) -> tuple[Rates, ...]:
        steps = subtracted(self.rates, triple)
        return (steps if self.complex else refined(self, triple, steps),)

    def flux(self, row: Any, column: Any, rate: Array, *increments: Array) -> Array:
        """A rate also lowers the diagonal."""
        (weight, f_i, x_i), (_, x_j), (increment,) = row, column, increments
        stay = (weight * f_i).times(rate) * x_i
        near = (abs(increment) < 0.5) & (x_i * x_j != 0)
        return jnp.where(near, stay * increment, super().flux(row, column, rate) - stay)


class _Resolvent(Resolvent):
    limits = -jnp.inf, 0

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        # The infinitesimal keeps a closed class from being singular.
        self.gap = self.states.only(self.gap + Wide.infinitesimal(self.gap.dtype), 1)
        self.resolution = Wide.infinitesimal(self.gap.dtype, 2)
        self.unshifted = self.rates.factor(PivotRule.of_slack(self.gap))

    def first_bounds(self, upper: Array) -> tuple[Wide, Wide]:
        top = Wide.of(jnp.fmin(upper, 0))
        return full_like(top, -1) * Wide.infinitesimal(upper.dtype, -1), top

    def solve(self, t: Wide, old: Iterates) -> Solved:
        """After the H-transform by the iterate, a safe shift leaves no deficit to subtract.

        A second solve, with no shift, then takes the new ratios from the caller's own rates, so
        that the errors of a bold step are forgotten. All steps share its factorisation.
        """
        states, v, known = self.states, old.vectors[:, 0], old.slack.m[:, 0] > 0
        h = where(known, v, full_like(v, 1))
        net = states.only(where(known, old.slack[:, 0], self.gap) + t, 1)
        diagonal = states.only(self.gap + self.rates.row_sums() + t, 1)
        rule = PivotRule.of_both(where(net > 0, net), where(net.m < 0, -net), diagonal)
        factors, b = self.rates.scaled(h).factor(rule), v / h
        x = factors.solve(stack([b, where(old.dominant, b)], 1))
        w = x * h[:, None]
        y = self.unshifted.solve(w)
        slack = where(states.only(jnp.ones_like(known))[:, None], w / y)
        new, above = Iterates(y.normalized(), slack, old.dominant), states.all(factors.pivots > 0)
        return Solved(new, above, states.all(net.m >= 0), b[:, None] / x, slack[:, 0])

    def measure(self, solved: Solved, upper: Array, unit: Array) -> tuple[Array, Array, Array]:
        scale = self.states.min(solved.scale.in_unit(unit))
        return -scale, scale, jnp.zeros_like(scale)

    def bracket(self, at: Interval, end: Iterates, done: Array) -> tuple[Array, Array, Array]:
        """Collatz-Wielandt for the inverse of origin I - A, whose solve never subtracts."""
        rounding, unit = self.rounding, self.states.min(end.slack.e[:, 0])
        slack = end.slack.in_unit(unit)
        slow = self.states.min(slack[:, 0]) * (1 - rounding.solve)
        fast = largest_of(slack[:, 1], end.vectors[:, 1] > 0) * (1 + rounding.solve)
        fast = jnp.where(fast > 0, self._unsaturated(fast), jnp.inf)
        offsets = -jnp.stack([fast, jnp.clip(-at.upper.in_unit(unit), slow, fast), slow])
        # What is left of the infinitesimal is exactly zero.
        zero = (unit < Wide.infinitesimal(slow.dtype, 0.5).e) & (offsets > -jnp.inf)
        return jnp.where(zero, 0, offsets), unit, fast - slow <= rounding.tolerance * slow

    def downstream(self, t: Wide, end: Iterates) -> Wide:
        return stack([end.vectors[:, 0], abs(end.slack[:, 0] + t)], 1)
