"""The H-transform that balances a chain, found together with its inverse at a shift.

h squared is the ratio of a column of the inverse to its row. In detailed balance, that makes the
chain symmetric. For any chain and a positive shift, it leaves no entry larger than the diagonal.

Under a drift, the column or the row underflows. The states that both have reached are then the
source of the next turn, which reaches as far again.
"""

from typing import NamedTuple

from jax import Array

from .._jax import control, xp
from .._jax.namespace import zeros_as
from .._numerics import Wide
from .._numerics.arrays import full_like, largest_by_label, where
from .._problem import Factors, PivotRule, Problem
from .operators import Balance, Inverse


def first_balance(A: Problem) -> Balance:
    """All ones, unless the form knows how to make it symmetric."""
    h = Wide.of(A.ones)
    if not is_always_reversible(A):
        return Balance(h, A.ones)
    # The second turn removes the rounding of the first one's logarithms.
    for _ in range(2):
        _, symmetrising = A.rates.scaled(h).symmetrization()  # type: ignore[misc]
        h = h * A.masked(symmetrising(A.states)[0], 1)
    return Balance.of(h)


def is_always_reversible(A: Problem) -> bool:
    return A.rates.tridiagonal


class _Turn(NamedTuple):
    """The `factors` are `stale` until they have the scale. At first their pivots are 0."""

    factors: Factors
    balance: Balance
    reached: Array
    weighing: Array
    stale: Array


def inverse_at(
    A: Problem, labels: Array | None, shift: Array, given: Balance, anew: Array
) -> Inverse:
    """With the `given` balance, or with one that is found `anew`.

    A positive shift needs no subtraction. Any other has no pivoting either.
    """

    def with_subtraction() -> Factors:
        rule = PivotRule.of_diagonal(A.masked(shift - A.diagonal, 1))
        return A.rates.scaled(given.scale).factor(rule)

    def blank() -> Factors:
        return zeros_as(with_subtraction)

    def turn(old: _Turn) -> _Turn:
        scale = old.balance.scale
        is_scaled = (scale.e != full_like(scale, 1).e).any()
        # The pivots are sums only before any scale.
        for_pivots = (old.factors.pivots == 0).all()

        def factored(factors: Factors) -> Factors:
            rates = A.rates.scaled(where(for_pivots, full_like(scale, 1), scale))
            return rates.factor(PivotRule.of_either(A.masked(shift - A.stored, 1), factors.pivots))

        factors = control.in_place_if(old.stale, factored, old.factors)
        stale = for_pivots & is_scaled
        weighs = old.weighing & ~stale
        unchanged = old.balance.weights, old.reached
        weights, reached = control.cond(
            weighs, lambda: _weighed(A, labels, factors, old), lambda: unchanged
        )

        grew = (reached & ~old.reached).any()
        further = grew & ~A.all(reached)
        rescaled = further | grew & is_scaled
        balance = where(grew, Balance(scale, weights), old.balance)
        balance = where(rescaled, Balance.of(balance.h), balance)
        weighing = xp.where(weighs, further, old.weighing)
        return _Turn(factors, balance, reached | old.reached, weighing, stale | rescaled)

    factors = control.cond(shift > 0, blank, with_subtraction)
    start = _Turn(factors, given, xp.zeros(A.n, bool), anew, shift > 0)
    end = control.while_loop(lambda state: state.weighing | state.stale, turn, start)
    return Inverse(A, end.factors, shift, end.balance)


def _weighed(A: Problem, labels: Array | None, factors: Factors, old: _Turn) -> tuple[Array, Array]:
    """The weights, and the states where they are exact. Elsewhere a floor keeps them in range."""
    begun = old.reached.any()
    known = xp.where(begun, old.balance.weights, 1)

    def solved(sources: Array) -> tuple[Array, Array]:
        column = factors.solve(where(sources, known))
        return abs(column), abs(factors.solve_transposed(where(sources, 1 / known)))

    lifetime, occupied = solved(A.states)
    column, row = solved(xp.where(begun, old.reached, A.masked(_likeliest(labels, occupied))))
    floor = A.rounding.tiny**0.8
    right = column + floor * lifetime
    left = row + floor * occupied
    exact = A.masked((right == column) & (left == row))
    return A.masked(xp.sqrt(right) / xp.sqrt(left), 1), exact


def _likeliest(labels: Array | None, occupied: Array) -> Array:
    """One state of each class."""
    states = xp.arange(len(occupied))
    if labels is None:
        return states == occupied.argmax()
    likeliest = where(occupied == largest_by_label(occupied, labels), states)
    return states == largest_by_label(likeliest, labels)
