"""A matrix that is held with its row sums, so that no diagonal is ever rounded.

A product with it would cancel, so a small root is bracketed by a solve, which never subtracts.
"""

from dataclasses import field, replace
from functools import partial
from typing import Any, ClassVar, Self

from jax import Array

from .._input.row_sums import RowSums
from .._jax import if_any, pytree, stop_gradient, xp
from .._numerics import Number, Wide
from .._numerics.arrays import where
from .._numerics.bits import is_subnormal
from .brackets import by_solve, is_solved_safely
from .eigentriple import Eigentriple
from .factors import Factors, PivotRule
from .increments import refined, subtracted, too_coarse
from .problem import Problem, T
from .rates import Rates
from .rounding import Bounds, Bracket


@pytree
class GeneratorProblem(Problem):
    exact_products: ClassVar[bool] = False

    # The states that have had rates added to their killing, and the `error` of that.
    rounded: Array | None = field(default=None, kw_only=True)
    residue: Array | None = field(default=None, kw_only=True)
    # By state, a killing that was taken for the rounding of a row's sum, but may be real.
    unclear: Array | None = field(default=None, kw_only=True)

    @property
    def cancels(self) -> Any:
        return True

    @property
    def fastest(self) -> Array:
        """At least the size of any diagonal entry."""
        return self.max(self.rates.row_sums()) + xp.maximum(
            self.max(self.stored), -self.min(self.stored)
        )

    @property
    def regularisation(self) -> Array:
        """A killing that is lost beside any rate in range, but makes a closed class regular."""
        fastest = self.fastest
        return self.rounding.safe_min * xp.where(fastest > 0, fastest, 1)

    def first_shift(self) -> tuple[Array, Array, Array]:
        z, regularisation = self.max(self.stored), self.regularisation
        if self.rounded is not None:
            # Nor are there digits to lose below a killing that a mask has rounded.
            regularisation = regularisation + where(
                self.rounded.any(0), 4 * self.rounding.four_digits * abs(z)
            )
        return z, regularisation, (z - self.stored) + regularisation

    def within(self, labels: Array) -> Self:
        """A rate that is dropped kills."""
        lost = self.rates.map(lambda i, j, r: where(i != j, r), labels, labels)
        return Problem.within(self._killed_by(lost), labels)

    def restricted(self) -> Self:
        """A jump to a masked state kills."""
        if self.mask is None:
            return self
        lost = self.rates.map(lambda i, j, r: where(i & ~j, r), self.mask, self.mask)
        return Problem.restricted(self._killed_by(lost))

    def _killed_by(self, lost: Rates) -> Self:
        """Births may cancel these rates. So they are summed in two parts, of which the first lies
        on a grid that makes its sum exact."""
        rounding = self.rounding
        births = stop_gradient(xp.maximum(self.stored.real, 0))
        coarse = where(births < 0.1 / rounding.tiny, 4 * births)
        high = lost.map(lambda c, _, r: (r + c) - c, coarse, None)
        first = high.row_sums()
        second = lost.apply(xp.subtract, high).row_sums()
        rounded = abs(first) + abs(second) > 0
        stored = (self.stored - first) - second
        stored = xp.where(is_subnormal(self.stored.real) & ~rounded, self.stored, stored)

        # The second part has rounded, which counts if nothing else is left.
        grain = 8 * rounding.row * xp.where(coarse > 0, births, births / rounding.eps)
        residue = where(rounded & (abs(stored) < grain), grain * rounding.row)
        # Subnormal numbers are flushed to zero.
        flushed = lost.apply(lambda r: is_subnormal(r.real).astype(births.dtype)).row_sums()
        flushed += (rounded & (abs(stored) < rounding.tiny / rounding.eps)) * (rounding.terms + 2)
        residue = stop_gradient(self.max(residue + flushed * rounding.tiny)) + self.error
        if self.rounded is not None:
            rounded = rounded | self.rounded
        return replace(self, stored=stored, rounded=rounded, residue=residue)

    @property
    def error(self) -> Array | float:
        return 0.0 if self.residue is None else self.residue

    def backward_error(self, bounds: Bounds) -> Array:
        return self._backward_error(bounds, self.shared_backward_error(bounds.upper))

    def shared_backward_error(self, root: Array) -> Array | float:
        """Killing that all states share is exact, unless a mask has rounded it."""
        return 0.0 if self.rounded is None else where(~self.all(~self.rounded), abs(root))

    def own_backward_error(self, flow: Array) -> Array | float:
        backward_error = 0.0 if self.rounded is None else where(self.rounded, abs(self.stored))
        return (
            backward_error
            if self.unclear is None
            else backward_error + self.max(self.unclear) / self.rounding.eps
        )

    @property
    def diagonal(self) -> Array:
        return self.stored - self.rates.row_sums()

    @property
    def row_sums(self) -> Array:
        return self.stored

    def ratios(self, h: Wide) -> Array:
        flux = self.rates.map(lambda h_i, h_j, r: ((h_j - h_i) / h_i).times(r), h, h)
        return self.stored + flux.row_sums()

    def given_sums(self) -> RowSums:
        zeros = xp.zeros_like(self.stored)
        return RowSums(stop_gradient(self.stored), zeros, zeros, zeros)

    @property
    def cancellation(self) -> Array:
        return xp.zeros_like(self.stored)

    def exact_bounds(self) -> tuple[Array, Array]:
        return self.min(self.stored), self.max(self.stored)

    @property
    def summed(self) -> Array:
        return abs(self.rates.row_sums())

    def more_accurate(self, by_product: T, by_solve: T) -> T:
        return by_solve

    def bracket(
        self, flow: Array, solved: Bounds | None = None, basic: Array | None = None
    ) -> Bracket:
        rounding = self.rounding
        if solved is None:
            lower, upper, tolerance = Problem.bracket(self, flow, basic=basic)
        else:
            z, error = solved.upper + solved.drop, rounding.row * abs(solved.upper)
            error = xp.where(
                is_solved_safely(rounding, self.fastest, abs(solved.middle), solved.drop),
                error,
                xp.inf,
            )
            lower = z + by_solve(rounding, -1, solved.drop + solved.width) - error
            upper = z + by_solve(rounding, 1, solved.drop) + error
            tolerance = rounding.solve_tolerance
        least, most = self.rounded_sums(
            self.restricted_to(basic).min(self.stored), self.max(self.stored)
        )
        return Bracket(xp.fmax(lower, least), xp.fmin(upper, most), tolerance)

    def rounded_sums(self, least: Array, most: Array) -> tuple[Array, Array]:
        """Moved outward, as a mask has rounded the row sums and a subnormal one passes for zero."""
        rounding = self.rounding
        flushed = where(~self.all(~is_subnormal(self.stored)), rounding.tiny + 0 * most)
        return least - rounding.row * abs(least) - flushed, most + rounding.row * abs(
            most
        ) + flushed

    def stored_for(self, other: Problem) -> Number:
        return other.row_sums

    def factors(self) -> Factors:
        return self.rates.factor(self.with_slack(-self.stored))

    def factors_plus(self, other: Problem, c: Number) -> Factors:
        """What is added is a deficit, which may be far larger than the pivots."""
        killing = where(-self.stored > 0, -self.stored)
        deficit = where(self.stored > 0, self.stored) + other.row_sums * c
        diagonal = -self.diagonal - other.diagonal * c
        rule = PivotRule.of_both(
            self.masked(killing, 1), self.masked(deficit), self.masked(diagonal, 1)
        )
        return self.plus(other, c).rates.factor(rule)

    def regularising_rates(self) -> Array:
        """Its slack is exact, so any will do that is far below its slowest rate."""
        times = self.rates.apply(lambda r: where(r > 0, 1 / r)).row_sums()
        slowest = self.max(times + where(self.stored != 0, 1 / abs(self.stored)))
        regularisation = self.rounding.safe_min / xp.where(slowest > 0, slowest, 1)
        return xp.maximum(regularisation, self.rounding.tiny) * self.ones

    def solve_error(self, factors: Factors, b: Number, y: Number) -> Number:
        """Only births subtract."""
        births = self.masked(where(self.stored > 0, self.stored))
        return (y + factors.solve(births * y) * 2) * self.rounding.solve

    def origin(self, upper: Array) -> Array:
        """With births, the largest row sum may be too far above the root to hold its digits.

        A root that may be exactly 0 is tried from there. If it is larger, no solve succeeds.
        """
        near = xp.where(upper > 4 * self.rounding.tiny, 2 * upper, 0)
        return xp.minimum(self.max(self.stored), near)

    def left_rule(self, chain: Rates, support: Array, killing: Wide, given: Wide) -> PivotRule:
        return PivotRule.of_slack(where(support, killing, given))

    def with_increments(self, triple: Eigentriple) -> Eigentriple:
        steps = subtracted(self.rates, triple)
        if not self.complex:
            triple = replace(triple, refined=triple.valid & too_coarse(self, triple, steps))
        return replace(triple, increments=(steps,))

    def with_refinement(self, triple: Eigentriple) -> Eigentriple:
        if self.complex or not triple.increments:
            return triple
        steps = if_any(triple.refined, partial(refined, self, triple), *triple.increments)
        return replace(triple, increments=(steps,))

    def increments(self, triple: Eigentriple) -> tuple[Rates, ...]:
        steps = subtracted(self.rates, triple)
        return (steps if self.complex else refined(self, triple, steps),)

    def flux(self, row: Any, column: Any, rate: Array, *increments: Array) -> Array:
        """A rate also lowers the diagonal."""
        weight, f_i, x_i = row
        _, x_j = column
        stay = (weight * f_i).times(rate) * x_i
        flux = super().flux(row, column, rate) - stay
        for increment in increments:
            flux = xp.where((abs(increment) < 0.5) & (x_i * x_j != 0), stay * increment, flux)
        return flux
