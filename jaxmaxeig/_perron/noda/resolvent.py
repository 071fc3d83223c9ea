"""What Noda's iteration needs of (origin + t) I - A, for shifts t near the root.

For a plain matrix the origin is the largest diagonal entry, and gap = origin - diagonal >= 0. Each
pivot comes from that diagonal, so no step inherits the errors of another.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..._core import OffSupport
from ..._jax import barrier, control, if_any
from ..._numerics import Number, Wide
from ..._numerics.arrays import full_like, largest_of, where
from ..._numerics.units import Unit
from ..._problem import PivotRule, Problem
from ..._problem.brackets import by_product
from .iterates import Images, Interval, Iterates, Scales, Start, System


class Resolvent:
    """For a plain matrix, in floats or in `wide` numbers. generator_resolvent.py has the other."""

    # The least and the greatest t that the root can have.
    limits: ClassVar[tuple[float, float]] = 0, jnp.inf
    # How many further turns a bracket may take.
    proofs: ClassVar[int] = 2

    def __init__(self, problem: Problem, origin: Array, wide: bool, frame: Wide | None) -> None:
        self.problem, self.rounding, self.wide, self.frame = problem, problem.rounding, wide, frame
        rates = problem.rates.widened() if wide else problem.rates
        self.rates = rates if frame is None else rates.scaled(frame)
        # Comparisons take a subnormal number for zero, so the origin is never one.
        self.origin = jnp.where(origin == 0, 0, origin)
        self.gap = self.number(self.origin) - self.number(problem.stored)
        # Shifts closer than this are not told apart. The root is often exactly at t = 0.
        info = jnp.finfo(origin.dtype)
        finest = Wide.power_of_two(info.minexp - 3 * info.nmant, info.dtype)
        self.resolution: Number = finest if wide else 0.0

    @property
    def bisects(self) -> bool:
        """On a narrow band, floats leave a hard member to the wide pass, which costs little there.

        A bisection shift can gain hundreds of orders of magnitude, so its iterate is always wide.
        """
        return self.wide or self.rates.reuses_factors

    def number(self, x: Array) -> Number:
        return Wide.exact(x) if self.wide else x

    def vector(self, v: Number) -> Wide:
        """An iterate in the caller's terms."""
        return Wide.of(v) if self.frame is None else (self.frame * v).normalized()

    def start(self, given: Start) -> tuple[Iterates, Interval]:
        rounding, upper = self.rounding, given.upper
        top = jnp.maximum(upper - self.origin + rounding.attainable * abs(upper), rounding.tiny)
        if self.wide:
            beyond = Wide.power_of_two(jnp.finfo(top.dtype).maxexp + 32, top.dtype)
            top = where(upper < jnp.inf, Wide.of(top), beyond)
        unit = Unit.of(top)
        top, zero = unit.into(top), jnp.zeros_like(upper)
        at = Interval(
            zero, top, top, top, zero - 1, Scales(top, top, zero, None if self.wide else top), unit
        )
        return self._first(given.v), at

    def _first(self, v: Number) -> Iterates:
        whole = full_like(self.gap, 1) if self.wide else self.problem.states
        if not self.bisects:
            v = self.problem.relative(v) if self.frame is None else (v / self.frame).rounded()
        ratios, sure = whole if self.wide else None, jnp.ones(self.origin.shape, bool)
        return Iterates(self.problem.masked(v, 1), whole, ratios, sure)

    def system(self, old: Iterates, at: Interval, phase: Array) -> System:
        """A row with a large diagonal has a large rounding error even if the root hardly depends
        on it. The proofs leave room for that: the first raises the diagonal, the second lowers it.
        """
        side = jnp.where(phase == 1, -1, (phase == 2).astype(int)).astype(at.shift.dtype)
        room = side * (8 * self.rounding.row)
        t = at.unit.back(at.shift + where(room > 0, 2 * room * at.rival))
        diagonal = self.problem.masked((self.gap + t) * (1 - room), 1)
        rule, never = PivotRule.of_diagonal(diagonal), jnp.zeros(phase.shape, bool)
        if self.wide:
            return System(None, rule, old.positive, diagonal, never)
        return System(old.positive, rule, full_like(diagonal, 1), diagonal, never)

    def iterates(self, system: System, found: Images, old: Iterates) -> tuple[Iterates, Images]:
        """The next ones, and the images that go with them."""
        problem, h, w = self.problem, system.h, found.w
        if self.wide:
            v = w if h is None else h * w
            # Only the direction matters. The largest entry is kept near 1.
            v = (v / Wide(jnp.ones_like(self.origin), problem.max(v.e))).normalized()
            old = old._replace(ratios=found.ratios)
        else:
            v = barrier((h.m if self.bisects else h) * w)
            found = found._replace(above=found.above & (problem.min(v) > self.rounding.floor))
            v = Wide(v, h.e).normalized() if self.bisects else v
        return old._replace(positive=problem.masked(v, 1), share=found.share), found

    def bracket(
        self, system: System, found: Images, new: Iterates, at: Interval, known: Number, last: Array
    ) -> tuple[Number, Array]:
        """The bounds on t, with those that were `known`, and whether they are close.

        After the `last` turn of a member that has not converged, any bounds are welcome.
        """
        unit = at.unit
        lower, upper = self._by_products(new, -self.gap, None, unit, True)
        least, most = unit.into(known)
        lower = jnp.fmax(jnp.fmax(lower, least), 0)
        # Flushing to zero must not lower an upper bound.
        upper = jnp.maximum(jnp.fmin(upper, most), self.rounding.tiny)
        size = lower + at.rival + unit.into(self.number(abs(self.origin)))
        narrow = upper - lower <= self.rounding.tolerance * size + 64 * unit.into(self.resolution)
        return unit.back(jnp.stack([lower, upper])), narrow

    def _by_products(
        self, x: Iterates, diagonal: Number, summed: Any, unit: Unit, wanted: Array | bool
    ) -> tuple[Array, Array]:
        """The lower bound of the cut iterate, and the upper one of the positive one."""
        problem = self.problem

        def bound(side: Array) -> Array:
            """For the side 1 the upper bound, and for -1 minus the lower one."""
            share = where(side > 0, full_like(x.share, 1), x.share)
            v, into = (x.positive * share, None) if self.wide else (x.positive, share)
            ratios = by_product(self.rounding, side, self.rates.flow(v, into), diagonal, summed)
            return unit.unsaturated(largest_of(side * unit.into(ratios), problem.masked(share > 0)))

        def both(unknown: Array) -> Array:
            sides = jnp.array([-1, 1], unknown.dtype)
            return control.each(bound, sides)

        below, upper = if_any(wanted, both, jnp.stack([jnp.full_like(self.origin, jnp.inf)] * 2))
        return -below, upper

    def value(self, at: Interval) -> Array:
        """In floats the origin comes first, so that a root near 0 keeps its digits."""
        if self.wide:
            t = where(~self._is_origin(at), at.upper - at.spread / 2)
            return (self.number(self.origin) + at.unit.back(t)).rounded()
        assert at.scales is not None
        solved, drop = where(~self._is_origin(at), (at.solved, at.scales.drop))
        return barrier(self.origin + solved) - drop

    def _is_origin(self, at: Interval) -> Array:
        tolerance = self.rounding.attainable * (at.solved - at.upper)
        return at.upper < 8 * tolerance + 16 * at.unit.into(self.resolution)

    def backward_error(self, at: Interval, end: Iterates, value: Array) -> Array:
        """That of `Solution`. The flow of each row has been rounded. Beside that, the rounding of
        the root tells only in a state that is left very slowly."""
        slowest = self.problem.min(value - self.problem.stored)
        slow = slowest < self.rounding.four_digits * at.rounded(at.scale)
        return at.rounded(where(slow, at.scale) + self._residual(at))

    def _residual(self, at: Interval) -> Array:
        """A spread that the caller has asked for is no rounding."""
        return jnp.minimum(at.spread, 4 * self.rounding.attainable * at.rival) / self.rounding.eps

    def drops_a_rival(self, at: Interval, end: Iterates) -> Array:
        """Rounding cannot tell that a tie is exact. Behind a weak link, that decides the vector."""
        problem, tolerance = self.problem, self.rounding.vector_tolerance
        tied = at.unit.into(end.ratios) <= at.solved - at.upper + 4 * self._margin(at)
        weighty = end.positive.rounded() > tolerance
        # A rival that the support does not lead to only has another eigenvector.
        linked = problem.all(end.share.rounded() < 1 - tolerance)
        return linked & ~problem.all((end.share > 0) | ~(tied & weighty))

    def off_support(self, at: Interval, end: Iterates) -> OffSupport:
        margin = self._margin(at)
        rows = Wide.of(self.gap + at.unit.back(at.upper + margin))
        # A state whose own diagonal is the root ties with it exactly.
        backward_error = at.unit.back(
            (margin + where(self._is_origin(at), at.upper)) / self.rounding.eps
        )
        return OffSupport(full_like(rows, 1), rows, rows + Wide.of(backward_error))

    def _margin(self, at: Interval) -> Array:
        """From so far above the root, a class that ties with it can still be eliminated."""
        return at.rival * self.rounding.attainable + at.error + at.unit.into(self.resolution)
