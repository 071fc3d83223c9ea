"""Solves with (origin + t) I - A in `Wide` numbers, for shifts t near the root.

For a plain matrix the origin is the largest diagonal entry, and gap = origin - diagonal >= 0.
The root is found to the relative accuracy of t.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic import Wide
from .._arithmetic.arrays import full_like, largest_of, stack, where
from .._core import Downstream
from .factors import PivotRule
from .rates import Rates
from .rounding import Rounding
from .states import States


class Iterates(NamedTuple):
    """Two columns. The first is positive, and bounds the root from above. The second comes from
    only its `dominant` states, those that grew fastest: it is zero where the eigenvector is,
    satisfies the other rows exactly however small it is there, and bounds the root from below.

    `ratios` is what the resolvent keeps of its last solve; it is zero before the first.
    """

    vectors: Wide
    ratios: Wide
    dominant: Array

    @property
    def positive(self) -> Wide:
        return self.vectors[:, 0]

    @property
    def from_dominant(self) -> Wide:
        return self.vectors[:, 1]


class Solved(NamedTuple):
    """`above` says that the shift lay above the root, and `sure` that rounding played no part.

    `below` is right-hand side over solution, by column: how far below the shift the ratios lie.
    `scale` is, by state, what the root is measured against.
    """

    iterates: Iterates
    above: Array
    sure: Array
    below: Wide
    scale: Wide


class Interval(NamedTuple):
    """The root lies between `lower` and `upper`, up to rounding. `shift` is the next to try,
    and `solved` the last that lay above the root. All four are relative to the origin.

    `scale` is what the root is measured against, and `error` any further rounding that the
    pivots have shown.
    """

    lower: Any
    upper: Any
    shift: Any
    solved: Any
    scale: Any
    error: Any


class Resolvent:
    """For a plain matrix. generator_resolvent.py has the other kind."""

    # The least and the greatest t that the root can have.
    limits: ClassVar[tuple[float, float]] = 0, jnp.inf
    # The number of columns in `Iterates.ratios`.
    ratios: ClassVar[int] = 2
    # Whether the scale is too large until the iterate has forgotten fast states and far shifts.
    scale_lags: ClassVar[bool] = True

    def __init__(
        self, states: States, rates: Rates, stored: Array, rounding: Rounding, origin: Array
    ) -> None:
        self.states = states
        self.rates = rates.widened()
        self.rounding = rounding
        # Comparisons take a subnormal number for zero, so the origin is never one.
        self.origin = jnp.where(origin == 0, 0, origin)
        self.gap = Wide.of(self.origin) - Wide.exact(stored)
        # Shifts closer than this are not told apart. The root is often exactly at t = 0.
        info = jnp.finfo(stored.dtype)
        self.resolution = Wide.power_of_two(info.minexp - 3 * info.nmant, info.dtype)

    def first_bounds(self, upper: Array) -> tuple[Wide, Wide]:
        """Finite bounds on t, given an upper one that may be infinite."""
        beyond = Wide.power_of_two(jnp.finfo(upper.dtype).maxexp + 32, upper.dtype)
        top = where(upper < jnp.inf, Wide.of(jnp.maximum(upper, self.rounding.tiny)), beyond)
        return full_like(top, 0), top

    def solve(self, t: Wide, old: Iterates) -> Solved:
        v = old.positive
        diagonal = self.states.only(self.gap + t, 1)
        factors = self.rates.factor(PivotRule.of_diagonal(diagonal))
        x = factors.solve(stack([v, where(old.dominant, v), diagonal * v], 1))
        above = self.states.all(factors.pivots > 0)
        below = v[:, None] / x[:, :2]
        scale = x[:, 2] / x[:, 0]
        new = Iterates(x[:, :2].normalized(), stack([below[:, 0], scale], 1), old.dominant)
        return Solved(new, above, above, below, scale)

    def measure(self, solved: Solved, upper: Array, unit: Array) -> tuple[Array, Array, Array]:
        """The upper bound, the scale of the root, and the coarsest rounding of a pivot."""
        scale = -largest_of(-solved.scale.in_unit(unit), solved.iterates.dominant)
        return upper, scale, self.rounding.noise * self.states.max(self.gap.in_unit(unit))

    def bracket(self, at: Interval, end: Iterates, done: Array) -> tuple[Array, Array, Array]:
        """Lower bound, value and upper bound of t; their unit; and whether they are close.

        A row with a large diagonal has a large rounding error even if the root hardly depends on
        it. Solving once with the diagonal lowered, and once with it raised, leaves room for that.
        """
        states, rounding, unit = self.states, self.rounding, at.solved.e
        estimate, solved = at.upper.in_unit(unit), at.solved.in_unit(unit)
        room = 8 * rounding.row
        v = end.positive
        scales = end.ratios[:, 1]
        # Any class of states that rounding could make the dominant one sets the scale.
        contends = states.only(end.dominant | (scales * (2 * room) > end.ratios[:, 0]))
        scale = largest_of(scales.in_unit(unit), contends)

        def bound(side: Array) -> Array:
            """For side = 1 the upper bound, and for side = -1 minus the lower one."""
            t = Wide.of(solved + (1 + side) * room * scale).scaled_by(unit)
            diagonal = states.only((self.gap + t) * (1 - side * room), 1)
            factors = self.rates.factor(PivotRule.of_diagonal(diagonal))
            w = factors.solve(where(end.dominant | (side > 0), v))
            fallback = where(side > 0, v, end.from_dominant)
            w = states.only(where(done & states.all(factors.pivots > 0), w, fallback))
            error = side * rounding.row
            ratios = self.rates.matvec(w) / w * (1 + error) - self.gap * (1 - error)
            return self._unsaturated(largest_of(side * ratios.in_unit(unit), w > 0))

        below, upper = lax.map(bound, jnp.array([-1, 1], solved.dtype))
        lower = jnp.maximum(-below, 0)
        resolution = self.resolution.in_unit(unit)
        # Flushing to zero must not lower an upper bound.
        upper = jnp.maximum(upper, rounding.tiny)
        value = jnp.clip(jnp.where(estimate > 16 * resolution, estimate, 0), lower, upper)
        size = value + scale + Wide.of(abs(self.origin)).in_unit(unit)
        narrow = upper - lower <= rounding.tolerance * size + 64 * resolution
        return jnp.stack([lower, value, upper]), unit, narrow

    def downstream(self, t: Wide, end: Iterates) -> Downstream:
        return Downstream(full_like(self.gap, 1), self.gap + t)

    def _unsaturated(self, bound: Array) -> Array:
        """`Wide.in_unit` saturates, and a saturated bound is none."""
        return jnp.where(bound < self.rounding.safe_min**-2, bound, jnp.inf)
