"""Which states lead to which. Unlike a probability, that cannot underflow."""

from collections.abc import Callable
from typing import NamedTuple, Self

from jax import Array

from .._jax import control, xp
from .._numerics.bits import is_nonzero
from .factors import Factors
from .problem import Problem
from .rates import Linear, Rates


class _Reached(NamedTuple):
    states: Array
    going: Array


class Paths(NamedTuple):
    """Those of a generator. A search takes one edge at a time, or with the `factors` of any
    M-matrix of its rates, as many as the float range allows."""

    Q: Problem
    edges: Rates
    factors: Factors | None

    @classmethod
    def of(cls, Q: Problem, factors: Factors | None = None) -> Self:
        return cls(Q, Q.rates.edges(), factors)

    def upstream(self, states: Array) -> Array:
        """These states, and all that lead to them."""
        leap = None if self.factors is None else self.factors.solve
        return self._spread(states, self.edges.matvec, leap)

    def downstream(self, states: Array) -> Array:
        """These states, and all that they lead to."""
        leap = None if self.factors is None else self.factors.solve_transposed
        return self._spread(states, self.edges.transpose(self.Q.ones).matvec, leap)

    def closed(self) -> Array:
        """The states from which the chain is never killed."""
        return self.Q.masked(~self.upstream(is_nonzero(self.Q.stored)))

    def _spread(self, states: Array, step: Linear, leap: Linear | None) -> Array:
        Q = self.Q
        dtype = Q.stored.dtype

        def grow(old: _Reached) -> _Reached:
            found = old.states
            if leap is not None:
                found = found | Q.masked(leap(found.astype(dtype)) > 0)
            wider = found | Q.masked(step(found.astype(dtype)) > 0)
            return _Reached(wider, (wider != found).any(0))

        first = Q.masked(states)
        return control.while_going(grow, _Reached(first, first.any(0))).states


class _Guesses(NamedTuple):
    candidates: Array
    seeds: Array
    closed: Array
    turn: Array


def closed_classes(
    Q: Problem,
    factors: Factors | None,
    likely: Array,
    most: Array,
    weight: Callable[[Array, Array], Array | int] = lambda state, members: 1,
) -> Array:
    """For one member: how many classes are never left or killed, as far as `most` guesses show.

    Each guess is the most `likely` state that leads neither to killing nor to an earlier guess. A
    class counts with its `weight`.
    """
    paths = Paths.of(Q, factors)

    def guess(old: _Guesses) -> _Guesses:
        leading = paths.upstream(old.seeds)
        # The first turn only removes the states that lead to killing.
        counts = old.turn > 0
        members = paths.downstream(old.seeds & counts)
        closed = counts & Q.all(leading | ~members)
        more = xp.where(closed, weight(old.seeds & closed, members), 0).astype(old.closed.dtype)
        candidates = old.candidates & ~leading
        seeds = xp.arange(Q.n) == xp.where(candidates, likely, -1).argmax()
        return _Guesses(candidates, seeds, old.closed + more, old.turn + 1)

    def going(guesses: _Guesses) -> Array:
        return guesses.candidates.any() & (guesses.turn < most)

    zero = xp.zeros_like(most)
    start = _Guesses(Q.states, is_nonzero(Q.stored), zero, zero)
    return control.while_loop(going, guess, start).closed
