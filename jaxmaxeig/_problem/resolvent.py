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
from .._plumbing import any_member, control
from .brackets import by_product
from .factors import PivotRule

if TYPE_CHECKING:
    from .problem import Problem


class Iterates(NamedTuple):
    """The `positive` one bounds the root from above. Its `share` that comes from the states that
    grow fastest is zero where the eigenvector is, and bounds the root from below.

    A generator also keeps how far the ratios Av / v lie `below` the last shift. Those are `sure`
    unless a subtraction went into them.
    """

    positive: Wide
    share: Number
    below: Number | None
    sure: Array

    @property
    def cut(self) -> Wide:
        return (self.positive * self.share).normalized()


class Interval(NamedTuple):
    """The root lies between `lower` and `upper`, up to rounding. `shift` is the next to try, and
    `solved` the last that lay above the root, by about `drop`. All are relative to the origin.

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


class System(NamedTuple):
    """The shifted matrix after the H-transform by h, and the iterate b in those terms.

    The means of the `weights` are wanted too. It is `fresh` if it owes nothing to earlier steps
    but b, and lies at the origin.
    """

    h: Wide
    rule: PivotRule
    b: Number
    weights: Number | None
    fresh: Any = False


class Images(NamedTuple):
    """The solutions w for b, and `cut` for the part of b that was `kept`; and those for the
    weights times each.

    `least` is the least b / w, and `width` the greatest kept / cut. They bracket the distance to
    the root. `nearest` is the least kept / cut, which is zero if another state leads to those kept.
    """

    b: Number
    w: Number
    kept: Number
    cut: Number
    weighted: Number | None
    weighted_cut: Number | None
    least: Number
    nearest: Number
    width: Number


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
        self.gap = self.number(self.origin) - self.number(problem.stored)
        # Shifts closer than this are not told apart. The root is often exactly at t = 0.
        info = jnp.finfo(origin.dtype)
        finest = Wide.power_of_two(info.minexp - 3 * info.nmant, info.dtype)
        self.resolution: Number = finest if wide else 0.0

    def number(self, x: Array) -> Number:
        return Wide.exact(x) if self.wide else x

    def start(self, v: Wide, upper: Array, ratios: Array | None) -> tuple[Iterates, Interval]:
        """From an iterate, and an upper bound on the root that may be infinite."""
        rounding = self.rounding
        top = jnp.maximum(upper - self.origin + rounding.noise * abs(upper), rounding.tiny)
        if self.wide:
            beyond = Wide.power_of_two(jnp.finfo(top.dtype).maxexp + 32, top.dtype)
            top = where(upper < jnp.inf, Wide.of(top), beyond)
        zero = full_like(top, 0)
        iterates = Iterates(v, full_like(self.gap, 1), None, jnp.ones(upper.shape, bool))
        return iterates, Interval(zero, top, top, top, top, top, top, top, zero)

    def system(self, old: Iterates, at: Interval, first: Array, proof: Array) -> System:
        """A row with a large diagonal has a large rounding error even if the root hardly depends
        on it. The proofs leave room for that: one raises the diagonal, and one lowers it."""
        room = 8 * self.rounding.row
        side = ((proof == 2).astype(int) - (proof == 1).astype(int)).astype(self.origin.dtype)
        t = at.shift + at.rival * where(side > 0, side * (2 * room))
        diagonal = self.problem.only((self.gap + t) * (1 - side * room), 1)
        ones = full_like(diagonal, 1)
        return System(old.positive, PivotRule.of_diagonal(diagonal), ones, diagonal)

    def iterates(self, system: System, found: Images, old: Iterates) -> tuple[Iterates, Images]:
        """The next ones, and the images with the distances that go with them."""
        problem = self.problem
        v = problem.only((system.h * found.w).normalized(), 1)
        # Only the direction matters, and this keeps the exponents from drifting.
        v = problem.only(v / Wide(jnp.ones_like(self.origin), problem.max(v.e)), 1)
        return old._replace(positive=v, share=problem.only(found.cut / found.w, 1)), found

    def scales(self, found: Images, upper: Array, unit: Unit) -> tuple[Array, Array, Array]:
        """The scale of the root and of its rivals, and the coarsest rounding of a pivot."""
        problem, rounding = self.problem, self.rounding
        means, below = unit.into(found.weighted / found.w), unit.into(found.b / found.w)
        dominant = problem.only(below <= 2 * unit.into(found.least))
        contends = problem.only(dominant | (16 * rounding.row * means > below))
        coarsest = rounding.noise * problem.max(unit.into(self.gap))
        return -largest_of(-means, dominant), largest_of(means, contends), coarsest

    def bracket(
        self, system: System, found: Images, new: Iterates, at: Interval, known: Number
    ) -> tuple[Number, Array]:
        """The bounds on t, with those that were `known`, and whether they are close."""
        unit = Unit.of(at.solved)
        lower, upper = self._by_products(new, -self.gap, None, unit)
        least, most = unit.into(known)
        lower = jnp.fmax(jnp.fmax(lower, least), 0)
        # Flushing to zero must not lower an upper bound.
        upper = jnp.maximum(jnp.fmin(upper, most), self.rounding.tiny)
        size = lower + unit.into(at.rival) + unit.into(self.number(abs(self.origin)))
        narrow = upper - lower <= self.rounding.tolerance * size + 64 * unit.into(self.resolution)
        return unit.back(jnp.stack([lower, upper])), narrow

    def _by_products(
        self, x: Iterates, diagonal: Number, summed: Any, unit: Unit
    ) -> tuple[Array, Array]:
        """From the positive iterate and, if it differs, from the cut one."""
        problem = self.problem

        def tightened(k: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            v = where(k == 0, x.positive, x.cut)
            flow = self.rates.flow(v)
            low, high = (by_product(self.rounding, s, flow, diagonal, summed) for s in (-1, 1))
            lower = -unit.unsaturated(largest_of(-unit.into(low), problem.only(v > 0)))
            upper = unit.unsaturated(problem.max(unit.into(high)))
            return jnp.fmax(bounds[0], lower), jnp.where(k == 0, upper, bounds[1])

        differs = self.wide or any_member(~problem.all(x.share == 1)).astype(int)
        unknown = jnp.full_like(self.origin, jnp.inf)
        return control.fori_loop(0, 1 + differs, tightened, (-unknown, unknown))

    def value(self, at: Interval) -> Array:
        """The origin comes first, so that a root near 0 keeps its digits."""
        origin = self.number(self.origin)
        return Unit.rounded(where(self._is_origin(at), origin, (origin + at.solved) - at.drop))

    def blur(self, at: Interval, end: Iterates, value: Array) -> Array:
        """The flow of each row has been rounded. Beside that, the rounding of the root tells only
        in a state that is left very slowly."""
        scale, rival, spread = Unit.rounded(stack([at.scale, at.rival, at.spread]))
        slow = self.problem.min(value - self.problem.stored) < self.rounding.eps**0.25 * scale
        return where(slow, scale) + self._residual(spread, rival)

    def _residual(self, spread: Array, scale: Array) -> Array:
        """A spread that the caller has asked for is no rounding."""
        return jnp.minimum(spread, 4 * self.rounding.noise * scale) / self.rounding.eps

    def downstream(self, at: Interval, end: Iterates) -> Downstream:
        t = self._just_above(at)
        rows = Wide.of(self.gap + t)
        # A state whose own diagonal is the root ties with it exactly.
        blur = rows + Wide.of(where(self._is_origin(at), t / self.rounding.noise))
        return Downstream(full_like(rows, 1), rows, blur)

    def _is_origin(self, at: Interval) -> Array:
        return at.drop * (8 * self.rounding.noise) + self.resolution * 16 > at.upper

    def _just_above(self, at: Interval) -> Number:
        return at.upper + at.rival * self.rounding.noise + at.error + self.resolution


