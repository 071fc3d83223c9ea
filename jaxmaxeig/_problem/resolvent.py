"""What Noda's iteration needs of (origin + t) I - A, for shifts t near the root.

For a plain matrix the origin is the largest diagonal entry, and gap = origin - diagonal >= 0. Each
pivot comes from that diagonal, so no step inherits the errors of another.
"""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arithmetic import Number, Wide
from .._arithmetic.arrays import full_like, largest_of, stack, where
from .._arithmetic.units import Unit
from .._core import Downstream
from .._plumbing import any_member, barrier, control
from .brackets import by_product
from .factors import PivotRule

if TYPE_CHECKING:
    from .problem import Problem


class Iterates(NamedTuple):
    """The `positive` one bounds the root from above. Its `share` that comes from the support is
    zero where the eigenvector is, and bounds the root from below. In floats that is all or nothing.

    A generator also keeps how far the ratios Av / v lie `below` the last shift. Those are `sure`
    unless a subtraction went into them.
    """

    positive: Wide
    share: Number
    below: Number | None
    sure: Array

    @property
    def cut(self) -> Wide:
        if isinstance(self.share, Wide):
            return (self.positive * self.share).normalized()
        return where(self.share, self.positive)


class Interval(NamedTuple):
    """The root lies between `lower` and `upper`, up to rounding. `shift` is the next to try, and
    `solved` the last that lay above the root, by about `drop`. All are relative to the origin,
    and in the `unit`. The ratios of the iterate have this `spread`.

    `scale` is what the root is measured against, and `rival` the same for any class that rounding
    could make the dominant one. `error` is any further rounding that the pivots have shown.
    """

    lower: Any
    upper: Any
    shift: Any
    solved: Any
    drop: Any
    spread: Any
    scale: Any
    rival: Any
    error: Any
    unit: Unit

    def in_unit(self, unit: Unit) -> "Interval":
        if unit.e is None:
            return self
        factor = barrier(unit.into(Wide(jnp.ones_like(self.shift), self.unit.e)))
        return Interval(*(x * factor for x in self[:-1]), unit)

    def rounded(self, x: Array) -> Array:
        return Unit.rounded(self.unit.back(x))


class System(NamedTuple):
    """The shifted matrix after the H-transform by h, and the iterate b in those terms.

    The means of the `weights` are wanted too. It is `fresh` if it owes nothing to earlier steps
    but b, and lies at the origin.
    """

    h: Wide
    rule: PivotRule
    b: Number
    weights: Number | None
    fresh: Array


class Images(NamedTuple):
    """The solution w for a side b, with `below` = b / w, and the `share` of the support in it.

    The distance to the root lies between the `least` of those ratios, and the `width` of the cut
    iterate. `nearest` is the least of that one's, and zero if another state leads to the support.
    With births, `cut_below` has all of its ratios. The `means` are those of the system's weights.
    """

    w: Number
    below: Number
    share: Number
    least: Number
    nearest: Number
    width: Number
    means: Number | None
    cut_below: Wide | None = None
    cut_means: Wide | None = None


