"""What Noda's iteration carries from turn to turn. Its numbers are floats, or all wide."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import Number, Wide
from ..._numerics.arrays import where
from ..._numerics.units import Unit
from ..._problem import PivotRule


class Start(NamedTuple):
    """An iterate v, and an upper bound on the root that may be infinite.

    A generator may go by the `ratios` Av / v, unless they are NaN. If v spans more than a float
    can, the iterates are held relative to the powers of two of a `frame`.
    """

    v: Wide
    upper: Array
    ratios: Array | None = None
    frame: Wide | None = None


class Iterates(NamedTuple):
    """The `positive` one bounds the root from above. Its `share` that comes from the support is
    zero where the eigenvector is, and bounds the root from below. In floats that is all or nothing.

    Generators and wide numbers also keep how far the `ratios` Av / v lie below the last shift.
    Those are `sure` unless a subtraction went into them.
    """

    positive: Number
    share: Number
    ratios: Number
    sure: Array

    @property
    def cut(self) -> Number:
        if isinstance(self.share, Wide):
            return (self.positive * self.share).normalized()
        return where(self.share, self.positive)


class Scales(NamedTuple):
    """The mean diagonal of the shifted matrix in the root's `own` class, and in any `rival` that
    rounding could make the dominant one. `error` is any further rounding that pivots have shown.
    In floats, `drop` is how far the root lies below the last shift, to all its digits.
    """

    own: Array
    rival: Array
    error: Array
    drop: Array | None


class Interval(NamedTuple):
    """The root lies between `lower` and `upper`, up to rounding. `shift` is the next to try, and
    `solved` the last that lay above the root. That left the ratios this `spread`, which is -1 until
    there is one. All are relative to the origin, and in the `unit`.

    A plain matrix also has its `Scales`.
    """

    lower: Array
    upper: Array
    shift: Array
    solved: Array
    spread: Array
    scales: Scales | None
    unit: Unit

    @property
    def is_first(self) -> Array:
        """Whether no shift has lain above the root yet."""
        return self.spread < 0

    @property
    def scale(self) -> Array:
        """What the root is measured against. For a generator, that is its distance."""
        return -self.upper if self.scales is None else self.scales.own

    @property
    def rival(self) -> Array:
        return -self.upper if self.scales is None else self.scales.rival

    @property
    def error(self) -> Array | float:
        return 0.0 if self.scales is None else self.scales.error

    def in_unit(self, unit: Unit) -> Self:
        factor = unit.into(Wide(jnp.ones_like(self.shift), self.unit.e))
        scaled = jax.tree.map(lambda x: x * factor, self._replace(unit=Unit(None)))
        return scaled._replace(spread=jnp.where(self.is_first, -1, scaled.spread), unit=unit)

    def rounded(self, x: Array) -> Array:
        return Unit.rounded(self.unit.back(x))


class System(NamedTuple):
    """The shifted matrix after the H-transform by h, if any, and the iterate b in those terms.

    The means of the `weights` are wanted too. A `at_origin` system lies at the origin, and owes
    nothing to earlier turns but b.
    """

    h: Number
    rule: PivotRule
    b: Number
    weights: Number
    at_origin: Array


class Images(NamedTuple):
    """The solution w for a side b, the `ratios` b / w, and the `share` of the support in w.

    The shift lay `above` the root or `below` it, or neither if floats overflowed. If above, its
    distance is between the `least` ratio and the `width`, which is the cut iterate's greatest.
    `nearest` is that one's least, and zero if another state leads to the support.

    The `means` are those of the system's weights. Births need both for the cut iterate too.
    """

    w: Number
    ratios: Number
    share: Number
    above: Array
    below: Array
    least: Number
    nearest: Number
    width: Number
    means: Number
    cut_ratios: Number = None
    cut_means: Number = None
