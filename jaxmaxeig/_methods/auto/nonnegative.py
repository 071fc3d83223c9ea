"""What squaring must know of a small nonnegative matrix: its classes, and roughly its root."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from ..._arithmetic.arrays import diagonal_of, identity, transpose
from ..._arithmetic.closure import reachable
from ..._arithmetic.products import greatest, product, some, total
from ..._plumbing import barrier, control, if_any, xp
from ..._problem import Problem


class Nonnegative(NamedTuple):
    """A matrix B whose root is roughly the `unit`, with its pattern.

    Even if it is periodic, the powers of B / unit + `shift` do not cycle.
    State i leads to state j if `reach[i, j]`, and they are in the `same` class if j leads back.
    If the caller's constants show it to be `irreducible`, that is NumPy's True.
    """

    B: Array
    states: Array
    reach: Array
    same: Array
    alone: Array
    irreducible: Any
    unit: Any = None
    shift: Any = None

    @classmethod
    def of(cls, problem: Problem, B: Array, edges: Array) -> Self:
        states = problem.states
        if problem.irreducible:
            everywhere = xp.ones_like(edges)
            return cls(B, states, everywhere, everywhere, states & (problem.n == 1), np.True_)
        reach = reachable(edges)
        same = barrier(reach & transpose(reach))
        alone = ~some(same & (identity(problem.n, same) == 0), 1)
        return cls(B, states, reach, same, alone, problem.all(~some(states[None] & ~reach, 1)))

    def if_reducible(self, stage: Callable[[Any], Any], carry: Any, members: Any = True) -> Any:
        if self.irreducible is np.True_:
            return carry
        return if_any(members & ~self.irreducible, stage, carry)


def unit_and_shift(problem: Problem, M: Nonnegative) -> tuple[Array, Array]:
    """The root, or 1 if it is 0, and a share of that which is not far above the true one.

    They come from the row sums of a power. Those of B may be far off, as in a life cycle whose
    seeds are many and seldom survive.
    """
    sums = barrier(total(M.B, 1))
    largest = greatest(sums)
    v = control.fori_loop(0, 4, lambda _, v: product(M.B, v) / largest, sums / largest)
    most = greatest(v)
    triangular = M.alone.all(0)
    root = xp.where(triangular, diagonal_of(M.B).max(0), xp.sqrt(xp.sqrt(most)) * largest)
    root = xp.where(root > 0, root, 1)
    share = xp.where(M.irreducible, xp.sqrt(xp.sqrt(problem.min(v) / most)), 1)
    # The diagonal has shifted it already.
    return root, xp.fmax(xp.fmin(8 * share, 0.25) - problem.min(problem.stored) / root, 0)
