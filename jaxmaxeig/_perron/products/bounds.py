"""The Collatz-Wielandt bounds that one product gives, and the best of them so far."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._core import History, Options
from ..._jax import pytree
from ..._numerics.arrays import where
from ..._problem import Problem
from ..._problem.rounding import at_least
from .unit import Scales


@pytree
class Bracketed:
    """v is positive, with flow = Rv / v. `support` is where the eigenvector is not negligible.
    `idle` counts the steps that gained little, as judged by the `spread` of the ratios."""

    v: Array
    flow: Array
    support: Array
    report: History
    spread: Array
    idle: Array
    done: Array

    @property
    def width(self) -> Array:
        return self.report.upper - self.report.lower


@dataclass(frozen=True)
class ProductBounds:
    problem: Problem
    options: Options
    scales: Scales
    diagonal: Array

    @property
    def stiff(self) -> Array:
        """The rows whose diagonal is negative, and far larger than the root."""
        return self.problem.states & (self.diagonal < -self.scales.size)

    @property
    def resolution(self) -> Any:
        rounding = self.problem.rounding
        return at_least(512 * rounding.eps, 4 * rounding.row)

    def scale(self, report: History) -> Array:
        return abs(report.upper) + self.scales.size

    def are_closed(self, report: History) -> Array:
        accurate = report.upper - report.lower <= self.resolution * self.scale(report)
        return accurate | self.options.satisfied(report.lower, report.upper)

    def first(self, v: Array, zero: Array) -> Bracketed:
        infinite = jnp.full_like(self.scales.size, jnp.inf)
        unknown = History(self.scales.size, infinite, -infinite, infinite)
        return self.at(v, Bracketed(v, v, self.problem.states, unknown, infinite, zero, zero > 0))

    def at(self, v: Array, old: Bracketed) -> Bracketed:
        problem, rounding = self.problem, self.problem.rounding
        v = problem.masked(jnp.maximum(v / problem.max(v), rounding.tiny / rounding.eps), 1)
        flow = problem.rates.matvec(v) / v
        lower, upper = self._bracket(flow, problem.states, self.scales.lost / v)
        lower, upper = jnp.fmax(lower, old.report.lower), jnp.fmin(upper, old.report.upper)
        report = History(upper, old.report.upper, lower, upper)
        done = self.are_closed(report)
        return replace(old, v=v, flow=flow, support=problem.states, report=report, done=done)

    def cut_to(self, cut: Array, old: Bracketed) -> Bracketed:
        """A vector with zeros gives a lower bound that can close even if the matrix is reducible,
        or a tail has not converged."""
        flow = self.problem.rates.matvec(cut) / jnp.where(cut > 0, cut, 1)
        lower, _ = self._bracket(flow, cut > 0)
        report = replace(old.report, lower=jnp.fmax(old.report.lower, lower))
        return replace(old, report=report, support=cut > 0)

    def with_room(self, old: Bracketed) -> Bracketed:
        """The ratio of a stiff row is all rounding error. A slightly larger entry of v takes it
        far below the root, and a slightly smaller one far above."""
        problem = self.problem

        def bounds(side: Array) -> tuple[Array, Array]:
            v = old.v * (1 + where(self.stiff, side * 16 * problem.rounding.row))
            return self._bracket(problem.rates.matvec(v) / v, problem.states, self.scales.lost / v)

        lowers, uppers = lax.map(bounds, jnp.array([-1, 1], self.scales.size.dtype))
        lower, upper = jnp.fmax(lowers[0], old.report.lower), jnp.fmin(uppers[1], old.report.upper)
        return replace(old, report=replace(old.report, lower=lower, upper=upper))

    def _bracket(self, flow: Array, keep: Array, lost: Array | float = 0) -> tuple[Array, Array]:
        problem = self.problem
        lower, upper = problem.collatz_wielandt(flow, self.diagonal, keep & problem.states, lost)
        return lower, jnp.minimum(upper, problem.exact_bounds()[1])