class Resolvent:
    """For a plain matrix. generator_resolvent.py has the other kind."""

    # The least and the greatest t that the root can have.
    limits: ClassVar[tuple[float, float]] = 0, jnp.inf
    # How many further turns a bracket may take.
    proofs: ClassVar[int] = 2

    def __init__(self, problem: "Problem", origin: Array, wide: bool) -> None:
        self.problem, self.rounding, self.wide = problem, problem.rounding, wide
        self.rates = problem.rates.widened() if wide else problem.rates
        # Comparisons take a subnormal number for zero, so the origin is never one.
        self.origin = jnp.where(origin == 0, 0, origin)
        self.gap = barrier(self.number(self.origin) - self.number(problem.stored))
        # Shifts closer than this are not told apart. The root is often exactly at t = 0.
        info = jnp.finfo(origin.dtype)
        finest = Wide.power_of_two(info.minexp - 3 * info.nmant, info.dtype)
        self.resolution: Number = finest if wide else 0.0

    @property
    def bisects(self) -> bool:
        """On a narrow band, floats leave a hard member to the wide pass, which costs little."""
        return self.wide or self.rates.reuses_factors

    def number(self, x: Array) -> Number:
        return Wide.exact(x) if self.wide else x

    def start(self, v: Wide, upper: Array, ratios: Array | None) -> tuple[Iterates, Interval]:
        """From an iterate, and an upper bound on the root that may be infinite."""
        rounding = self.rounding
        top = jnp.maximum(upper - self.origin + rounding.noise * abs(upper), rounding.tiny)
        if self.wide:
            beyond = Wide.power_of_two(jnp.finfo(top.dtype).maxexp + 32, top.dtype)
            top = where(upper < jnp.inf, Wide.of(top), beyond)
        unit = Unit.of(top)
        top, zero = barrier(unit.into(top)), jnp.zeros_like(upper)
        at = Interval(zero, top, top, top, top, top, top, top, zero, unit)
        return Iterates(v, self._whole, None, jnp.ones(upper.shape, bool)), at

    @property
    def _whole(self) -> Number:
        return full_like(self.gap, 1) if self.wide else self.problem.states

    def system(self, old: Iterates, at: Interval, first: Array, proof: Array) -> System:
        """A row with a large diagonal has a large rounding error even if the root hardly depends
        on it. The proofs leave room for that: one raises the diagonal, and one lowers it."""
        room = 8 * self.rounding.row
        side = ((proof == 2).astype(int) - (proof == 1).astype(int)).astype(self.origin.dtype)
        t = barrier(at.unit.back(at.shift + where(side > 0, 2 * room * at.rival)))
        diagonal = barrier(self.problem.only((self.gap + t) * (1 - side * room), 1))
        rule, no = PivotRule.of_diagonal(diagonal), jnp.zeros_like(first)
        return System(old.positive, rule, full_like(diagonal, 1), diagonal, no)

    def iterates(self, system: System, found: Images, old: Iterates) -> tuple[Iterates, Images]:
        """The next ones, and the images with the distances that go with them."""
        problem, w = self.problem, found.w
        # Only the direction matters, and this keeps the exponents from drifting.
        w = w / (Wide(jnp.ones_like(self.origin), problem.max(w.e)) if self.wide else problem.max(w))
        v = Wide(system.h.m * w, system.h.e) if not self.wide else system.h * w
        return old._replace(positive=problem.only(v.normalized(), 1), share=found.share), found

    def scales(self, found: Images, upper: Array, unit: Unit) -> tuple[Array, Array, Array]:
        """The scale of the root and of its rivals, and the coarsest rounding of a pivot."""
        problem, rounding = self.problem, self.rounding
        means, below = unit.into(found.means), unit.into(found.below)
        dominant = problem.only(below <= 2 * unit.into(found.least))
        contends = problem.only(dominant | (16 * rounding.row * means > below))
        coarsest = rounding.noise * problem.max(unit.into(self.gap))
        return -largest_of(-means, dominant), largest_of(means, contends), coarsest

    def bracket(
        self, system: System, found: Images, new: Iterates, at: Interval, known: Number, converged: Array
    ) -> tuple[Number, Array]:
        """The bounds on t, with those that were `known`, and whether they are close."""
        unit = at.unit
        lower, upper = self._by_products(new, -self.gap, None, unit, jnp.array(True))
        least, most = unit.into(known)
        lower = jnp.fmax(jnp.fmax(lower, least), 0)
        # Flushing to zero must not lower an upper bound.
        upper = jnp.maximum(jnp.fmin(upper, most), self.rounding.tiny)
        size = lower + at.rival + unit.into(self.number(abs(self.origin)))
        narrow = upper - lower <= self.rounding.tolerance * size + 64 * unit.into(self.resolution)
        return unit.back(jnp.stack([lower, upper])), narrow

    def _by_products(
        self, x: Iterates, diagonal: Number, summed: Any, unit: Unit, wanted: Array
    ) -> tuple[Array, Array]:
        """From the positive iterate and, if it differs, from the cut one."""
        problem = self.problem

        def tightened(k: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            share = where(k == 0, self._whole, x.share)
            v = barrier(x.positive * share) if self.wide else x.positive
            flow = barrier(self.rates.flow(v, None if self.wide else share))
            low, high = (by_product(self.rounding, s, flow, diagonal, summed) for s in (-1, 1))
            lower = -unit.unsaturated(largest_of(-unit.into(low), problem.only(share > 0)))
            upper = unit.unsaturated(problem.max(unit.into(high)))
            return jnp.fmax(bounds[0], lower), jnp.where(k == 0, upper, bounds[1])

        differs = self.wide or any_member(~problem.all(x.share))
        count = where(any_member(wanted), jnp.where(differs, 2, 1))
        unknown = jnp.full_like(self.origin, jnp.inf)
        return control.fori_loop(0, count, tightened, (-unknown, unknown))

    def value(self, at: Interval) -> Array:
        """In floats the origin comes first, so that a root near 0 keeps its digits."""
        solved, drop = where(~self._is_origin(at), (at.solved, at.drop))
        if self.wide:
            return (self.number(self.origin) + at.unit.back(solved - drop)).rounded()
        return barrier(self.origin + solved) - drop

    def _is_origin(self, at: Interval) -> Array:
        return at.upper < 8 * self.rounding.noise * at.drop + 16 * at.unit.into(self.resolution)

    def blur(self, at: Interval, end: Iterates, value: Array) -> Array:
        """The flow of each row has been rounded. Beside that, the rounding of the root tells only
        in a state that is left very slowly."""
        scale = at.rounded(at.scale)
        slow = self.problem.min(value - self.problem.stored) < self.rounding.eps**0.25 * scale
        return at.rounded(where(slow, at.scale) + self._residual(at))

    def _residual(self, at: Interval) -> Array:
        """A spread that the caller has asked for is no rounding."""
        return jnp.minimum(at.spread, 4 * self.rounding.noise * at.rival) / self.rounding.eps

    def downstream(self, at: Interval, end: Iterates) -> Downstream:
        t = self._just_above(at)
        rows = Wide.of(self.gap + at.unit.back(t))
        # A state whose own diagonal is the root ties with it exactly.
        blur = rows + Wide.of(at.unit.back(where(self._is_origin(at), t / self.rounding.noise)))
        return Downstream(full_like(rows, 1), rows, blur)

    def _just_above(self, at: Interval) -> Array:
        return at.upper + at.rival * self.rounding.noise + at.error + at.unit.into(self.resolution)
