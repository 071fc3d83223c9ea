"""What Noda's iteration carries from turn to turn. Its numbers are floats, or all wide."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Number, Wide
from ..._arithmetic.arrays import where
from ..._arithmetic.units import Unit
from ..._plumbing import barrier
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

    A generator also keeps how far the `ratios` Av / v lie below the last shift. Those are `sure`
    unless a subtraction went into them.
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


class Interval(NamedTuple):
    """The root lies between `lower` and `upper`, up to rounding. `shift` is the next to try, and
    `solved` the last that lay above the root, by about `drop`. The iterate's ratios have this
    `spread`. All are relative to the origin, and in the `unit`.

    `scale` is what the root is measured against, and `rival` the same for any class that rounding
    could make the dominant one. `error` is any further rounding that the pivots have shown.
    """

    lower: Array
    upper: Array
    shift: Array
    solved: Array
    drop: Array
    spread: Array
    scale: Array
    rival: Array
    error: Array
    unit: Unit

    def in_unit(self, unit: Unit) -> Self:
        factor = barrier(unit.into(Wide(jnp.ones_like(self.shift), self.unit.e)))
        return jax.tree.map(lambda x: x * factor, self._replace(unit=Unit(None)))._replace(
            unit=unit
        )

    def rounded(self, x: Array) -> Array:
        return Unit.rounded(self.unit.back(x))


class System(NamedTuple):
    """The shifted matrix after the H-transform by h, and the iterate b in those terms.

    The means of the `weights` are wanted too. A `fresh` system lies at the origin, and owes nothing
    to earlier turns but b.
    """

    h: Number
    rule: PivotRule
    b: Number
    weights: Number
    fresh: Array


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
