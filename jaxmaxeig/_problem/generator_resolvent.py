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
        self.gap = problem.only(self.gap + self.faint, 1)
        self.excess = where(self.gap.m < 0, -self.gap) if wide else None
        self.out = self.rates.row_sums()
        if wide:
            self.resolution = Wide.infinitesimal(origin.dtype, 2)

    def start(self, v: Wide, upper: Array, ratios: Array | None) -> tuple[Iterates, Interval]:
        """Where the `ratios` of v are not NaN, they spare a fresh turn."""
        problem = self.problem
        zero = full_like(self.gap[0], 0)
        below, top, sure = self.gap, zero, jnp.ones(upper.shape, bool)
        if ratios is not None:
            sure = jnp.isnan(ratios[0])
            below = where(sure, below, self.origin - ratios + self.faint)
            top = where(~sure, -problem.min(below) * (1 - self.rounding.noise))
        far = full_like(zero, 1) / self.faint if self.wide else problem.max(self.gap)
        at = Interval(-far, top, top, zero, far, far, zero, zero, zero)
        return Iterates(v, full_like(self.gap, 1), below, sure), at

    def system(self, old: Iterates, at: Interval, first: Array, proof: Array) -> System:
        problem, v = self.problem, old.positive
        fresh = (proof == 1) | first & old.sure
        t = where(~fresh, at.shift)
        net = problem.only(where(fresh, self.gap, old.below + (t - at.solved)), 1)
        diagonal = problem.only(self.gap + self.out + t, 1)
        rule = PivotRule.of_both(where(net > 0, net), where(~fresh & (-net > 0), -net), diagonal)
        b = v if self.wide else jnp.maximum(problem.relative(v), self.rounding.safe_min)
        b = problem.only(where(fresh, b, full_like(b, 1)), 1)
        weights = None if self.excess is None else where(fresh, self.excess)
        return System(where(fresh, full_like(v, 1), v), rule, b, weights, fresh)

    def iterates(self, system: System, found: Images, old: Iterates) -> tuple[Iterates, Images]:
        problem, w = self.problem, found.w
        sure = system.fresh | old.sure & problem.all(~(system.rule.slack[:, 1] > 0))
        below = found.b / w
        if self.wide:
            found, below, proved = self._with_births(system.weights, found)
            sure &= proved
        else:
            sure &= system.fresh | (problem.min(w) > self.rounding.safe_min * problem.max(w))
        new, _ = super().iterates(system, found, old)
        return new._replace(below=problem.only(below, 1), sure=sure), found

    def _with_births(self, excess: Wide, found: Images) -> tuple[Images, Wide, Array]:
        """The iterates N^-1 (E + s) b, for the distance s that b proves, if it proves one."""
        problem, rounding = self.problem, self.rounding
        total, births, cut_total, cut_births = self._terms(found)
        unit = Unit.of(found.least)
        least = problem.min(unit.into(total - births * (1 + 2 * rounding.noise)))
        width = largest_of(unit.into(cut_total - cut_births), problem.only(found.cut > 0))
        s, width = (unit.back(jnp.maximum(x, rounding.eps)) for x in (least, width))
        # That is at least s, but for the rounding of a large excess.
        below = (excess + s) * (total / (births + s)) - excess
        found = found._replace(
            w=found.weighted + found.w * s,
            cut=found.weighted_cut + found.cut * s,
            least=s,
            nearest=where(found.nearest > 0, s),
            width=width,
        )
        return found, where(below > s, below, s), least > rounding.eps

    def _terms(self, found: Images) -> tuple[Number, ...]:
        """Those of `by_solve`, for both iterates."""
        w, cut = found.w, found.cut
        return found.b / w, found.weighted / w, found.kept / cut, found.weighted_cut / cut

    def scales(self, found: Images, upper: Array, unit: Unit) -> tuple[Array, Array, Array]:
        return -upper, -upper, jnp.zeros_like(upper)

    def bracket(
        self, system: System, found: Images, new: Iterates, at: Interval, known: Number
    ) -> tuple[Number, Array]:
        if self.wide:
            bounds, narrow = self._in_wide(found)
            return where(system.fresh, bounds, known), system.fresh & narrow
        rounding, faint = self.rounding, self.faint
        lower, upper = self._by_products(new, -(self.gap + self.out), self.out, Unit(None))
        size = abs(self.origin + (at.upper + faint))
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
        total, births, cut_total, cut_births = self._terms(found)
        unit, support = Unit.of(found.least), problem.only(found.cut > 0)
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
        return Unit.rounded(self.number(self.origin) + (at.solved - at.drop + self.faint))

    def blur(self, at: Interval, end: Iterates, value: Array) -> Array:
        """Killing that all states share is exact, and does not count."""
        scale, spread = Unit.rounded(stack([at.scale, at.spread]))
        blur = scale + self._residual(spread, scale)
        if self.wide:
            return blur
        return blur + self.problem.among(end.share > 0).shared_blur(value) + where(~end.sure, self.problem.max(self.out))

    def downstream(self, at: Interval, end: Iterates) -> Downstream:
        rows = abs(end.below + (self._just_above(at) - at.solved))
        rounded = full_like(rows, 1) * at.scale
        return Downstream(end.positive, Wide.of(rows), Wide.of(rounded))
