"""The resolvent of a generator, whose origin lies above the root. Its diagonal is never rounded.

After the H-transform by the iterate, the row sums of the shifted matrix are the distances of the
ratios Av / v from the shift. The last solve has left those, so a safe shift needs no subtraction.

A fresh turn takes them from the caller's own rates instead, at the origin. It forgets the errors
of a bold shift, and gives the bracket by a solve.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from .._arithmetic import Number, Wide
from .._arithmetic.arrays import full_like, largest_of, stack, where
from .._arithmetic.units import Unit
from .._core import Downstream
from .._plumbing import barrier
from .brackets import by_solve
from .factors import PivotRule
from .resolvent import Images, Interval, Iterates, Resolvent, System

if TYPE_CHECKING:
    from .problem import Problem


class GeneratorResolvent(Resolvent):
    """In floats the origin is the largest row sum. In wide numbers, births may exceed it."""

    limits = -jnp.inf, 0
    proofs = 1

    def __init__(self, problem: "Problem", origin: Array, wide: bool) -> None:
        super().__init__(problem, origin, wide)
        # A faint killing keeps a closed class from being singular.
        self.faint: Number = Wide.infinitesimal(origin.dtype) if wide else problem.faint
        self.gap = barrier(problem.only(self.gap + self.faint, 1))
        self.out = barrier(self.rates.row_sums())
        if wide:
            self.resolution = Wide.infinitesimal(origin.dtype, 2)

    def start(self, v: Wide, upper: Array, ratios: Array | None) -> tuple[Iterates, Interval]:
        """Where the `ratios` of v are not NaN, they spare a fresh turn."""
        problem = self.problem
        below, sure, zero = self.gap, jnp.ones(upper.shape, bool), jnp.zeros_like(upper)
        top = zero
        if ratios is not None:
            sure = jnp.isnan(ratios[0])
            below = where(sure, below, self.origin - ratios + self.faint)
            top = where(~sure, -problem.min(below) * (1 - self.rounding.noise))
        far = zero + jnp.inf if self.wide else problem.max(self.gap)
        unit = Unit.of(self.number(zero + 1))
        at = Interval(-far, top, top, zero, far, far, zero, zero, zero, unit)
        return Iterates(v, self._whole, below, sure), at

    def system(self, old: Iterates, at: Interval, first: Array, proof: Array) -> System:
        problem, v = self.problem, old.positive
        fresh = barrier((proof == 1) | first & old.sure)
        t, fall = (barrier(at.unit.back(where(~fresh, x))) for x in (at.shift, at.shift - at.solved))
        net = problem.only(where(fresh, self.gap, old.below) + fall, 1)
        rule, excess = PivotRule.of_slack(net), None
        if self.bisects:
            net = barrier(net)
            slack, deficit = where(net > 0, net), where(-net > 0, -net)
            diagonal = problem.only(barrier(self.gap + self.out) + t, 1)
            rule = PivotRule.of_both(slack, where(~fresh, deficit), barrier(diagonal))
            excess = where(fresh, deficit) if self.wide else None
        b = v if self.wide else jnp.maximum(problem.relative(v), self.rounding.safe_min)
        b = problem.only(where(fresh, b, full_like(b, 1)), 1)
        return System(barrier(where(fresh, full_like(v, 1), v)), rule, b, excess, fresh)

    def iterates(self, system: System, found: Images, old: Iterates) -> tuple[Iterates, Images]:
        problem, sure = self.problem, old.sure
        if self.bisects:
            sure &= problem.all(~(system.rule.slack[:, 1] > 0))
        if self.wide:
            found, proved = self._with_births(system.weights, found)
            sure = (system.fresh | sure) & proved
        else:
            in_range = problem.min(found.w) > self.rounding.safe_min * problem.max(found.w)
            sure = system.fresh | sure & in_range
        new, _ = super().iterates(system, found, old)
        return new._replace(below=found.below, sure=sure), found

    def _with_births(self, excess: Wide, found: Images) -> tuple[Images, Array]:
        """The iterates N^-1 (E + s) b, for the distance s that b proves, if it proves one."""
        problem, rounding = self.problem, self.rounding
        unit = Unit.of(found.least)
        least = problem.min(unit.into(found.below - found.means * (1 + 2 * rounding.noise)))
        width = largest_of(unit.into(found.cut_below - found.cut_means), found.share > 0)
        width = jnp.where((excess > 0).any(0), width, unit.into(found.width))
        ends = barrier(unit.back(jnp.maximum(jnp.stack([least, width]), rounding.eps)))
        s = ends[0]
        growth = barrier(found.means + s)
        # That is at least s, but for the rounding of a large excess.
        more = barrier((excess + s) * (found.below / growth - 1))
        found = found._replace(
            w=found.w * growth,
            below=where(more > 0, more) + s,
            share=where(found.share > 0, found.share * (found.cut_means + s) / growth),
            least=s,
            nearest=where(found.nearest > 0, s),
            width=ends[1],
        )
        return found, least > rounding.eps

    def scales(self, found: Images, upper: Array, unit: Unit) -> tuple[Array, Array, Array]:
        return -upper, -upper, jnp.zeros_like(upper)

    def bracket(
        self, system: System, found: Images, new: Iterates, at: Interval, known: Number, converged: Array
    ) -> tuple[Number, Array]:
        if self.wide:
            bounds, narrow = self._in_wide(found)
            return where(system.fresh, bounds, known), system.fresh & narrow
        rounding, faint = self.rounding, self.faint
        size = abs(self.origin + (at.upper + faint))
        hopeful = self.problem.max(self.out) * rounding.row < rounding.tolerance * size
        hopeful |= ~(system.fresh | converged)
        lower, upper = self._by_products(new, -(self.gap + self.out), self.out, at.unit, hopeful)
        # The vector of a bold shift must show that it has the digits of the value.
        narrow = upper - lower <= jnp.where(new.sure, rounding.tolerance, rounding.eps**0.66) * size
        solves = system.fresh & self.problem.is_solved_safely(size, -at.upper)
        lower = jnp.where(solves, jnp.fmax(lower, by_solve(rounding, -1, found.width)), lower)
        upper = jnp.where(solves, jnp.fmin(upper, by_solve(rounding, 1, found.least)), upper)
        narrow |= solves & (upper - lower <= rounding.solve_tolerance * size)
        lower, upper = jnp.fmax(lower + faint, known[0]), jnp.fmin(upper + faint, known[1])
        # A shift that is updated only by subtraction forgets, if it starts far too high.
        return jnp.stack([lower, upper]), narrow & (-at.upper <= 256 * size)

    def _in_wide(self, found: Images) -> tuple[Wide, Array]:
        problem, rounding = self.problem, self.rounding
        total, births, cut_total, cut_births = found.below, found.means, found.cut_below, found.cut_means
        unit, support = Unit.of(found.least), problem.only(found.share > 0)
        upper = problem.max(unit.into(by_solve(rounding, 1, total, births)))
        fast = largest_of(-unit.into(by_solve(rounding, -1, cut_total, cut_births)), support)
        upper = jnp.where(upper < 0, upper, jnp.inf)
        lower = -jnp.where(fast > 0, unit.unsaturated(fast), jnp.inf)
        # The least of the births is at most the mean of E, with the weights u v.
        origin = unit.into(Wide.of(self.origin))
        size = abs(origin + upper) - largest_of(-unit.into(cut_births), support)
        narrow = (upper - lower <= rounding.solve_tolerance * size) & (origin <= 64 * size)
        # What is left of the infinitesimal is exactly zero.
        bounds = jnp.stack([lower, upper])
        zero = (unit.e < Wide.infinitesimal(upper.dtype, 0.5).e) & jnp.isfinite(bounds)
        return unit.back(jnp.where(zero, 0, bounds)), narrow & (size < jnp.inf)

    def value(self, at: Interval) -> Array:
        t = at.unit.back(at.solved - at.drop)
        return (t + self.origin).rounded() if self.wide else self.origin + (t + self.faint)

    def blur(self, at: Interval, end: Iterates, value: Array) -> Array:
        """Killing that all states share is exact, and does not count."""
        blur = at.rounded(at.scale + self._residual(at))
        if self.wide:
            return blur
        shared = self.problem.among(end.share).shared_blur(value)
        return blur + shared + where(~end.sure, self.problem.max(self.out))

    def downstream(self, at: Interval, end: Iterates) -> Downstream:
        rows = Wide.of(abs(end.below + at.unit.back(self._just_above(at) - at.solved)))
        return Downstream(end.positive, rows, full_like(rows, 1) * at.unit.back(at.scale))
