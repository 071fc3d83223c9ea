"""A matrix as the methods see it, whatever its form and however its diagonal is held."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

from jax import Array

from .._input.row_sums import RowSums, is_on_the_grid_of_probabilities
from .._jax import pytree, static, stop_gradient, xp
from .._numerics import Number, Wide
from .._numerics.arrays import largest_of, where
from .._numerics.bits import is_subnormal
from .brackets import by_product
from .eigentriple import Eigentriple
from .factors import Factors, PivotRule
from .rates import Rates
from .rounding import Bounds, Bracket, Rounding, clipped, may_be_round_off
from .states import States

T = TypeVar("T")
# Up to so many states, a dense matrix is best solved by squaring it.
SMALL = 128


@pytree
class Problem(States):
    """A = rates + a diagonal. `stored` is that diagonal or, in a `GeneratorProblem`, the row sums.

    `signed` marks the members that have a negative or complex off-diagonal entry, and `finite`
    those with no NaN or infinity. `negative` is the size of a row's negative entries, at most.
    `kept` counts the states of the mask.

    If it is `nonnegative`, the rates and a plain diagonal were seen to be so, and finite, before
    the trace. What deals with other entries is then left out of the program. So is what
    squaring does for classes, if a small dense matrix was seen to be `irreducible`.
    """

    rates: Rates
    stored: Array
    signed: Any = None
    finite: Any = None
    negative: Any = None
    kept: Any = None
    nonnegative: bool = static(default=False)
    irreducible: bool = static(default=False)

    @property
    def n(self) -> int:
        return self.stored.shape[0]

    @property
    def size(self) -> Any:
        """The number of states that are solved for."""
        return self.n if self.kept is None else self.kept

    @property
    def ones(self) -> Array:
        return xp.ones_like(self.stored)

    @property
    def states(self) -> Array:
        return self.masked(xp.ones(self.stored.shape, bool))

    @property
    def is_small(self) -> bool:
        return self.rates.full and self.n <= SMALL

    @property
    def complex(self) -> bool:
        return xp.iscomplexobj(self.stored)

    @property
    def rounding(self) -> Rounding:
        """A masked state adds zeros, which do not round."""
        terms = self.rates.terms
        full = terms >= self.n
        if full is not False:
            terms = terms - full * (self.n - self.size)
        return Rounding(self.stored.dtype, self.size, terms, self.rates.roundings)

    def product(self, v: Array) -> Array:
        return self.rates.product(self.diagonal, v)

    @property
    def largest_row(self) -> Array:
        return self.max(abs(self.stored) + abs(self.rates.row_sums()))

    def has_only_round_off(self) -> Array:
        """Whether its negative entries are all small enough for that."""
        negative = (
            self.max(-self.rates.negativity()) / 2 if self.negative is None else self.negative
        )
        return may_be_round_off(negative, self.largest_row)

    def without_round_off(self, flip: Array | bool) -> Self:
        return replace(self, rates=self.rates.apply(lambda r: clipped(r, flip)))

    def killed_at(self, rates: Number) -> Self:
        """With these subtracted from the diagonal."""
        return replace(self, stored=self.stored - rates)

    def widened(self) -> Self:
        """The same entries in wide numbers, for `plus`, `factors` and `solve_error`."""
        stored: Number = Wide.exact(self.stored)
        return replace(self, rates=self.rates.widened(), stored=stored)

    def collatz_wielandt(
        self, flow: Array, diagonal: Array, keep: Array, lost: Any = 0, singleton: Any = None
    ) -> tuple[Array, Array]:
        """The least and greatest ratio flow + diagonal, rounded outward; flow = Rv / v >= 0.

        A vector that is positive only on `keep` still gives a lower bound. `lost` is what
        underflow may have taken from the flow, if v has entries below `safe_min`. The
        ratio of a state that is `singleton` in its class is its diagonal entry.
        """
        lower, upper = (by_product(self.rounding, s, flow, diagonal, self.summed) for s in (-1, 1))
        if singleton is not None:
            exact = singleton & ~is_subnormal(diagonal)
            lower, upper = (xp.where(exact, diagonal, x) for x in (lower, upper))
        return -largest_of(-lower, keep), self.max(upper + lost)

    # All the rest depends on how the diagonal is held, and `GeneratorProblem` overrides it.

    # Whether a product with A measures the root as accurately as a solve does.
    exact_products: ClassVar[bool] = True

    @property
    def cancels(self) -> Any:
        """Whether the powers of A itself may cancel: a plain bool, if that is known beforehand."""
        return False if self.nonnegative else ~(self.min(self.stored) >= 0)

    def first_shift(self) -> tuple[Array, Array, Array]:
        """z and e, whose sum lies above the root, and the row sums of (z + e) I - A.

        The root has no digits to lose below the diagonal, so e may be a small share of that.
        """
        z = self.max(self.row_sums)
        slowest = self.min(xp.where(self.stored != 0, abs(self.stored), xp.inf))
        regularisation = 4 * self.rounding.four_digits * slowest
        return (
            z,
            regularisation,
            xp.maximum((z - self.stored) - self.rates.row_sums(), 0) + regularisation,
        )

    def within(self, labels: Array) -> Self:
        """With the same diagonal, and only the rates between states that have the same label."""
        return replace(self, rates=self.rates.map(lambda i, j, r: where(i == j, r), labels, labels))

    def restricted(self) -> Self:
        """The principal submatrix: masked states stand alone."""
        if self.mask is None:
            return self
        rates = self.rates.within(self.mask)
        kept = self.mask.sum(0, self.stored.real.dtype)
        return replace(self, rates=rates, stored=self.masked(self.stored), kept=kept)

    @property
    def diagonal(self) -> Array:
        return self.stored

    @property
    def row_sums(self) -> Array:
        return self.stored + self.rates.row_sums()

    def plain(self) -> "Problem":
        """The same entries with their diagonal, and nothing that was seen of them."""
        return Problem(self.rates, self.diagonal, kept=self.kept, mask=self.mask)

    def ratios(self, h: Wide) -> Array:
        """Ah / h."""
        return self.stored + self.rates.scaled(h).row_sums()

    def given_sums(self) -> RowSums:
        """The row sums of one member, as the caller meant them. They have no derivatives."""
        rates, diagonal = stop_gradient((self.rates, self.stored))

        def total(f: Callable[[Array, Any], Array], x: Any) -> Array:
            return rates.map(lambda x_i, _, r: f(r, x_i), x, None).row_sums() + f(diagonal, x)

        return RowSums.of(total, diagonal)

    @property
    def cancellation(self) -> Array:
        """By state, the size of what the root may cancel against; errors are relative to that."""
        return abs(self.stored)

    def exact_bounds(self) -> tuple[Array, Array]:
        """Bounds on the root that are read from `stored`, with no rounding."""
        return self.max(self.stored), xp.full_like(self.stored[0], xp.inf)

    @property
    def summed(self) -> Array | float:
        """The size of the sum that went into `diagonal`, and was rounded there."""
        return 0.0

    @property
    def error(self) -> Array | float:
        """How far leaving rates out has moved the root, beyond what a bracket allows for."""
        return 0.0

    def backward_error(self, bounds: Bounds) -> Array:
        """That of `Solution`, for an iterate whose ratios have these bounds."""
        return self._backward_error(bounds, abs(bounds.upper))

    def _backward_error(self, bounds: Bounds, root: Array | float) -> Array:
        rounding = self.rounding
        size = root + bounds.drop + bounds.error / (2 * rounding.row)
        # A width that the caller has asked for is no rounding.
        most = size * (4 * rounding.attainable / rounding.eps)
        return size + xp.minimum(bounds.width / rounding.eps, most)

    def own_backward_error(self, flow: Array) -> Array | float:
        """By state, the size of what is rounded on the diagonal whichever stage solves it."""
        return flow

    def more_accurate(self, by_product: T, by_solve: T) -> T:
        """Which to believe of two accounts of the ratios Av / v."""
        return by_product

    def bracket(
        self, flow: Array, solved: Bounds | None = None, basic: Array | None = None
    ) -> Bracket:
        """The bracket of an iterate v: from flow = Rv / v or, if that is more accurate, from the
        bounds that were `solved` for with this very matrix, shifted by its largest row sum.

        The lower bound may be that of the `basic` classes alone.
        """
        keep = self.states if basic is None else basic
        lower, upper = self.collatz_wielandt(flow, self.diagonal, keep)
        return Bracket(lower, upper, self.rounding.tolerance)

    def plus(self, other: "Problem", c: Number) -> Self:
        """A + c B, for a plain B with the same layout."""
        rates = self.rates.apply(lambda a, b: a + b * c, other.rates)
        return replace(self, rates=rates, stored=self.stored + self.stored_for(other) * c)

    def stored_for(self, other: "Problem") -> Number:
        """What `stored` would be for that matrix."""
        return other.diagonal

    def factors(self) -> Factors:
        """Those of -A."""
        return self.rates.factor(PivotRule.of_diagonal(self.masked(-self.stored, 1)))

    def factors_plus(self, other: "Problem", c: Number) -> Factors:
        """Those of -(A + c B), for a nonnegative B."""
        return self.plus(other, c).factors()

    def regularising_rates(self) -> Array:
        """By state, a rate that is lost in rounding, but lets a closed class be eliminated."""
        rounding = self.rounding
        size = abs(self.stored)
        stepped = is_on_the_grid_of_probabilities(size) & (size < 1)
        return 2 * rounding.row * size + where(stepped, 2 * rounding.eps * self.ones)

    def solve_error(self, factors: Factors, b: Number, y: Number) -> Number:
        """A bound on the error in each entry of y, as solved from -A y = b >= 0."""
        inflow = b + self.rates.matvec(y)
        outflow = -self.stored * y
        residual = abs(inflow - outflow) + (inflow + outflow) * self.rounding.row
        return factors.solve(self.masked(residual))

    def origin(self, upper: Array) -> Array:
        """What Noda's shifts are measured from, given an upper bound on the root."""
        return self.max(self.stored)

    def left_rule(self, chain: Rates, support: Array, killing: Wide, given: Wide) -> PivotRule:
        """For the `chain` killed on the `support`; the other rows are `given` by `OffSupport`."""
        # A deficit as large as the diagonal selects pivots by subtraction.
        diagonal = where(support, chain.row_sums() + killing, given)
        return PivotRule.of_both(where(support, killing), where(~support, given), diagonal)

    def with_increments(self, triple: Eigentriple) -> Eigentriple:
        """The triple with what `flux` needs beside the vectors."""
        return triple

    def with_refinement(self, triple: Eigentriple) -> Eigentriple:
        """The same, more accurately for the members that it marks as `refined`."""
        return triple

    def increments(self, triple: Eigentriple) -> tuple[Rates, ...]:
        """The triple's increments again, as a differentiable function of it and of the matrix."""
        return ()

    def flux(self, row: Any, column: Any, rate: Array, *increments: Array) -> Array:
        """What a rate adds to w_i (Av)_i, for the row (w_i, f_i, x_i) and the column (f_j, x_j)."""
        weight, _, _ = row
        f_j, x_j = column
        return (weight * f_j).times(rate) * x_j
