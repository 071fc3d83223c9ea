"""The resolvent of a generator, whose origin lies above the root. Its diagonal is never rounded.

After the H-transform by the iterate, the row sums of the shifted matrix are the distances of the
ratios Av / v from the shift. The last solve has left those, so a safe shift needs no subtraction.

A turn `at_origin` takes them from the caller's own rates instead. It forgets the errors
of a bisection shift, and gives the bracket by a solve.
"""

import jax.numpy as jnp
from jax import Array

from ..._core import OffSupport
from ..._jax import barrier
from ..._numerics import Number, Wide
from ..._numerics.arrays import full_like, largest_of, where
from ..._numerics.units import Unit
from ..._problem import GeneratorProblem, PivotRule
from ..._problem.brackets import by_solve, is_solved_safely
from .iterates import Images, Interval, Iterates, Start, System
from .resolvent import Resolvent


class GeneratorResolvent(Resolvent):
    """In floats the origin is the largest row sum. In wide numbers, births may exceed it."""

    problem: GeneratorProblem
    limits = -jnp.inf, 0
    proofs = 1

    def __init__(
        self, problem: GeneratorProblem, origin: Array, wide: bool, frame: Wide | None
    ) -> None:
        super().__init__(problem, origin, wide, frame)
        # A regularising killing keeps a closed class from being singular.
        self.regularisation: Number = (
            Wide.infinitesimal(origin.dtype) if wide else problem.regularisation
        )
        self.gap = barrier(problem.masked(self.gap + self.regularisation, 1))
        self.out = (self.rates if wide else problem.rates).row_sums()
        if wide:
            self.resolution = Wide.infinitesimal(origin.dtype, 2)
        else:
            self.fastest = problem.fastest
        if frame is not None:
            # Undoing the frame rounds nothing.
            self.undone = barrier(((1 / frame).rounded(), frame.rounded()))

    @property
    def bisects(self) -> bool:
        """Its pivots then take two forms, which cost a dense elimination half again its kernels."""
        return super().bisects and (self.wide or not self.rates.full)

    def start(self, given: Start) -> tuple[Iterates, Interval]:
        problem, first = self.problem, self._first(given.v)._replace(ratios=self.gap)
        top = zero = jnp.zeros_like(self.origin)
        if given.ratios is not None:
            sure = jnp.isnan(given.ratios[0])
            ratios = where(sure, self.gap, self.origin - given.ratios + self.regularisation)
            top = where(~sure, -problem.min(ratios) * (1 - self.rounding.attainable))
            first = first._replace(ratios=ratios, sure=sure)
        far = zero + jnp.inf if self.wide else problem.max(self.gap)
        unit = Unit.of(self.number(zero + 1))
        return first, Interval(-far, top, top, zero, zero - 1, None, unit)

    def system(self, old: Iterates, at: Interval, phase: Array) -> System:
        problem, v = self.problem, old.positive
        at_origin = (phase == 1) | at.is_first & old.sure
        t, fall = (at.unit.back(where(~at_origin, x)) for x in (at.shift, at.shift - at.solved))
        net = problem.masked(where(at_origin, self.gap, old.ratios) + fall, 1)
        rule, excess = PivotRule.of_slack(net), None
        if self.bisects:
            slack, deficit = where(net > 0, net), where(-net > 0, -net)
            diagonal = problem.masked((self.gap + self.out) + t, 1)
            rule = PivotRule.of_both(slack, where(~at_origin, deficit), diagonal)
            excess = where(at_origin, deficit) if self.wide else None
        flat, b = (
            (full_like(v, 1), v) if self.frame is None else (self.undone[0], v * self.undone[1])
        )
        if self.bisects and not self.wide:
            b = problem.relative(v) + self.rounding.safe_min
        b = problem.masked(where(at_origin, b, full_like(b, 1)), 1)
        return System(where(at_origin, flat, v), rule, b, excess, at_origin)

    def iterates(self, system: System, found: Images, old: Iterates) -> tuple[Iterates, Images]:
        sure = old.sure
        if self.bisects:
            sure &= self.problem.all(~(system.rule.slack[:, 1] > 0))
        sure |= system.at_origin
        if self.wide:
            found, proved = self._with_births(system.weights, found)
            sure &= proved
        new, found = super().iterates(system, found, old)
        return new._replace(ratios=found.ratios, sure=sure), found

    def _with_births(self, excess: Wide, found: Images) -> tuple[Images, Array]:
        """The iterates N^-1 (E + s) b, for the distance s that b proves, if it proves one."""
        problem, rounding, unit = self.problem, self.rounding, Unit.of(found.least)
        least = problem.min(unit.into(found.ratios - found.means * (1 + 2 * rounding.attainable)))
        width = largest_of(unit.into(found.cut_ratios - found.cut_means), found.share > 0)
        s, most = (unit.back(jnp.maximum(x, rounding.eps)) for x in (least, width))
        growth = found.means + s
        # That is not negative, but for the rounding of a large excess.
        more = (excess + s) * (found.ratios / growth - 1)
        found = found._replace(
            w=found.w * growth,
            ratios=where(more > 0, more) + s,
            share=where(found.share > 0, found.share * (found.cut_means + s) / growth),
            least=s,
            nearest=where(found.nearest > 0, s),
            width=most,
        )
        return found, least > rounding.eps

    def bracket(
        self, system: System, found: Images, new: Iterates, at: Interval, known: Number, last: Array
    ) -> tuple[Number, Array]:
        if self.wide:
            bounds, narrow = self._in_wide(found)
            return where(system.at_origin, bounds, known), system.at_origin & narrow
        problem, rounding, regularisation = self.problem, self.rounding, self.regularisation
        size = abs(self.origin + (at.upper + regularisation))
        solves = system.at_origin & is_solved_safely(rounding, self.fastest, size, -at.upper)
        solves &= problem.restricted_to(new.share).min(found.w) > rounding.safe_min
        lower, upper = by_solve(rounding, -1, found.width), by_solve(rounding, 1, found.least)
        lower, upper = where(solves, (lower, upper), (-jnp.inf, jnp.inf))
        narrow = upper - lower <= rounding.solve_tolerance * size

        hopeful = self.fastest * rounding.row < rounding.tolerance * size
        wanted = ~narrow & (hopeful | last)
        least, most = self._by_products(new, -(self.gap + self.out), self.out, at.unit, wanted)
        least, most = where(wanted, (least, most), (lower, upper))
        # The vector of a bisection shift must show that it has the digits of the value.
        narrow |= (
            most - least <= jnp.where(new.sure, rounding.tolerance, rounding.ten_digits / 4) * size
        )
        lower = jnp.fmax(jnp.fmax(lower, least) + regularisation, known[0])
        upper = jnp.fmin(jnp.fmin(upper, most) + regularisation, known[1])
        # Under births, the origin may be too far above the root to hold its digits.
        return jnp.stack([lower, upper]), narrow & (-at.upper <= 256 * size)

    def _in_wide(self, found: Images) -> tuple[Wide, Array]:
        problem, rounding = self.problem, self.rounding
        unit, support = Unit.of(found.least), problem.masked(found.share > 0)
        upper = problem.max(unit.into(by_solve(rounding, 1, found.ratios, found.means)))
        lower = unit.into(by_solve(rounding, -1, found.cut_ratios, found.cut_means))
        depth = largest_of(-lower, support)
        upper = jnp.where(upper < 0, upper, jnp.inf)
        lower = -jnp.where(depth > 0, unit.unsaturated(depth), jnp.inf)
        # The least of the means is at most that of E, with the weights u v.
        origin = unit.into(Wide.of(self.origin))
        size = abs(origin + upper) - largest_of(-unit.into(found.cut_means), support)
        narrow = (upper - lower <= rounding.solve_tolerance * size) & (origin <= 64 * size)
        # What is left of the infinitesimal is exactly zero.
        bounds = jnp.stack([lower, upper])
        zero = (unit.e < Wide.infinitesimal(upper.dtype, 0.5).e) & jnp.isfinite(bounds)
        return unit.back(jnp.where(zero, 0, bounds)), narrow & (size < jnp.inf)

    def value(self, at: Interval) -> Array:
        t = at.unit.back(at.upper - at.spread / 2)
        return (t + self.origin).rounded() if self.wide else self.origin + (t + self.regularisation)

    def backward_error(self, at: Interval, end: Iterates, value: Array) -> Array:
        """Killing that all states share is exact, and does not count."""
        backward_error = at.rounded(at.scale + self._residual(at))
        if self.wide:
            return backward_error
        shared = self.problem.restricted_to(end.share).shared_backward_error(value)
        return backward_error + shared + where(~end.sure, self.fastest)

    def off_support(self, at: Interval, end: Iterates) -> OffSupport:
        margin = self._margin(at)
        rows = Wide.of(abs(end.ratios + at.unit.back(at.upper + margin - at.solved)))
        backward_error = full_like(rows, 1) * at.unit.back(margin / self.rounding.eps)
        return OffSupport(self.vector(end.positive), rows, backward_error)
