"""Which states lead to which. Unlike a probability, that cannot underflow."""

from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._arithmetic.bits import is_nonzero
from .._plumbing import any_member, control
from .factors import Factors
from .problem import Problem
from .rates import Linear, transposed


class Paths(NamedTuple):
    """Those of a generator. A search takes one edge at a time, or with the `factors` of any
    M-matrix of its rates, as many as the float range allows."""

    Q: Problem
    edges: Linear
    factors: Factors | None

    @classmethod
    def of(cls, Q: Problem, factors: Factors | None = None) -> Self:
        return cls(Q, Q.rates.edges().matvec, factors)

    def upstream(self, states: Array) -> Array:
        """These states, and all that lead to them."""
        leap = None if self.factors is None else self.factors.solve
        return self._spread(states, self.edges, leap)

    def downstream(self, states: Array) -> Array:
        """These states, and all that they lead to."""
        leap = None if self.factors is None else self.factors.solve_transposed
        return self._spread(states, partial(transposed, self.edges), leap)

    def trapped(self) -> Array:
        """The states from which the chain is never killed."""
        return self.Q.only(~self.upstream(is_nonzero(self.Q.stored)))

    def _spread(self, states: Array, step: Linear, leap: Linear | None) -> Array:
        Q, dtype = self.Q, self.Q.stored.dtype

        def grow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            found, _ = carry
            if leap is not None:
                found |= Q.only(leap(found.astype(dtype)) > 0)
            wider = found | Q.only(step(found.astype(dtype)) > 0)
            return wider, (wider != found).any(0)

        start = Q.only(states), Q.only(states).any(0)
        return control.while_loop(lambda carry: any_member(carry[1]), grow, start)[0]


def closed_classes(Q: Problem, factors: Factors | None, likely: Array, most: Array) -> Array:
    """For one member: how many classes are never left or killed, as far as `most` guesses show.

    Each guess is the most `likely` state that leads neither to killing nor to an earlier guess.
    """
    paths, states = Paths.of(Q, factors), jnp.arange(Q.n)

    def guess(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        candidates, seeds, count, turn = carry
        leading = paths.upstream(seeds)
        # The first turn only removes the states that lead to killing.
        closed = (turn > 0) & Q.all(leading | ~paths.downstream(seeds & (turn > 0)))
        candidates &= ~leading
        seeds = states == jnp.where(candidates, likely, -1).argmax()
        return candidates, seeds, count + closed, turn + 1

    def going(carry: tuple[Array, ...]) -> Array:
        candidates, _, _, turn = carry
        return candidates.any() & (turn < most)

    start = Q.states, is_nonzero(Q.stored), jnp.zeros_like(most), jnp.zeros_like(most)
    return control.while_loop(going, guess, start)[2]
