"""The H-transform that balances a chain, found together with its inverse at a pole.

h squared is the ratio of a column of the inverse to its row. In detailed balance, that makes the
chain symmetric. For any chain and a positive pole, it leaves no entry larger than the diagonal.

Under a drift, the column or the row underflows. The states that both have reached are then the
source of the next turn, which reaches as far again.
"""

from typing import NamedTuple

from jax import Array

from .._arithmetic import Wide
from .._arithmetic.arrays import largest_by_label, where
from .._plumbing import control, xp
from .._problem import Factors, PivotRule, Problem
from .operators import Inverse


def first_scale(A: Problem) -> Wide:
    """All ones, unless the form knows how to make it symmetric."""
    scale = Wide.of(A.ones)
    # The second turn removes the rounding of the first one's logarithms.
    for _ in range(2 * is_always_reversible(A)):
        _, h = A.rates.scaled(scale).symmetrization()  # type: ignore[misc]
        scale = scale * A.only(h(A.states)[0], 1)
    return scale


def is_always_reversible(A: Problem) -> bool:
    return A.rates.tridiagonal


class _Turn(NamedTuple):
    """The `factors` are `stale` until they have the `scale`."""

    factors: Factors
    scale: Wide
    weights: Array
    reached: Array
    stale: Array
    going: Array


def inverse_at(
    A: Problem, labels: Array | None, pole: Array, scale: Wide, weights: Array, anew: Array
) -> Inverse:
    """After an H-transform by scale * weights, or by one that is found `anew`.

    A positive pole needs no subtraction. Any other has no pivoting either.
    """

    def without_subtraction() -> Factors:
        return A.rates.factor(A.with_slack(pole - A.stored))

    def with_subtraction() -> Factors:
        return A.rates.scaled(scale).factor(PivotRule.of_diagonal(A.only(pole - A.diagonal, 1)))

    def turn(old: _Turn) -> _Turn:
        def rescaled(factors: Factors) -> Factors:
            return A.rates.scaled(old.scale).factor(PivotRule.of_pivots(factors.pivots))

        factors = control.in_place_if(old.stale, rescaled, old.factors)
        found, reached = _weighed(A, labels, factors, old.reached)
        going = anew & ~A.all(reached) & (reached & ~old.reached).any()
        scale = where(going, (old.scale * found).normalized(), old.scale)
        weights = xp.where(anew, found, old.weights)
        return _Turn(factors, scale, weights, reached | old.reached, going, going)

    factors = control.cond(pole > 0, without_subtraction, with_subtraction)
    stale = (pole > 0) & (scale.rounded() != 1).any()
    start = _Turn(factors, scale, weights, xp.zeros(A.n, bool), stale, anew | stale)
    end = control.while_going(turn, start)
    return Inverse(A, end.factors, pole, end.scale, end.weights)


def _weighed(
    A: Problem, labels: Array | None, factors: Factors, reached: Array
) -> tuple[Array, Array]:
    """The weights, and the states where they are exact. Elsewhere a floor keeps them in range."""

    def solved(sources: Array) -> tuple[Array, Array]:
        b = sources.astype(A.stored.dtype)
        return abs(factors.solve(b)), abs(factors.solve_transposed(b))

    lifetime, occupied = solved(A.states)
    column, row = solved(xp.where(reached.any(), reached, A.only(_likeliest(labels, occupied))))
    floor = A.rounding.tiny**0.8
    right = column + floor * lifetime
    left = row + floor * occupied
    exact = A.only((right == column) & (left == row))
    return A.only(xp.sqrt(right) / xp.sqrt(left), 1), exact


def _likeliest(labels: Array | None, occupied: Array) -> Array:
    """One state of each class."""
    states = xp.arange(len(occupied))
    if labels is None:
        return states == occupied.argmax()
    likeliest = where(occupied == largest_by_label(occupied, labels), states)
    return states == largest_by_label(likeliest, labels)
